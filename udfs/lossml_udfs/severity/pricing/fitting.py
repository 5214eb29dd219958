"""Fit one piece of a curve: the maximum of a normal prior times the likelihood.

The book's priors are too wide to matter, unless its claims say nothing. A cluster's are centred on
the book's piece, so a cluster with few claims in the tail gets the book's tail.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing.bands import Bands
from lossml_udfs.severity.pricing.curve import Piece
from lossml_udfs.severity.pricing.sample import Sample
from lossml_udfs.severity.pricing.shapes import EmpiricalShape, Shape

_NUDGE = 1e-3
_MOST_STEPS = 200
_CONVERGED = 1e-6  # in NLL
_STEP_LENGTHS = 0.5 ** np.arange(10)


@dataclass(frozen=True)
class Prior:
    mean: Floats
    deviation: Floats


def fit(
    shape: Shape, end: float, sample: Sample, prior: Prior, start: Floats | None = None
) -> Piece:
    """To what the claims show from the shape's first knot to `end`."""
    if isinstance(shape, EmpiricalShape):
        return _fit_hazards(shape, Bands.of(sample, np.array([*shape.knots, end])), prior)
    coarse = sample.between(shape.knots[0], end).coarse()

    def cost(values: Floats) -> Floats:
        penalty = (((values - prior.mean) / prior.deviation) ** 2).sum(axis=1) / 2
        return shape.nll(values, coarse) + penalty

    least_curvature = 1 / prior.deviation.max() ** 2
    return Piece(shape, *_minimise(cost, prior.mean if start is None else start, least_curvature))


def _fit_hazards(shape: EmpiricalShape, bands: Bands, prior: Prior) -> Piece:
    """A gamma prior of the same spread gives the answer in closed form."""
    imagined, losses = 1 / prior.deviation**2, bands.exposed * np.diff(bands.edges)
    hazards = (bands.ended + imagined) / (losses + imagined * np.exp(-prior.mean))
    return Piece(shape, np.log(hazards), np.diag(1 / (bands.ended + imagined)))


def _minimise(
    cost: Callable[[Floats], Floats], here: Floats, least_curvature: float
) -> tuple[Floats, Floats]:
    """Newton's method by differences. Gives the minimum, and the inverse of its curvature."""
    size = len(here)
    for _ in range(_MOST_STEPS):
        costs = cost(here + _NUDGE * _stencil(size))
        middle, (up, down), pairs = (
            costs[0],
            costs[1 : 1 + 2 * size].reshape(2, -1),
            costs[1 + 2 * size :],
        )
        slope, along = (up - down) / (2 * _NUDGE), up + down - 2 * middle
        i, j = np.tril_indices(size, -1)
        curvature = np.diag(along)
        curvature[i, j] = (pairs.reshape(2, -1).sum(axis=0) - 2 * middle - along[i] - along[j]) / 2
        bends, axes = np.linalg.eigh(curvature / _NUDGE**2)
        inverse = axes / np.maximum(np.abs(bends), least_curvature) @ axes.T
        step = -inverse @ slope
        if -slope @ step < _CONVERGED:
            return here + step, inverse
        trials = here + np.outer(_STEP_LENGTHS, step / max(np.abs(step).max(), 1))
        found = cost(trials)
        if not found.min() < middle:
            break
        here = trials[found.argmin()]
    return here, inverse


@cache
def _stencil(size: int) -> Floats:
    single = np.eye(size)
    i, j = np.tril_indices(size, -1)
    pairs = single[i] + single[j]
    return np.vstack([np.zeros(size), single, -single, pairs, -pairs])
