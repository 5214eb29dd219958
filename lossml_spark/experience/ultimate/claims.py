"""The records' claims with their segments, and the movements that their triangles add up."""

import json
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.frames import cached, col, lookup
from lossml_spark.core.settings import suggestion
from lossml_spark.experience.layout import with_role
from lossml_spark.experience.ultimate.origins import Origins
from lossml_spark.exposure.layout import CLOSED_ON, INCURRED, OUTCOME_COLUMNS, REPORTED_ON
from lossml_spark.sources.table import Table
from lossml_udfs.arrays import Floats
from lossml_udfs.ultimate.development import cumulated

# What a claim's history follows: a ledger's incurred or paid amounts, its settlement, or nothing.
History = Literal["reported", "paid", "settlements", None]
HELPERS = ("_segment", "_origin", "_day", "_open", "_paid", "_incurred")
_MOST_SEGMENTS = 2000


@dataclass(frozen=True)
class Claims:
    """`frame` has the records with a claim, and HELPERS. `moves` has `_origin`, `_segment`, `_day`,
    `_nil_on`, `_reported_on` and the list `_moves` for every claim, those closed at nil too.
    """

    frame: DataFrame
    moves: DataFrame
    segments: pd.DataFrame
    history: History
    has_incurred: bool
    has_reports: bool
    origins: Origins

    def sums(self, values: dict[str, Column]) -> dict[str, Floats]:
        """By segment and origin."""
        cells = self.frame.groupBy("_segment", "_origin").agg(*map(F.sum, values.values()))
        found = np.array(cells.collect(), float).reshape(-1, 2 + len(values))
        sums = np.zeros((len(values), len(self.segments), self.origins.count))
        sums[:, found[:, 0].astype(int), found[:, 1].astype(int)] = np.nan_to_num(found[:, 2:].T)
        return dict(zip(values, sums, strict=True))

    def counts(self, *, with_nil: bool = False) -> Floats:
        """A triangle of the claims reported, less any that have closed with no payment."""
        signs = {"_reported_on": 1.0, "_nil_on": 0.0 if with_nil else -1.0}
        moves = [
            F.struct(F.col(on).alias("day"), F.lit(by).alias("by")) for on, by in signs.items()
        ]
        return self._triangle(F.array(*moves))

    def amounts(self, caps: Column | None = None) -> Floats:
        """A triangle of the amounts, each claim's within its own cap if there are `caps`."""
        if caps is None:
            return self._triangle(F.col("_moves"))

        def capped(move: Column, place: Column) -> Column:
            earlier = F.slice("_moves", 1, place)
            before = F.aggregate(earlier, F.lit(0.0), lambda total, own: total + own["by"])
            change = F.least(before + move["by"], caps) - F.least(before, caps)
            return F.struct(move["day"].alias("day"), change.alias("by"))

        return self._triangle(F.transform("_moves", capped))

    def _triangle(self, moves: Column) -> Floats:
        rows = self.moves.select("_segment", "_origin", F.inline(moves)).dropna()
        age = F.greatest(self.origins.of(F.col("day")) - F.col("_origin"), F.lit(0))
        found = np.array(rows.groupBy("_segment", "_origin", age).sum("by").collect(), float)
        size, found = self.origins.count, found.reshape(-1, 4)
        cells = np.zeros((len(self.segments), size, size))
        cells[tuple(found[:, :3].astype(int).T)] = found[:, 3]
        return cumulated(cells)


