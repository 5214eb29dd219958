"""Records as blocks of small whole numbers, and what can be added up over them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Protocol

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.rating_plan.axes import Axis

FOLDS = 5
TEST = FOLDS  # the test data is one more fold
LEARNING, EVERY = tuple(range(FOLDS)), tuple(range(FOLDS + 1))
# `loss` is capped, and `excess` is what the cap took. `valued` counts the claims with an amount.
CLAIM_VALUES = ("claims", "valued", "loss", "excess")
Sums = dict[Any, Floats]


@dataclass(frozen=True)
class Block:
    """Records of one fold. Those with a claim come first, and only they are in `claimed`."""

    fold: int
    codes: Mapping[str, Ints]
    exposure: Floats
    claimed: Mapping[str, Floats]
    premium: Floats | None = None
    offset: Floats | None = None  # the log of a factor that the record brings

    def __len__(self) -> int:
        return len(self.exposure)

    def column(self, name: str) -> Floats:
        values = self.claimed[name]
        return np.pad(values, (0, len(self) - len(values)))

    def with_claims(self) -> "Block":
        count = len(self.claimed["claims"])
        codes = {name: own[:count] for name, own in self.codes.items()}
        offset = None if self.offset is None else self.offset[:count]
        return replace(self, codes=codes, exposure=self.exposure[:count], offset=offset)


def pack(rows: pd.DataFrame, axes: Sequence[Axis]) -> Iterator[Block]:
    """`rows` has f0, f1, ..., fold, exposure and CLAIM_VALUES, and may have premium and offset."""
    codes = {axis.feature: axis.rows(rows[f"f{i}"]) for i, axis in enumerate(axes)}
    folds, has_claim = rows["fold"].to_numpy(), rows["claims"].to_numpy() > 0
    for fold in np.unique(folds):
        first = np.flatnonzero((folds == fold) & has_claim)
        order = np.concatenate([first, np.flatnonzero((folds == fold) & ~has_claim)])
        yield Block(
            int(fold),
            {name: own[order] for name, own in codes.items()},
            rows["exposure"].to_numpy(float)[order],
            {name: rows[name].to_numpy(float)[first] for name in CLAIM_VALUES},
            rows["premium"].to_numpy(float)[order] if "premium" in rows else None,
            np.log(rows["offset"].to_numpy(float)[order]) if "offset" in rows else None,
        )


Work = Callable[[Block], Iterable[tuple[Hashable, Floats]]]


def add_up(pieces: Iterable[tuple[Hashable, Floats]]) -> Sums:
    sums: Sums = {}
    for key, piece in pieces:
        sums[key] = sums[key] + piece if key in sums else piece
    return sums


class Book(Protocol):
    """All that a fit may ask of the records, wherever they are."""

    def total(self, work: Work, folds: Sequence[int]) -> Sums:
        """One pass: the sums, by key, of what `work` yields for each block of these folds."""

    def on_sample(self, work: Callable[[list[Block]], Any], share: float) -> Any:
        """What `work` makes of this share of the learning records, all in one place."""


@dataclass(frozen=True)
class Grid:
    """The cells of a table. `maps` has, for each of its features, the row of each code."""

    maps: Mapping[str, Ints]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(self.shape)

    def cells(self, block: Block) -> Ints:
        cells = np.zeros(len(block), np.intp)
        for (name, rows), size in zip(self.maps.items(), self.shape, strict=True):
            cells *= size
            cells += rows.take(block.codes[name])
        return cells


Layer = tuple[Grid, Floats]  # a log factor for each cell
WHOLE = Grid({}, ())


def log_rate(layers: Sequence[Layer], block: Block, with_offset: bool = True) -> Floats:
    total = (
        block.offset.copy() if with_offset and block.offset is not None else np.zeros(len(block))
    )
    for grid, values in layers:
        total += values.take(grid.cells(block))
    return total
