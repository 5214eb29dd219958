"""A table's triangles as arrays, with those of one shape stacked in a batch."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lossml_spark.experience.triangles.periods import Grid
from lossml_spark.sources.screening import Screening
from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.review.gaps import filled_increments
from lossml_udfs.review.stack import Stack

Key = tuple[str, ...]


@dataclass(frozen=True)
class Placed:
    """Cells on their grid, before they are sorted into triangles.

    `rows` has the keys, `origin` (its number), `age` (its index, or -1 for an empty cell), the
    least and `most` `exposure`, and a column for each basis. Valuations are months.
    """

    rows: pd.DataFrame
    grid: Grid
    is_cumulative: bool
    zeros_until: int | None = None  # up to this valuation, an absent cell is zero
    known_from: int | None = None  # before this one, no cell is known
    most_ages: int | None = None
    last_part: float = 1.0  # how much of a step the last diagonal covers
    is_split: bool = False  # `rows` has `early`: the accidents as early in their period as as_of
    spoilt: Mapping[Key, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Batch:
    """`values` are by triangle, origin and age, for each basis, with any cells after as_of."""

    keys: list[Key]
    first_origin: int
    grid: Grid
    values: dict[str, Floats]
    is_cumulative: bool
    exposure: Floats | None
    is_to_date: bool  # an unfinished origin is reserved only for its accidents so far
    newest_share: dict[str, Floats] = field(default_factory=dict)

    @property
    def diagonal(self) -> int:
        return self.grid.diagonal(self.first_origin)

    @property
    def origins(self) -> Ints:
        """The number of each one's period."""
        return self.first_origin + np.arange(self.given.shape[1])

    @cached_property
    def given(self) -> Stack:
        """The values in a stack, be they cumulative or not."""
        months = self.grid.periods.months
        return Stack(self.values, self.exposure, months, self.grid.step, self.newest_share)

    @cached_property
    def whole(self) -> Stack:
        """Cumulative, with the later cells. Unknown increments are estimated without those."""
        if self.is_cumulative:
            return self.given
        is_later = self.given.diagonal > self.diagonal
        cumulative = {}
        for basis, increments in self.values.items():
            filled = filled_increments(np.where(is_later, np.nan, increments))
            cumulative[basis] = _rounded(np.where(is_later, increments, filled).cumsum(axis=-1))
        return replace(self.given, cumulative=cumulative)

    @cached_property
    def stack(self) -> Stack:
        """Cumulative, as it stood on the valuation date."""
        return self.whole.until(self.diagonal)

    def take(self, triangles: Ints) -> "Batch":
        given = self.given.take(triangles)
        return replace(
            self,
            keys=[self.keys[i] for i in triangles],
            values=dict(given.cumulative),
            exposure=given.exposure,
            newest_share=dict(given.newest_share),
        )

    def name(self, triangle: int, origin: int) -> str:
        """An origin of one triangle, for a message."""
        label = self.grid.periods.label(self.first_origin + origin)
        return f"{label} ({', '.join(self.keys[triangle])})" if self.keys[triangle] else str(label)


def _rounded(totals: Floats) -> Floats:
    """To twelve digits, so that a closed year's paid and reported sums come out equal."""
    digits = np.ceil(np.log10(np.abs(np.nan_to_num(totals)).clip(1e-3)))
    scale = 10 ** (12 - np.maximum.accumulate(digits, axis=-1))
    return np.round(totals * scale) / scale


@dataclass(frozen=True)
class Triangles:
    source: str
    grid: Grid
    batches: list[Batch]
    unusable: dict[Key, str]  # why there is no triangle
    screening: Screening
