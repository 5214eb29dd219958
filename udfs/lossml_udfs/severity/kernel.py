"""Kernel regression of the segments' posteriors, weighted by claims and by d² / bandwidth."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.family import Estimates
from lossml_udfs.severity.space import add_up, distinct, squared_distances
from lossml_udfs.severity.training import Segments, Training

Shape = Literal["gaussian", "exponential", "cauchy", "epanechnikov"]
LEAST_EXPONENT = -60.0  # as good as zero, without the slow arithmetic of denormal numbers


def regress(
    training: Training,
    probes: Segments,
    settings: Sequence[tuple[float, float]],
    shape: str = "gaussian",
) -> list[Estimates]:
    """Estimates at the probes for each (bandwidth, prior claims).

    The covariance is that of a segment drawn from the neighbourhood: the posteriors' own, plus the
    scatter between them. Sampling error alone would hide what smoothing blurs from the clustering.
    """
    bandwidths, priors = (list(dict.fromkeys(values)) for values in zip(*settings, strict=True))
    moments = np.hstack([_moments(training.posterior(claims), training.curve) for claims in priors])
    positions, position = distinct(training.segments.points)
    claims = training.claims[:, None]
    totals = add_up(position, len(positions), np.hstack([claims, claims * moments]))
    targets, target = distinct(probes.points)

    smoothed = np.empty((len(bandwidths), len(targets), totals.shape[1]))
    for rows, squares in squared_distances(targets, positions):
        for i, weights in enumerate(_weights(squares, bandwidths, shape)):
            smoothed[i, rows] = weights @ totals
    means = (smoothed[..., 1:] / smoothed[..., :1]).reshape(*smoothed.shape[:2], len(priors), -1)
    return [
        _estimates(means[bandwidths.index(bandwidth), :, priors.index(prior)], training.curve)[
            target
        ]
        for bandwidth, prior in settings
    ]


def _weights(squares: Floats, bandwidths: Sequence[float], shape: str) -> Iterator[Floats]:
    """For each bandwidth. Even one of 5e-9 leaves the nearest position's weight standing."""
    gaps = np.sqrt(squares) if shape == "exponential" else squares
    nearest, weights = gaps.min(axis=1, keepdims=True), np.empty_like(gaps)
    if shape in ("gaussian", "exponential"):
        gaps -= nearest
    for bandwidth in bandwidths:
        if shape == "cauchy":
            yield 1 / (1 + gaps / bandwidth)
        elif shape == "epanechnikov":
            is_nearest = gaps <= nearest + 1e-9
            yield np.where(nearest < bandwidth, np.maximum(1 - gaps / bandwidth, 0), is_nearest)
        else:
            rate = -1 / (bandwidth**0.5 if shape == "exponential" else bandwidth)
            np.maximum(np.multiply(gaps, rate, out=weights), LEAST_EXPONENT, out=weights)
            yield np.exp(weights, out=weights)


def _moments(posterior: Estimates, curve: Floats) -> Floats:
    shift = posterior.values - curve
    squares = posterior.covariance + shift[:, :, None] * shift[:, None, :]
    return np.hstack([shift, squares.reshape(len(shift), -1)])


def _estimates(moments: Floats, curve: Floats) -> Estimates:
    size = len(curve)
    shift, squares = moments[:, :size], moments[:, size:].reshape(-1, size, size)
    return Estimates.of(curve + shift, squares - shift[:, :, None] * shift[:, None, :])