def read_claims(
    records: Table, histories: Table | None, by: list[str], origins: Origins, cache: ExitStack
) -> Claims:
    key, has_incurred = with_role(records, "policy_id"), bool(with_role(records, INCURRED))
    dates = {name: bool(with_role(records, name)) for name in (REPORTED_ON, CLOSED_ON)}
    settled = F.col("claim_amount")
    claims = records.frame.where(F.col("claim_status") != "none").withColumns(
        {
            "_day": F.date_sub("end_date", 1),
            "_open": F.col("claim_status") == "open",
            "_incurred": F.col(INCURRED) if has_incurred else settled,
        }
    )
    own = [name for name in by if records.find(name)]
    for name in own:
        if records.find(name) in OUTCOME_COLUMNS:
            raise ConfigError(f"by: {name} changes as a claim develops.")
    listed = _per_claim(histories, key, by, len(own) < len(by), has_incurred, cache)
    if listed is None:
        for name in set(by) - set(own):
            known = [*records.dtypes, *(histories.dtypes if histories else [])]
            raise InputError(f"by: there is no column {name!r}. {suggestion(name, known)}")
        claims = claims.withColumns({"_levels": _levels(records, by), "_paid": settled})
    else:
        claims = claims.join(
            listed.select(*map(col, key), "claim_id", "_levels", "_paid"),
            [*key, "claim_id"],
            "left",
        )
        if not claims.where("_levels IS NULL").isEmpty():
            raise InputError("The claims' histories are not those of these records.")
    claims = cached(claims.withColumn("_origin", origins.of(F.col("_day"))), cache)

    history: History = None
    if listed is not None and not listed.where(F.size("_moves") > 0).isEmpty():
        history, moves = "reported" if has_incurred else "paid", listed
    else:
        history = "settlements" if dates[CLOSED_ON] and not has_incurred else None
        moves = _from_snapshot(claims, dates)
    segments, number = _segments(moves, by)
    return Claims(
        claims.withColumn("_segment", number).drop("_levels"),
        moves.withColumns({"_segment": number, "_origin": origins.of(F.col("_day"))}),
        segments,
        history,
        has_incurred,
        dates[REPORTED_ON],
        origins,
    )


def _levels(table: Table, by: list[str]) -> Column:
    """A segment's name: its levels as JSON."""
    return F.to_json(F.array(*(table.text(name) for name in by)).cast("array<string>"))


def _per_claim(
    histories: Table | None,
    key: list[str],
    by: list[str],
    has_claim_levels: bool,
    has_incurred: bool,
    cache: ExitStack,
) -> DataFrame | None:
    """A row for each claim of the histories; None where they add nothing to the records."""
    if histories is None:
        return None
    if histories.frame.where(F.col("claim_id").isNotNull()).isEmpty():
        if has_claim_levels and all(map(histories.find, by)):
            raise InputError("To develop by a column of the claims, map exposure.columns.claim_id.")
        return None
    histories.require("by", *by)
    amount, day = F.col("reported" if has_incurred else "paid"), F.col("transaction_date")
    # An accident with parts of several kinds is of the kind that moved most.
    largest = F.max(F.struct(F.abs(amount), _levels(histories, by).alias("levels")))
    moves = F.collect_list(F.when(day.isNotNull(), F.struct(day.alias("day"), amount.alias("by"))))
    is_nil = F.col("claim_status") == "nil"
    claims = histories.frame.groupBy(*map(col, key), "claim_id").agg(
        largest["levels"].alias("_levels"),
        F.min("claim_date").alias("_day"),
        F.coalesce(F.min(day), F.min("claim_date")).alias("_reported_on"),
        F.max(F.when(is_nil, F.col("close_date"))).alias("_nil_on"),
        F.sum("paid").alias("_paid"),
        F.array_sort(moves).alias("_moves"),
    )
    return cached(claims, cache)


def _from_snapshot(claims: DataFrame, dates: dict[str, bool]) -> DataFrame:
    """A claim is counted when it is reported, and costs its whole amount when it closes."""
    day, nothing = F.col("_day"), F.lit(None).cast("date")
    closed = F.coalesce(CLOSED_ON, day) if dates[CLOSED_ON] else day
    settlement = F.struct(closed.alias("day"), F.coalesce("claim_amount", F.lit(0.0)).alias("by"))
    return claims.select(
        "_levels",
        day,
        (F.coalesce(REPORTED_ON, day) if dates[REPORTED_ON] else day).alias("_reported_on"),
        nothing.alias("_nil_on"),
        F.array(settlement).alias("_moves"),
    )


def _segments(moves: DataFrame, by: list[str]) -> tuple[pd.DataFrame, Column]:
    """Their levels, and a claim's place among them."""
    names = sorted(name for (name,) in moves.select("_levels").distinct().take(_MOST_SEGMENTS + 1))
    if not names:
        raise InputError("The exposure records have no claim to develop.")
    if len(names) > _MOST_SEGMENTS:
        raise ConfigError(f"by gives over {_MOST_SEGMENTS:,} segments: use coarser columns.")
    places = F.create_map(
        *(F.lit(own) for pair in zip(names, range(len(names)), strict=True) for own in pair)
    )
    return pd.DataFrame(list(map(json.loads, names)), columns=by), places[F.col("_levels")]


def by_cell(values: Floats, claims: Claims) -> Column:
    """A claim's own among values by segment and origin."""
    place = F.col("_segment") * claims.origins.count + F.col("_origin")
    return lookup(values.ravel(), place)
