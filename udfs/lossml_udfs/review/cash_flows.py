"""When the selected reserve is paid, what it is worth today, and a margin on it."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import ratio
from lossml_udfs.review.stack import PAID
from lossml_udfs.review.ultimates import Review

_YEARS_OF_TAIL = 30  # what a fitted curve leaves after so long is paid in the last period


def cash_flows(review: Review) -> Floats:
    """By triangle and future step: each origin's reserve, spread by the paid pattern."""
    stack = review.stack
    pattern = review.assumptions.patterns[PAID]
    tail_steps = min(pattern.tail_factors.shape[-1], _YEARS_OF_TAIL * stack.steps_a_year)
    steps = max(pattern.factors.shape[-1] + tail_steps, 1)
    age = stack.age[PAID]
    reserve = np.nan_to_num(review.reserve)
    paid_by = [(reserve * pattern.emerging(age, age + step)).sum(axis=1) for step in range(steps)]
    return np.diff([*paid_by, reserve.sum(axis=1)], axis=0).T


def discount_factors(steps: int, step_months: int, rates: Sequence[float]) -> Floats:
    """For payments in the middle of each step. `rates` are spot rates for 1, 2, ... years.

    >>> discount_factors(2, 12, [0.21]).round(4)
    array([0.9091, 0.7513])
    """
    years = (np.arange(steps) + 0.5) * step_months / 12
    return (1 + np.interp(years, np.arange(1, len(rates) + 1), rates)) ** -years


def percentile(mean: Floats, error: Floats, level: float) -> Floats:
    """Of a lognormal with this mean and standard error; of a normal if the mean is not above 0."""
    score = ndtri(level)
    variance = np.log1p(ratio(error, mean) ** 2)
    lognormal = mean * np.exp(score * np.sqrt(variance) - variance / 2)
    return np.where(mean > 0, lognormal, mean + score * error)
