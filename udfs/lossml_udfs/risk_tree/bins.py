"""Features as small whole numbers. Each feature's last bin holds its missing values."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal
from functools import cached_property

import numpy as np

from lossml_udfs.arrays import Bools, Floats, Ints
from lossml_udfs.risk_tree.tree import Split

_FEW_EDGES = 64
_GRID_CELLS, _FEW_IN_A_CELL = 2**14, 8


class _Grid:
    """A binary search is slow on values in no order. Cells of one width say where to start."""

    def __init__(self, edges: Floats) -> None:
        self._edges = np.append(edges, np.inf)
        self._low, self._high = edges[0], edges[-1]
        in_cell = np.bincount(self._cells(edges), minlength=_GRID_CELLS + 1)
        self._before, self._most = np.cumsum(in_cell) - in_cell, in_cell.max()

    def edges_below(self, values: Floats) -> Ints:
        if self._most > _FEW_IN_A_CELL:
            return np.searchsorted(self._edges, values)
        below = self._before.take(self._cells(values))
        for _ in range(self._most):
            below += values > self._edges.take(below)
        return below

    def _cells(self, values: Floats) -> Ints:
        """It never falls as the value rises, whatever the rounding."""
        within = np.fmax(np.fmin(values, self._high), self._low) / 2  # so that no span overflows
        span = self._high / 2 - self._low / 2
        return ((within - self._low / 2) / span * _GRID_CELLS).astype(np.intp)


@dataclass(frozen=True)
class NumberBins:
    edges: Floats  # each bin's inclusive upper bound

    def __len__(self) -> int:
        return len(self.edges) + 2

    def codes(self, values: Floats) -> Ints:
        """The bin of each value, in the smallest type that holds it."""
        dtype = np.min_scalar_type(len(self) - 1)
        if len(self.edges) > _FEW_EDGES:
            codes = self._grid.edges_below(values).astype(dtype)
        else:  # several times faster than a binary search
            codes = (values > self.edges[:, None]).view(np.uint8).sum(axis=0, dtype=dtype)
        codes[np.isnan(values)] = len(self) - 1
        return codes

    @cached_property
    def _grid(self) -> _Grid:
        return _Grid(self.edges)

    def split(self, feature: int, left: Bools, right: Bools, left_is_larger: bool) -> Split:
        missing_left = bool(left[-1] or (not right[-1] and left_is_larger))
        threshold = float(self.edges[np.flatnonzero(left[:-1])[-1]]) if right[:-1].any() else None
        return Split(feature, threshold, None, missing_left)

    def goes_left(self, split: Split) -> Bools:
        threshold = np.inf if split.threshold is None else split.threshold
        return np.append(np.append(self.edges, np.inf) <= threshold, split.missing_left)


@dataclass(frozen=True)
class LevelBins:
    levels: list[str]

    def __len__(self) -> int:
        return len(self.levels) + 2  # one for all other levels

    def split(self, feature: int, left: Bools, right: Bools, left_is_larger: bool) -> Split:
        """List the smaller side, so that whatever was not seen goes with the larger."""
        smaller = right if left_is_larger else left
        levels = [self.levels[i] for i in np.flatnonzero(smaller[:-2])]
        return Split(feature, None, levels, bool(smaller[-1]))

    def goes_left(self, split: Split) -> Bools:
        listed = set(split.levels or ())
        return np.array([*(level in listed for level in self.levels), False, split.missing_left])


Bins = NumberBins | LevelBins


def equiprobable_edges(values: Floats, exposure: Floats, bins: int) -> Floats:
    """Edges that give the bins as nearly equal exposure as tied values allow.

    >>> equiprobable_edges(np.arange(8.0), np.ones(8), bins=4).tolist()
    [1.0, 3.0, 5.0]
    """
    known = np.isfinite(values)
    distinct, which = np.unique(values[known], return_inverse=True)
    cuts = np.arange(len(distinct) - 1)
    if len(distinct) > bins:
        # Whole-number weights add up alike in any order.
        below = np.cumsum(np.bincount(which, np.rint(exposure[known] * 1e6) + 1))
        targets = below[-1] * np.arange(1, bins) / bins
        above = np.searchsorted(below[:-1], targets).clip(1, len(below) - 2)
        is_lower = targets - below[above - 1] <= below[above] - targets
        cuts = np.unique(above - is_lower)
    return np.array([_round_between(distinct[i], distinct[i + 1]) for i in cuts])


def _round_between(value: float, following: float) -> float:
    """A number of few digits from `value` up to, but short of, `following`."""
    for digits in range(3, 17):
        tidy = float(Context(digits, ROUND_CEILING).plus(Decimal(str(value))))
        if tidy < following:
            return tidy
    return float(value)
