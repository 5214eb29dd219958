"""The Munich chain ladder (Quarg and Mack, 2004).

An origin that has paid little of what is reported tends to pay faster afterwards, and to report
less. Each step's factor is corrected by that tendency, as the triangles' own residuals show it.
"""

from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import latest_age, ratio, standardised_residuals, variance_by_step
from lossml_udfs.review.pattern import Pattern


@dataclass(frozen=True)
class _Side:
    """Paid or reported, by step, as it depends on the other."""

    factors: Floats
    usual: Floats  # the other's amount for each unit of this one's
    pull: Floats  # on the factor, of each unit by which an origin differs from the usual

    def grown(self, own: Floats, other: Floats, step: int) -> Floats:
        surplus = other - self.usual[..., step, None] * own
        return self.factors[..., step, None] * own + self.pull[..., step, None] * surplus


def munich(
    paid: Floats, reported: Floats, paid_pattern: Pattern, reported_pattern: Pattern
) -> tuple[Floats, Floats]:
    """The paid and the reported ultimate of each origin. Each keeps its own pattern's tail."""
    paid_side = _side(paid, reported, paid_pattern)
    reported_side = _side(reported, paid, reported_pattern)
    paid_age = latest_age(paid)
    reported_age = latest_age(reported)
    paid_now = paid[..., 0]
    reported_now = reported[..., 0]
    for step in range(paid.shape[-1] - 1):
        paid_next = paid_side.grown(paid_now, reported_now, step)
        reported_next = reported_side.grown(reported_now, paid_now, step)
        paid_now = np.where(step < paid_age, paid[..., step + 1], paid_next)
        reported_now = np.where(step < reported_age, reported[..., step + 1], reported_next)
    return paid_now * paid_pattern.tail[..., None], reported_now * reported_pattern.tail[..., None]


def _side(own: Floats, other: Floats, pattern: Pattern) -> _Side:
    both = (own > 0) & ~np.isnan(other)
    usual = ratio(np.where(both, other, 0).sum(axis=-2), np.where(both, own, 0).sum(axis=-2))
    distance = (ratio(other, own) - usual[..., None, :]) * np.sqrt(np.abs(own))
    spread = np.sqrt(variance_by_step(distance**2, both))[..., :-1]
    # Once every claim is closed the two are equal, and only rounding is left to divide by.
    spread = np.where(spread > 1e-9 * np.sqrt(np.abs(pattern.links.volume)), spread, np.nan)

    level_residuals = ratio(distance[..., :-1], spread[..., None, :])
    link_residuals = standardised_residuals(own, pattern.links)
    pairs = pattern.links.used & ~np.isnan(level_residuals + link_residuals)
    together = np.where(pairs, level_residuals * link_residuals, 0).sum(axis=(-2, -1))
    slope = ratio(together, np.where(pairs, level_residuals**2, 0).sum(axis=(-2, -1)))

    variance = pattern.links.variance
    if pattern.links.simple:  # put it on the scale of the spread, which is weighted by volume
        amounts = np.where(pattern.links.used, own[..., :-1], 0).sum(axis=-2)
        variance = variance * ratio(amounts, pattern.links.volume)
    pull = slope[..., None] * ratio(np.sqrt(variance), spread)
    return _Side(pattern.factors, np.nan_to_num(usual), np.nan_to_num(pull))
