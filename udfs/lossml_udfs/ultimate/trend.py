"""A yearly rate of change, once the changing mix of business is taken out."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.review.links import ratio

_ROUNDS = 25
_PRIOR_CLAIMS = 20  # at a relativity of 1, so that a thin level does not stand in for a year
_Z = float(ndtri(0.975))


class Trend(NamedTuple):
    """The yearly `rate` with its 95% interval, and the `line` through the levels."""

    rate: float
    low: float
    high: float
    line: Floats

    @property
    def is_clear(self) -> bool:
        return self.low > 0 or self.high < 0


def mix_index(
    origin: Ints, levels: Ints, volume: Floats, actual: Floats, origins: int, claim_size: float
) -> Floats:
    """How dear each origin's mix is, by a multiplicative model with a term for each origin too.

    `levels` is by feature and row. Balancing each margin in turn gives the Poisson estimates.
    """
    relativities = [np.ones(own.max(initial=0) + 1) for own in levels]
    mix, prior = np.ones(len(origin)), _PRIOR_CLAIMS * claim_size
    by_origin = np.bincount(origin, actual, origins)
    for _ in range(_ROUNDS):
        level = ratio(by_origin, np.bincount(origin, volume * mix, origins), 0.0)
        base = volume * level[origin]
        for codes, own in zip(levels, relativities, strict=True):
            mix /= own[codes]
            own[:] = (np.bincount(codes, actual) + prior) / (np.bincount(codes, base * mix) + prior)
            mix *= own[codes]
    whole = np.bincount(origin, volume, origins)
    index = ratio(np.bincount(origin, volume * mix, origins), whole, 1.0)
    return index / np.average(index, weights=whole)


def fit_trend(years: Floats, levels: Floats, variance: Floats) -> Trend:
    """Weighted least squares on the logs. More scatter than `variance` allows widens the interval.

    >>> round(fit_trend(np.arange(3.0), np.array([100, 110, 121]), np.full(3, 0.01)).rate, 6)
    0.1
    """
    used = (levels > 0) & (variance > 0) & np.isfinite(variance + years)
    if used.sum() < 2:
        return Trend(np.nan, np.nan, np.nan, np.full(len(years), np.nan))
    weight, logs = 1 / variance[used], np.log(levels[used])
    time = years - np.average(years[used], weights=weight)
    information = weight @ time[used] ** 2
    slope, middle = weight @ (time[used] * logs) / information, np.average(logs, weights=weight)
    scatter = weight @ (logs - middle - slope * time[used]) ** 2 / max(used.sum() - 2, 1)
    error = np.sqrt(max(scatter, 1) / information)
    rate, low, high = np.expm1([slope, slope - _Z * error, slope + _Z * error]).tolist()
    return Trend(rate, low, high, np.exp(middle + slope * time))
