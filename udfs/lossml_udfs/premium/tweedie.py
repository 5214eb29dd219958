"""The Tweedie compound Poisson distribution, for a power between 1 and 2."""

import numpy as np
import scipy
from scipy.special import gammaln, logsumexp

from lossml_udfs.arrays import Floats

POWERS = np.linspace(1.1, 1.9, 50)
_TERMS_A_SIDE = 24


def log_density(y: Floats, mean: Floats, dispersion: Floats | float, power: float) -> Floats:
    """At y = 0 it is the log of the probability of no claim."""
    y, mean, dispersion = np.broadcast_arrays(y, mean, dispersion)
    kernel = y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    result = kernel / dispersion
    result[y > 0] += _log_series(y[y > 0], dispersion[y > 0], power)
    return result


def _log_series(y: Floats, dispersion: Floats, power: float) -> Floats:
    """Equation 7, summed in logs around its largest term.

    Over the count of claims the terms form a bell. Where that is wide, every few terms give the
    same sum to rounding error, so the work does not grow with y.
    """
    shape = (2 - power) / (power - 1)
    log_z = shape * np.log(y / (power - 1)) - (1 + shape) * np.log(dispersion) - np.log(2 - power)
    peak = y ** (2 - power) / (dispersion * (2 - power))
    stride = np.maximum(np.floor(np.sqrt(peak / (1 + shape)) / 2), 1)
    first = np.maximum(np.rint(peak) - _TERMS_A_SIDE * stride, 1)
    n = first[:, None] + stride[:, None] * np.arange(2 * _TERMS_A_SIDE + 8)
    terms = n * log_z[:, None] - gammaln(n + 1) - gammaln(n * shape)
    return logsumexp(terms, axis=1) + np.log(stride / y)


def deviance(y: Floats, mean: Floats, power: float) -> Floats:
    """Of each row, for one unit of exposure."""
    saturated = y ** (2 - power) / ((1 - power) * (2 - power))
    return 2 * (
        saturated - y * mean ** (1 - power) / (1 - power) + mean ** (2 - power) / (2 - power)
    )


def best_dispersion(y: Floats, mean: Floats, exposure: Floats, power: float) -> tuple[float, float]:
    """The likeliest dispersion for these means, and its log-likelihood (equation 19)."""
    guess = np.log(np.mean(exposure * deviance(y, mean, power)))
    found = scipy.optimize.minimize_scalar(
        lambda log: -log_density(y, mean, np.exp(log) / exposure, power).sum(),
        bounds=(guess - 5, guess + 5),
        options={"xatol": 1e-3},
    )
    return float(np.exp(found.x)), float(-found.fun)
