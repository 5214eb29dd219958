"""A book with its totals, which one pass gives."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.rating_plan.axes import Axis
from lossml_udfs.rating_plan.blocks import CLAIM_VALUES, EVERY, LEARNING, TEST, Block, Book
from lossml_udfs.risk_tree.bins import equiprobable_edges

_MOST_OF_A_POLICY = 10  # claims on one row: with more, it sums up a cell of policies


class Totals(NamedTuple):
    """The squares are of each claim's amount. `in_cells` counts the claims of summarised rows."""

    records: float
    exposure: float
    premium: float
    claims: float
    valued: float
    loss: float
    excess: float
    capped_squares: float
    squares: float
    in_cells: float

    @property
    def severity(self) -> float:
        return self.loss / self.valued if self.valued else 0.0

    @property
    def load(self) -> float:
        """For large losses."""
        return self.excess / self.loss if self.loss else 0.0


class Experience:
    """`axes` say what the blocks' codes mean."""

    def __init__(self, book: Book, axes: Sequence[Axis]) -> None:
        self.book, self.axes = book, {axis.feature: axis for axis in axes}
        sizes = {axis.feature: len(axis) for axis in axes}
        self._sums = book.total(partial(_margins, sizes=sizes), EVERY)
        whole = self.totals(EVERY)
        self.in_cells = whole.in_cells > whole.claims / 2
        self.learning = EVERY if self.in_cells else LEARNING  # a cell cannot be parted

    def totals(self, folds: Sequence[int]) -> Totals:
        return Totals(*self._sum(None, folds, np.zeros(len(Totals._fields))).tolist())

    def margins(self, feature: str, folds: Sequence[int]) -> Floats:
        """The exposure and the claims of each code."""
        return self._sum(feature, folds, np.zeros((2, len(self.axes[feature]))))

    def weights(self, feature: str) -> Floats:
        """A trace of exposure gives an empty code a place in every average."""
        return self.margins(feature, EVERY)[0].round(6) + 1e-9

    def tenths(self, feature: str) -> Ints:
        """The last code of each but the last of a number's ten bands of equal exposure."""
        weights = self.weights(feature)[:-1]
        return equiprobable_edges(np.arange(len(weights), dtype=float), weights, 10).astype(int)

    def shares(self, feature: str, rows: Ints, cells: Ints) -> Floats:
        """The share of each row's exposure that is in each cell. Both are given for each code."""
        shares = np.zeros((rows.max() + 1, cells.max() + 1))
        np.add.at(shares, (rows, cells), self.weights(feature))
        return shares / shares.sum(axis=1, keepdims=True).clip(1e-300)

    def _sum(self, key: str | None, folds: Sequence[int], nothing: Floats) -> Floats:
        sides = {fold == TEST for fold in folds}
        return sum((self._sums.get((key, is_test), nothing) for is_test in sides), nothing)


def _margins(block: Block, sizes: Mapping[str, int]) -> Iterator[tuple[Hashable, Floats]]:
    claims, valued, loss, excess = (block.claimed[name] for name in CLAIM_VALUES)
    each = np.where(valued > 0, valued, 1)
    totals = Totals(
        len(block),
        block.exposure.sum(),
        0.0 if block.premium is None else block.premium.sum(),
        claims.sum(),
        valued.sum(),
        loss.sum(),
        excess.sum(),
        capped_squares=(loss**2 / each).sum(),
        squares=((loss + excess) ** 2 / each).sum(),
        in_cells=claims[claims > _MOST_OF_A_POLICY].sum(),
    )
    is_test = block.fold == TEST
    yield (None, is_test), np.array(totals)
    for feature, size in sizes.items():
        codes = block.codes[feature]
        by_code = (
            np.bincount(codes, block.exposure, size),
            np.bincount(codes[: len(claims)], claims, size),
        )
        yield (feature, is_test), np.array(by_code)
