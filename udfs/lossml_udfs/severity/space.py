"""Segments as points: standardised features, their weights, and the distances between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from lossml_udfs.arrays import Floats, Ints

_PAIRS = 400_000  # the mean distance is then within about 0.1%
_DISTANCES_AT_ONCE = 2**18  # stays in the processor's cache


@dataclass(frozen=True)
class Scale:
    """How one feature is standardised. Levels become indicators with a total variance of 1."""

    name: str
    levels: list[str] | None
    mean: list[float]
    deviation: float

    @classmethod
    def of(cls, values: pd.Series) -> "Scale":
        levels = None if values.dtype.kind == "f" else sorted(values.unique())
        raw = _columns(values, levels)
        deviation = float(np.sqrt(raw.var(axis=0, ddof=1).sum())) if values.nunique() > 1 else 1.0
        return cls(str(values.name), levels, raw.mean(axis=0).tolist(), deviation)


def _columns(values: pd.Series, levels: list[str] | None) -> Floats:
    if levels is None:
        return values.to_numpy(float)[:, None]
    return (pd.Index(levels).get_indexer(values)[:, None] == np.arange(len(levels))).astype(float)


def standardise(segments: pd.DataFrame, scales: Sequence[Scale]) -> Floats:
    return np.hstack(
        [(_columns(segments[s.name], s.levels) - s.mean) / s.deviation for s in scales]
    )


class Balancer:
    """Rescales each set of weights so that the mean distance between segments stays the same."""

    def __init__(self, points: Floats, scales: Sequence[Scale]) -> None:
        count = len(points)
        if count * (count - 1) // 2 <= _PAIRS:
            first, second = np.triu_indices(count, 1)
        else:
            first, ahead = np.random.default_rng(0).integers([[0], [1]], count, (2, _PAIRS))
            second = (first + ahead) % count
        self.feature = np.repeat(np.arange(len(scales)), [len(s.mean) for s in scales])
        self._squares = np.zeros((len(scales), len(first)))
        for feature, column in zip(self.feature, points.T, strict=True):
            self._squares[feature] += (column[first] - column[second]) ** 2
        self._unweighted = self._total_distance(np.ones(len(scales)))

    def stretch(self, weights: Sequence[float]) -> Floats:
        """What each column of the standardised points is multiplied by."""
        given = np.array(weights, float)
        return given[self.feature] * self._unweighted / (self._total_distance(given) or 1)

    def _total_distance(self, weights: Floats) -> float:
        return float(np.sqrt(weights**2 @ self._squares).sum())


def distinct(points: Floats) -> tuple[Floats, Ints]:
    """The distinct positions, and the position of each point."""
    keys = np.ascontiguousarray(points + 0.0).view(f"V{points.shape[1] * 8}").ravel()
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    return points[first], position


def add_up(group: Ints, groups: int, rows: Floats | sparse.csr_array) -> Floats:
    """The sum of the rows in each group; sparse if the rows are."""
    members = (np.ones(len(group)), (group, np.arange(len(group))))
    return sparse.csr_array(members, shape=(groups, len(group))) @ rows


def squared_distances(probes: Floats, points: Floats) -> Iterator[tuple[slice, Floats]]:
    """From a few probes at a time to every point."""
    right = np.vstack([-2 * points.T, (points**2).sum(axis=1), np.ones(len(points))])
    left = np.column_stack([probes, np.ones(len(probes)), (probes**2).sum(axis=1)])
    step = max(16, _DISTANCES_AT_ONCE // len(points))
    for first in range(0, len(probes), step):
        squares = left[first : first + step] @ right
        yield slice(first, first + step), np.abs(squares, out=squares)
