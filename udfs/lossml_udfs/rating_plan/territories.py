"""Smooth a feature's levels over their coordinates."""

import numpy as np

from lossml_udfs.arrays import Floats, Ints

_HALVINGS = (2, 4, 6)  # so there are bumps over 4, 16 and 64 districts
_REACH = 1.2  # a bump's width, over the root mean square radius of its district


def districts(points: Floats, weights: Floats, halvings: int) -> list[Ints]:
    """Halve the weight again and again, each time across the longer side."""
    found = [np.arange(len(points))]
    for _ in range(halvings):
        halves = []
        for own in found:
            own = own[np.argsort(points[own, np.ptp(points[own], axis=0).argmax()], kind="stable")]
            below = weights[own].cumsum()
            middle = min(np.searchsorted(below, below[-1] / 2) + 1, len(own) - 1)
            halves += [half for half in (own[:middle], own[middle:]) if len(half)]
        found = halves
    return found


def bumps(points: Floats, weights: Floats) -> Floats:
    """A column for each Gaussian bump, wide ones first. A place with no coordinates has NaN."""
    known = np.isfinite(points).all(axis=1)
    columns = []
    for halvings in _HALVINGS:
        for own in districts(points[known], weights[known], halvings):
            places = points[known][own]
            distances = ((points - places.mean(axis=0)) ** 2).sum(axis=1)
            if (radius := distances[known][own].mean()) > 0 and len(np.unique(places, axis=0)) > 1:
                columns.append(np.exp(-distances / (2 * _REACH**2 * radius)))
    return np.reshape(columns, (-1, len(points))).T
