"""Relevance vector regression of the segments' posteriors, by Tipping and Faul's fast algorithm.

Each step adds, re-weights or removes the one basis function that raises the marginal likelihood
most. It needs only the basis's cross-products, which every parameter and every prior shares.
A segment's noise variance is inverse to its claims, and positive parameters are fitted as logs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.family import Estimates, FitError
from lossml_udfs.severity.kernel import LEAST_EXPONENT
from lossml_udfs.severity.space import add_up, distinct, squared_distances
from lossml_udfs.severity.training import Segments, Training

_CANDIDATES = 500  # the positions with most claims
_MOST_VECTORS = 120
_MOST_STEPS = 5000
_LEAST_NOISE = 1e-6  # as a share of the target's mean square


@dataclass(frozen=True)
class Machine:
    relevant: Ints
    weights: Floats
    covariance: Floats
    noise: float


def regress(
    training: Training, probes: Segments, bandwidth: float, priors: Sequence[float]
) -> list[Estimates]:
    """Estimates at the probes for each number of prior claims."""
    positions, position = distinct(training.segments.points)
    share = training.claims / training.claims.mean()
    mass = np.bincount(position, training.claims) / training.claims.mean()
    centres = positions[np.argsort(-mass.round(9), kind="stable")[:_CANDIDATES]]

    positive = np.array(training.family.positive)
    targets = np.hstack([_linked(training.posterior(n).values, positive) for n in priors])
    origin = np.average(targets, axis=0, weights=share)
    targets -= origin
    totals = add_up(position, len(positions), share[:, None] * targets)
    gram, level = np.zeros((len(centres), len(centres))), np.zeros(len(centres))
    projections = np.zeros((len(centres), targets.shape[1]))
    for rows, squares in squared_distances(positions, centres):
        basis = _basis(squares, bandwidth)
        gram += (basis * mass[rows, None]).T @ basis
        level += mass[rows] @ basis / mass.sum()
        projections += basis.T @ totals[rows]
    # Wide kernels are nearly constant, and a greedy search would miss them unless they are centred.
    gram -= mass.sum() * np.outer(level, level)
    machines = [
        fit(gram, projection, float(share @ target**2), len(target))
        for projection, target in zip(projections.T, targets.T, strict=True)
    ]

    means, variances = np.empty((2, len(probes.points), len(machines)))
    for rows, squares in squared_distances(probes.points, centres):
        basis = _basis(squares, bandwidth) - level
        for i, machine in enumerate(machines):
            used = basis[:, machine.relevant]
            means[rows, i] = origin[i] + used @ machine.weights
            spread = np.einsum("ij,ij->i", used @ machine.covariance, used)
            variances[rows, i] = spread + machine.noise
    estimates = []
    for columns in np.split(np.arange(len(machines)), len(priors)):
        values = means[:, columns]
        values[:, positive] = np.exp(values[:, positive])
        variance = variances[:, columns] * np.where(positive, values, 1) ** 2
        estimates.append(
            Estimates.of(values, variance[:, :, None] * np.eye(len(positive))).checked()
        )
    return estimates


def _linked(values: Floats, positive: Floats) -> Floats:
    return np.log(values, out=values.copy(), where=positive)


def _basis(squares: Floats, bandwidth: float) -> Floats:
    """The Gaussian kernels less one, which keeps the digits of wide ones."""
    return np.expm1(np.maximum(squares * (-1 / bandwidth), LEAST_EXPONENT))


def _inverse_root(precision: Floats) -> Floats:
    root = np.linalg.cholesky(precision)
    return dtrtri(root, lower=True)[0] if root.size else root


def fit(
    gram: Floats, projection: Floats, squares: float, count: int, tolerance: float = 0.01
) -> Machine:
    """From Φ'Φ, Φ'y and y'y over `count` rows, until no step gains `tolerance` in likelihood."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-12))
    gram, projection = gram / np.outer(scale, scale), projection / scale
    least_noise = max(_LEAST_NOISE * squares / count, 1e-18)
    beta = 1 / max(squares / count, least_noise)
    alpha = np.full(len(scale), np.inf)
    for _ in range(_MOST_STEPS):
        active = np.flatnonzero(np.isfinite(alpha))
        overlap = gram[active]
        inner = overlap[:, active]
        root = _inverse_root(beta * inner + np.diag(alpha[active]))
        covariance = root.T @ root
        weights = beta * covariance @ projection[active]
        variance = np.diag(covariance)

        # Each function's overlap with the model (sparsity) and with what it misses (quality).
        whitened = root @ overlap
        sparsity = beta * np.diag(gram) - beta**2 * np.einsum("ij,ij->j", whitened, whitened)
        quality = beta * (projection - weights @ overlap)
        sparsity[active], quality[active] = 1 / variance - alpha[active], weights / variance
        # A function that the model already spans has a sparsity of rounding error.
        distinct_enough = sparsity > 1e-9 * beta
        sparsity = np.maximum(sparsity, 1e-9 * beta)
        signal = np.where(distinct_enough, np.maximum(quality**2 / sparsity, 1), 1)
        gain = (signal - 1 - np.log(signal)) / 2
        if len(active) >= _MOST_VECTORS:
            gain[np.isinf(alpha)] = 0
        now = quality[active] ** 2 / (alpha + sparsity)[active] - np.log1p(
            sparsity[active] / alpha[active]
        )
        gain[active] = np.where(distinct_enough[active], gain[active] - now / 2, 0)

        residual = squares - 2 * weights @ projection[active] + weights @ inner @ weights
        freedom = max(count - np.sum(1 - alpha[active] * variance), 1)
        new_beta = 1 / max(residual / freedom, least_noise)
        best = int(np.argmax(gain >= gain.max() * (1 - 1e-6)))
        if gain[best] > tolerance:
            alpha[best] = sparsity[best] / (signal[best] - 1) if signal[best] > 1 else np.inf
        elif count * np.log(new_beta / beta) ** 2 / 4 <= tolerance:
            unscale = 1 / scale[active]
            return Machine(
                active, weights * unscale, covariance * np.outer(unscale, unscale), 1 / beta
            )
        beta = new_beta
    raise FitError(f"the relevance vector machine did not settle in {_MOST_STEPS} steps")
