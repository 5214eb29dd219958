"""The last valuation: when it was, and the ultimates that were booked at it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.formatting import counted
from lossml_spark.experience.triangles.cells import at_most
from lossml_spark.experience.triangles.layout import day_of
from lossml_spark.experience.triangles.periods import Grid
from lossml_spark.experience.triangles.triangles import Key
from lossml_spark.reserving.review.reviewed import Reviewed
from lossml_spark.reserving.review.settings import ReviewSettings
from lossml_spark.sources.source import Input, open_table
from lossml_udfs.arrays import Floats
from lossml_udfs.review.hindsight import Movement, movement


@dataclass(frozen=True)
class Previous:
    steps_back: int
    source: str | None = None
    booked: Mapping[tuple[Key, int], float] | None = None  # by triangle and origin

    def movement(self, reviewed: Reviewed) -> Movement | None:
        """None for triangles that had not begun."""
        batch = reviewed.batch
        diagonal = batch.diagonal - self.steps_back
        if diagonal < 0:
            return None
        begun = self._begun(reviewed)
        if self.booked is None:
            return movement(reviewed.review, reviewed.choices, diagonal, None, begun)
        booked = np.array(
            [[self.booked.get((key, own), np.nan) for own in batch.origins] for key in batch.keys]
        )
        had_cell = reviewed.stack.until(diagonal).age[reviewed.basis] >= 0
        for triangle, origin in np.argwhere(had_cell & np.isnan(booked[:, : had_cell.shape[1]])):
            raise InputError(f"{self.source} has no ultimate for {batch.name(triangle, origin)}.")
        return movement(reviewed.review, reviewed.choices, diagonal, booked, begun)

    def _begun(self, reviewed: Reviewed) -> Floats | float:
        """How much of its newest origin the last valuation covered, out of what this one does."""
        batch = reviewed.batch
        now = batch.grid
        then = now.earlier(self.steps_back)
        if not batch.is_to_date or then.newest_origin not in batch.origins:
            return 1.0
        if then.newest_origin == now.newest_origin:
            return then.elapsed / now.elapsed
        if then.elapsed == now.elapsed:  # the same part of the period, whose share is measured
            return batch.newest_share.get(reviewed.basis, then.elapsed)
        return then.elapsed


def read_previous(given: Input | None, grid: Grid, settings: ReviewSettings) -> Previous:
    """`given` has the keys, `origin` and `ultimate`, as an earlier review's tables have."""
    steps_back = 1
    if settings.previous_as_of is not None:
        then = day_of("previous_as_of", settings.previous_as_of, grid.periods)
        steps_back, remainder = divmod(grid.valuation.month - then.month, grid.step)
        if remainder or steps_back < 1:
            raise ConfigError(
                f"previous_as_of = {settings.previous_as_of} is not an earlier diagonal: they are "
                f"{counted(grid.step, 'month')} apart, up to {grid.when()}. Dated payments allow "
                'a finer development, such as "quarter".'
            )
    if given is None:
        return Previous(steps_back)
    if settings.previous_as_of is None:
        raise ConfigError("previous_ultimates needs previous_as_of, the day that they were for.")

    table = open_table(given, "previous_ultimates", settings.keys)
    table.require("previous_ultimates", *settings.keys, "origin", "ultimate")
    frame = table.frame.where(~table.blank("origin"))  # a total
    if table.find("method"):
        frame = frame.where(table.text("method") == "selected")
    origin = F.coalesce(table.date("origin").cast("string"), table.text("origin"))
    columns = [*table.keys(settings.keys), origin.alias("origin"), table.number("ultimate")]
    booked = {}
    for *key, label, ultimate in at_most(table.name, frame.select(columns)).itertuples(index=False):
        number = grid.periods.read(label)
        if number is None or (tuple(key), number) in booked:
            fault = "is not one of the origins" if number is None else "has two ultimates"
            raise InputError(f"{table.name}: origin {label} {fault}.")
        booked[tuple(key), number] = ultimate
    return Previous(steps_back, table.name, booked)
