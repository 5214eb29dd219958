"""Smooth functions of the features, for regressions that are linear in their coefficients."""

import numpy as np
from scipy.special import ndtri

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.kernel import LEAST_EXPONENT
from lossml_udfs.severity.space import squared_distances

_RANKS = np.linspace(0, 1, 101)
_WAVES = np.arange(1, 5)


def bends(known: Floats, values: Floats) -> Floats:
    """A column's normal score among the `known` values, and slow waves in its rank.

    Ranks suit a skewed feature. A column with two values has nothing to bend.
    """
    levels = np.unique(known.round(9))
    if len(levels) < 3:
        return np.zeros((len(values), 0))
    rank = np.interp(values, np.quantile(levels, _RANKS), _RANKS)
    score = ndtri((rank * (len(levels) - 1) + 0.5) / len(levels))
    return np.column_stack([score, np.cos(np.pi * rank[:, None] * _WAVES) / _WAVES**1.5])


def bumps(centres: Floats, points: Floats, bandwidth: float) -> Floats:
    """Gaussian kernels, mixed so that independent coefficients give a Gaussian process."""

    def kernel(rows: Floats) -> Floats:
        squares = np.vstack([chunk for _, chunk in squared_distances(rows, centres)])
        return np.exp(np.maximum(squares / -bandwidth, LEAST_EXPONENT))

    root = np.linalg.cholesky(kernel(centres) + 1e-4 * np.eye(len(centres)))
    return kernel(points) @ np.linalg.inv(root).T


def spread_out(points: Floats, claims: Floats, count: int) -> Floats:
    """Up to `count` points, each as far from the others as its claims make worth while."""
    chosen: list[Floats] = []
    gap = np.ones(len(points))
    while len(chosen) < count and gap.max() > 1e-12:
        merit = gap * np.sqrt(claims)
        chosen.append(points[np.argmax(merit >= merit.max() * (1 - 1e-6))])
        squares = ((points - chosen[-1]) ** 2).sum(axis=1)
        gap = squares if len(chosen) == 1 else np.minimum(gap, squares)
    return np.array(chosen)
