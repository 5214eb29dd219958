"""Development after a triangle's last age, as the factors of further steps."""

from typing import Literal

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import ratio

Curve = Literal["exponential", "inverse_power"]

CURVE_STEPS = 100  # how far a curve is followed: an inverse power may never level off
_LEAST_FACTOR = 1.00001  # the log of what is left of a smaller one would swamp the fit
_YEARS_OF_A_GIVEN_TAIL = 10
LONGEST_TAIL = 1.5  # a fitted curve says little beyond this
MATERIAL_TAIL = 0.25  # of the reserve


def fitted_tail(factors: Floats, curve: Curve, steps: int = CURVE_STEPS) -> Floats:
    """Further factors, from a line through log(factor - 1). The tail factor is their product.

    They are NaN unless two factors are above 1 and the line falls.

    >>> fitted_tail(np.array([1.4, 1.2, 1.1]), "exponential", steps=2)
    array([1.05 , 1.025])
    """
    known = factors.shape[-1]
    position = np.arange(1.0, known + steps + 1)
    if curve == "inverse_power":
        position = np.log(position)
    excess = np.where(factors > _LEAST_FACTOR, factors - 1, np.nan)
    intercept, slope = log_line(position[:known], excess)
    slope = np.where(slope < 0, slope, np.nan)
    return 1 + np.exp(intercept[..., None] + slope[..., None] * position[known:])


def likely_tail(factors: Floats, steps_a_year: int) -> Floats:
    """An exponential curve's tail factor, kept within reason, for a triangle that is given none."""
    tail = np.nan_to_num(fitted_tail(factors, "exponential").prod(axis=-1), nan=1.0)
    # A curve cannot add to a triangle that has come to rest.
    last = factors[..., -steps_a_year:].prod(axis=-1)
    return np.clip(tail, 1, np.clip(last, 1, LONGEST_TAIL) ** 5)


def given_tail(factor: float, steps_a_year: int = 1) -> Floats:
    """Further factors whose product is `factor`. Each year takes half as much as the one before."""
    shares = 0.5 ** (np.arange(_YEARS_OF_A_GIVEN_TAIL * steps_a_year) / steps_a_year)
    return factor ** (shares / shares.sum())


def tail_variances(
    factors: Floats, tail: Floats, variance: Floats, volume: Floats
) -> tuple[Floats, Floats]:
    """Sigma squared of the tail as one step, and the variance of its factor.

    After Mack (1999), both are read off log-linear trends, at the place where the factors' own
    trend is as large as the tail.
    """
    position = np.arange(1.0, factors.shape[-1] + 1)
    intercept, slope = log_line(position, factors - 1)
    log_excess = np.log(np.where(tail > 1, tail - 1, np.nan))
    place = ratio(intercept - log_excess, -slope)
    # A tail below 1, or factors that do not fall, give no such place: take the next step.
    place = np.where(np.isnan(place), len(position) + 1, np.maximum(place, 1))

    def read_off(values: Floats) -> Floats:
        level, trend = log_line(position, values)
        return np.where(tail == 1, 0, np.exp(level + trend * place))

    return read_off(variance), read_off(ratio(variance, volume))


def log_line(position: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The intercept and slope of least squares through the logs of the values above zero."""
    used = values > 0
    logs = np.log(np.where(used, values, 1))
    count = used.sum(axis=-1)
    middle = ratio((used * position).sum(axis=-1), count)
    offset = np.where(used, position - middle[..., None], 0)
    slope = ratio((offset * logs).sum(axis=-1), (offset**2).sum(axis=-1))
    return ratio(logs.sum(axis=-1), count) - slope * middle, slope
