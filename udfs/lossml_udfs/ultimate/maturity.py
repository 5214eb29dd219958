"""What a young book's own dates say of the claims that are still open, or not yet reported."""

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import average_links, latest, ratio
from lossml_udfs.ultimate.development import cumulated

_SLOWEST = 30  # claims, whose mean stands for those that no settled claim has outlasted


def open_cost(settled: Floats, amounts: Floats, opened: Floats) -> float:
    """The mean cost of open claims, if each will cost what the claims that outlasted it do.

    All three are by time since the claim. As in Kaplan-Meier, weight passes to the right.

    >>> open_cost(np.array([50.0, 50]), np.array([50.0, 500]), np.array([10.0, 0]))
    10.0
    """
    later = np.cumsum(settled[::-1])[::-1]
    slow = int(np.flatnonzero(later >= np.minimum(_SLOWEST, later[0]))[-1])
    mean = amounts[slow:].sum() / settled[slow:].sum()
    total = mean * opened[slow:].sum()
    at_risk = settled[slow:].sum() + opened[slow:].sum()
    for time in reversed(range(slow)):
        total += opened[time] * mean
        cost = mean * (at_risk + opened[time]) + amounts[time]
        at_risk += opened[time] + settled[time]
        mean = cost / at_risk
    return float(total / opened.sum())


def unreported_share(reports: Floats) -> float:
    """Of all the claims that have happened, from those reported by origin and delay."""
    counts = cumulated(reports)
    factors = np.nan_to_num(average_links(counts).factors, nan=1.0)
    expected = latest(counts) @ np.append(1, np.cumprod(factors[::-1]))
    return float(1 - ratio(reports.sum(), expected, 1.0))
