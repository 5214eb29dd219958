"""Annual severity trend from yearly sums."""

import numpy as np
import scipy

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.family import VOLUME, FitError
from lossml_udfs.severity.lognormal import Lognormal


def log_linear_slope(years: Floats, averages: Floats) -> float:
    """The monograph's estimate. Fixed deductibles and limits bias it toward zero."""
    return float(np.polyfit(years - years.mean(), np.log(averages), 1)[0])


def likeliest_rate(family: Lognormal, years: Floats, sums: Floats) -> float:
    """The rate at which mu grows, by the truncated and censored likelihood."""
    total = sums.sum(axis=0, keepdims=True)
    mu, sigma = family.steadied(total).checked().values[0]
    # Any guard on the curve sits in the middle year, where it cannot pull on the rate.
    time = np.append(years - np.average(years, weights=sums[:, VOLUME]), 0)
    shares = np.vstack([sums, family.steadying(total)]) / sums[:, VOLUME].sum()

    def nll(guess: Floats) -> float:
        curves = np.column_stack([guess[0] + guess[1] * time, np.full(len(time), np.exp(guess[2]))])
        return float((shares * family.nll_terms(curves)).sum())

    options = {"xatol": 1e-8, "fatol": 1e-14, "maxiter": 5000, "maxfev": 10_000}
    found = scipy.optimize.minimize(
        nll, [mu, 0.05, np.log(sigma)], method="Nelder-Mead", options=options
    )
    if not found.success:
        raise FitError("the trend does not converge")
    return float(np.expm1(found.x[1]))


def rate_error(family: Lognormal, years: Floats, sums: Floats) -> float:
    """Its standard error. Above a high truncation point, claims barely move with mu."""
    covariance = family.steadied(sums.sum(axis=0, keepdims=True)).covariance[0]
    spread = np.cov(years, aweights=sums[:, VOLUME], ddof=0)
    return float((np.linalg.inv(covariance)[0, 0] * spread) ** -0.5)
