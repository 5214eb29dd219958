"""Deductibles and limits on a few points, so that sums stay small however many values there are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats, Ints


@dataclass(frozen=True)
class Grid:
    """Points on the log scale: the values themselves if `exact`, or else evenly spaced."""

    points: list[float]
    exact: bool = True

    @classmethod
    def at(cls, amounts: Sequence[float]) -> "Grid":
        return cls(np.log(np.unique(amounts)).tolist())

    @classmethod
    def between(cls, low: float, high: float, count: int) -> "Grid":
        return cls(np.linspace(np.log(low), np.log(high), count).tolist(), exact=False)

    def __len__(self) -> int:
        return len(self.points)

    def spread(self, amounts: Floats) -> tuple[Ints, Floats]:
        """Points and weights that stand for each amount in a smooth function of its log.

        Between points this is cubic interpolation. Zero and infinity go to the point `len(self)`.
        """
        points, finite = np.array(self.points), (amounts > 0) & np.isfinite(amounts)
        logs = np.log(amounts[finite])
        index = np.full((len(amounts), 1 if self.exact else 4), len(self))
        weight = np.zeros(index.shape)
        weight[:, 0] = 1
        if self.exact:
            index[finite, 0] = np.searchsorted((points[1:] + points[:-1]) / 2, logs)
            return index, weight
        place = (logs - points[0]) / (points[1] - points[0])
        first = np.clip(np.floor(place).astype(int) - 1, 0, len(self) - 4)
        a, b, c, d = (place - first - step for step in range(4))
        index[finite] = first[:, None] + np.arange(4)
        weight[finite] = np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], 1)
        return index, weight
