"""Gaussian process regression, on the claims' own likelihood.

Each parameter is a constant, plus a line and a bend in each feature, plus wide and narrow bumps in
them all. How large each kind of term may be is learned by MacKay's updates, between the steps of
Fisher's scoring. No segment is fitted alone first, so thin ones are not pulled to the one curve.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.basis import bends, bumps, spread_out
from lossml_udfs.severity.family import Estimates
from lossml_udfs.severity.scores import claim_covariance, slopes
from lossml_udfs.severity.training import Segments, Training

_BUMPS = ((2.0, 30), (0.2, 60))  # the bandwidth, over the points' variance, and how many
_STEPS = 20
_USUAL_SIZE = 3.0  # of a kind of term that the claims cannot see, in the one curve's errors
_ROWS_AT_ONCE = 8192


class _Basis:
    def __init__(self, training: Training) -> None:
        self._known, self._claims = training.segments.points, training.claims
        self._origin = np.average(self._known, axis=0, weights=self._claims)
        self._deviations = self._known.std(axis=0)
        self._variance = max(float(self._deviations @ self._deviations), 1e-12)
        self._centres = spread_out(self._known, self._claims, max(count for _, count in _BUMPS))

    def at(self, points: Floats) -> tuple[Floats, Ints]:
        """The terms, and the kind of each. Kind 0 is the constant."""
        scale = np.sqrt(self._variance)
        columns = zip(self._known.T, points.T, self._deviations / scale, strict=True)
        kinds = [
            np.ones((len(points), 1)),
            (points - self._origin) / scale,
            np.hstack([size * bends(known, values) for known, values, size in columns]),
            *(bumps(self._centres[:n], points, width * self._variance) for width, n in _BUMPS),
        ]
        return np.hstack(kinds), np.repeat(np.arange(len(kinds)), [k.shape[1] for k in kinds])


@dataclass(frozen=True)
class Process:
    """A fitted regression. `scatter` is the variance of segments about it, in logs if positive."""

    training: Training
    basis: _Basis
    coefficients: Floats  # a row for each parameter
    covariance: Floats  # by parameter, term, parameter, term
    scatter: Floats

    def at(self, points: Floats) -> Estimates:
        blocks = range(0, len(points), _ROWS_AT_ONCE)
        return Estimates.joined([self._at(points[i : i + _ROWS_AT_ONCE]) for i in blocks]).checked()

    def _at(self, points: Floats) -> Estimates:
        terms = self.basis.at(points)[0]
        values, stretch = _moved(self.training, terms @ self.coefficients.T)
        spread = np.einsum("nabj,nj->nab", np.tensordot(terms, self.covariance, (1, 1)), terms)
        spread += np.diag(self.scatter)
        return Estimates.of(values, spread * stretch[:, :, None] * stretch[:, None, :])


def regress(training: Training, probes: Segments) -> Estimates:
    return fit(training).at(probes.points)


def fit(training: Training) -> Process:
    family, basis = training.family, _Basis(training)
    total, share = training.sums.sum(axis=0, keepdims=True), training.claims / training.claims.sum()
    sums = training.sums + share[:, None] * family.steadying(total)
    terms, kind = basis.at(training.segments.points)
    count, size = len(training.curve), len(kind)
    unit = _moved(training, np.zeros((1, count)))[1][0]
    per_claim = claim_covariance(family, total[0]) / np.outer(unit, unit)
    information = np.linalg.inv(per_claim)
    group = (kind + (kind.max() + 1) * np.arange(count)[:, None]).ravel()
    usual = np.repeat(_USUAL_SIZE**2 * np.diag(per_claim) / training.claims.sum(), kind.max() + 1)
    is_constant = np.tile(kind == 0, count)
    coefficients, variance = np.zeros(count * size), np.where(is_constant, 100, 0.3**2)

    def curves(trial: Floats) -> tuple[Floats, Floats]:
        return _moved(training, terms @ trial.reshape(count, size).T)

    def cost(trial: Floats) -> float:
        return np.sum(sums * family.nll_terms(curves(trial)[0])) + trial**2 @ (0.5 / variance)

    for _ in range(_STEPS):
        values, stretch = curves(coefficients)
        pull = slopes(family, sums, values) * stretch
        sharpness = family.sharpness(values, training.curve) * np.sqrt(training.claims)[:, None]
        weighted = np.hstack([terms * own[:, None] for own in sharpness.T])
        precision = weighted.T @ weighted * np.kron(information, np.ones((size, size)))
        covariance = cho_solve(cho_factor(precision + np.diag(1 / variance)), np.eye(count * size))
        step = covariance @ ((pull.T @ terms).ravel() - coefficients / variance)
        before = cost(coefficients)
        trials = (coefficients + step / 2**halvings for halvings in range(12))
        coefficients = next((own for own in trials if cost(own) <= before + 1e-6), coefficients)
        determined = np.bincount(group, 1 - np.diag(covariance) / variance)
        learned = (np.bincount(group, coefficients**2) + usual) / (determined + 1)
        variance = np.where(is_constant, variance, learned[group])

    misses, noise = (pull / sharpness) @ per_claim / sharpness, np.diag(per_claim) / sharpness**2
    scatter = np.array([_scatter(*own) for own in zip(misses.T, noise.T, strict=True)])
    by_parameter = covariance.reshape(count, size, count, size)
    return Process(training, basis, coefficients.reshape(count, size), by_parameter, scatter)


def _moved(training: Training, shifts: Floats) -> tuple[Floats, Floats]:
    """The one curve after these shifts (in logs, if positive), and its slopes in them."""
    positive, curve = np.array(training.family.positive), training.curve
    values = np.where(positive, curve * np.exp(np.clip(shifts, -10, 10)), curve + shifts)
    return values, np.where(positive, values, 1)


def _scatter(misses: Floats, noise: Floats) -> float:
    """The likeliest variance of segments about the regression, beyond their sampling `noise`."""
    tried = np.append(0, np.geomspace(1e-5, 4, 60))
    return tried[np.argmin([np.sum(np.log(noise + v) + misses**2 / (noise + v)) for v in tried])]
