"""Many truncated and censored normal likelihoods, maximised together by Newton's method.

Each has the count, sum and sum of squares of its exact values, and a weight at each tail point:
plus for a value censored there, minus for one truncated there.
"""

import numpy as np
from scipy.special import log_ndtr

from lossml_udfs.arrays import Floats

_MOST_STEPS = 100
_CONVERGED = 1e-5  # the step after one this short is under 1e-9
_LONGEST_STEP = 1.0
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_LOG_SIGMA_RANGE = (np.log(1e-3), np.log(30))


def maximise(
    moments: Floats, tails: Floats, points: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """(mu, sigma) and their covariance for each row; NaN where there is no maximum."""
    count = len(moments)
    values, covariance = np.full((count, 2), np.nan), np.full((count, 2, 2), np.nan)
    rows = np.arange(count)
    here = np.column_stack([start[:, 0], np.log(start[:, 1])])
    step, height = np.zeros((count, 2)), np.full(count, -np.inf)
    for _ in range(_MOST_STEPS):
        trial = here + step
        new_height, slope, (a, b, c) = _derivatives(moments[rows], tails[rows], points, trial)
        better = new_height >= height - 1e-12 * np.abs(new_height)
        new_step, is_peak = _step(slope, a, b, c, np.exp(trial[:, 1]))
        here = np.where(better[:, None], trial, here)
        step = np.where(better[:, None], new_step, step / 2)
        height = np.where(better, new_height, height)

        done = better & is_peak & (np.abs(step).max(axis=1) < _CONVERGED)
        mu, log_sigma = (here + step)[done].T
        sigma, (a, b, c) = np.exp(log_sigma), (a[done], b[done], c[done])
        values[rows[done]] = np.column_stack([mu, sigma])
        inverse = np.array([[c, -b * sigma], [-b * sigma, a * sigma**2]]) / (a * c - b**2)
        covariance[rows[done]] = inverse.transpose(2, 0, 1)

        going = ~done & (_LOG_SIGMA_RANGE[0] < here[:, 1]) & (here[:, 1] < _LOG_SIGMA_RANGE[1])
        rows, here, step, height = rows[going], here[going], step[going], height[going]
        if not rows.size:
            break
    return values, covariance


def _derivatives(
    moments: Floats, tails: Floats, points: Floats, at: Floats
) -> tuple[Floats, Floats, tuple[Floats, Floats, Floats]]:
    """The log-likelihood, its slope, and minus its curvature, in mu and log sigma."""
    (n, total, squares), (mu, log_sigma) = moments.T, at.T
    sigma = np.exp(log_sigma)
    lean, scatter = (total - n * mu) / sigma**2, (squares - 2 * mu * total + n * mu**2) / sigma**2
    z = (points - mu[:, None]) / sigma[:, None]
    log_survival = log_ndtr(-z)
    hazard = np.exp(-0.5 * z * z - _LOG_ROOT_2PI - log_survival)
    pull = tails * hazard
    bend = pull * (hazard - z)
    twist = bend * z + pull

    height = -n * log_sigma - scatter / 2 + np.einsum("ij,ij->i", tails, log_survival)
    slope = [lean + np.einsum("ij->i", pull) / sigma, scatter - n + np.einsum("ij,ij->i", pull, z)]
    curvature = (
        (n + np.einsum("ij->i", bend)) / sigma**2,
        2 * lean + np.einsum("ij->i", twist) / sigma,
        2 * scatter + np.einsum("ij,ij->i", twist, z),
    )
    return height, np.array(slope), curvature


def _step(slope: Floats, a: Floats, b: Floats, c: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Newton's step, shifted uphill where the surface is not concave, and kept short."""
    lowest = (a + c) / 2 - np.hypot((a - c) / 2, b)
    is_peak = lowest > 1e-10 * (np.abs(a) + np.abs(c))
    shift = np.where(is_peak, 0, 2 * np.abs(lowest) + 1e-6 * (np.abs(a) + np.abs(c)) + 1e-12)
    a, c = a + shift, c + shift
    step = np.array([c * slope[0] - b * slope[1], a * slope[1] - b * slope[0]]) / (a * c - b**2)
    length = np.maximum(np.abs(step[0]) / sigma, 2 * np.abs(step[1]))
    return (step / np.maximum(length / _LONGEST_STEP, 1)).T, is_peak
