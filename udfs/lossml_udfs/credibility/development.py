"""A triangle's future link ratios, as a Bayesian linear model of its past ones.

    growth = step's growth + its drift × origin's time + origin's effect + calendar walk + noise

The noise is Mack's. The calendar walk stretches every ratio of a diagonal, as faster settlement or
inflation does. Its future changes have a mean of zero, so they widen a forecast and do not lift it.
"""

from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.credibility.normal import Normal, averaged
from lossml_udfs.credibility.peers import Peers, prior_growth
from lossml_udfs.credibility.ratios import Ratios
from lossml_udfs.review.links import ratio

# Prior deviations for yearly periods.
_WALKS = (0.05, 0.1, 0.2)  # a year's change, as a share of the log ratio; the data weighs them
_DRIFT = 0.12  # a year, in deviations of the step's noise
_ORIGIN = 0.2  # in deviations of each ratio's noise
_REACH = 1.3  # how many of its standard errors the trends may move a total
_LEAST_FACTOR = 0.05


@dataclass(frozen=True)
class Development:
    """By origin and step. A past step has the factor 1, and no error."""

    factors: Floats
    design: Floats  # with a last axis: how each parameter moves the log of a factor
    covariance: Floats  # of the parameters
    noise: Floats  # the variance of the log of a factor
    pattern: Normal  # each step's growth, in the mean over past origins
    trend_left: float  # what the trends would add to the total, were they followed in full

    def log_growth(self) -> Normal:
        """Of each origin, from its latest amount to the last age."""
        design = self.design.sum(axis=1)
        covariance = design @ self.covariance @ design.T + np.diag(self.noise.sum(axis=1))
        return Normal(np.log(self.factors).sum(axis=1), covariance)


def develop(ratios: Ratios, peers: Peers | None, start: Floats) -> Development:
    """`start` is the amount that each origin grows from."""
    origins, steps = ratios.weights.shape
    deviations = ratios.deviations(start)
    design = _design(ratios, deviations)
    is_seen = ratios.weights > 0
    seen = design[is_seen] / deviations[is_seen, None]
    growth = prior_growth(ratios, peers)
    prior_mean = np.pad(growth.mean, (0, design.shape[2] - steps))
    pull = seen.T @ (ratios.growth[is_seen] / deviations[is_seen] - seen @ prior_mean)
    information = seen.T @ seen
    information[:steps, :steps] += np.linalg.inv(growth.covariance)
    changes = origins + steps - 2

    def posterior(walk: float) -> tuple[Normal, float]:
        variances = np.append(np.ones(steps + origins), np.full(changes, walk**2 * ratios.years))
        precision = information + np.diag(np.pad(1 / variances, (steps, 0)))
        covariance = np.linalg.inv(precision)
        shift = covariance @ pull
        evidence = pull @ shift - np.linalg.slogdet(precision)[1] - np.log(variances).sum()
        return Normal(prior_mean + shift, covariance), evidence / 2

    belief = averaged([posterior(walk) for walk in _WALKS])
    is_future = ratios.triangle.future[:, 1:]
    belief, trend_left = _tempered(belief, design, ratios, start)
    factors = np.where(is_future, 1 + design @ belief.mean, 1).clip(_LEAST_FACTOR)
    # An origin that has paid far less than expected may catch up at once, or may stay as low.
    doubt = ratio(start - ratios.latest, start, otherwise=0.0) * (1 - 1 / factors.prod(axis=1)) / 2
    is_next = np.arange(steps) == ratios.triangle.latest[:, None]
    return Development(
        factors,
        design * (is_future / factors)[..., None],
        belief.covariance,
        is_future * (deviations / factors) ** 2 + is_next * doubt[:, None] ** 2,
        Normal(belief.mean[:steps], belief.covariance[:steps, :steps]),
        trend_left,
    )


def _tempered(
    belief: Normal, design: Floats, ratios: Ratios, start: Floats
) -> tuple[Normal, float]:
    """Follow the triangle's trends only as far as its own noise could move the total.

    A trend that would move it further is as likely to turn as to last, so the rest of it widens
    the forecast instead.
    """
    steps = design.shape[1]
    is_future = ratios.triangle.future[:, 1:]
    factors = np.where(is_future, 1 + belief.mean[:steps], 1).clip(_LEAST_FACTOR)
    effect = is_future * (start.clip(0) * factors.prod(axis=1))[:, None] / factors
    trends = np.append(np.zeros(steps), belief.mean[steps:])
    moved = (effect * (design @ trends)).sum()
    noise = ((effect * ratios.deviations(start)) ** 2).sum()
    noise += effect.sum(axis=0) ** 2 @ np.diag(belief.covariance)[:steps]
    share = 1 - 1 / np.sqrt(1 + moved**2 / (_REACH**2 * noise or 1))
    left = share * trends
    return Normal(belief.mean - left, belief.covariance + np.outer(left, left)), share * moved


def _design(ratios: Ratios, deviations: Floats) -> Floats:
    """By origin, step and parameter: steps, their drifts, origins, and the walk's changes.

    Noise averages out over many short periods and these effects do not, so they are scaled to have
    the same size over a year at any grain.
    """
    origins, steps = deviations.shape
    origin, step = np.indices(deviations.shape)
    years = ratios.years
    factor = (1 + ratios.mean_growth).clip(_LEAST_FACTOR)
    of_step = np.eye(steps)[step]
    has_changed = np.greater.outer(origin + step, np.arange(origins + steps - 2))
    effects = np.concatenate(
        [
            of_step * (_DRIFT * years * ratios.usual_noise * origin * years)[..., None],
            np.eye(origins)[origin] * (_ORIGIN * np.sqrt(years) * deviations)[..., None],
            has_changed * (factor * np.log(factor))[:, None],
        ],
        axis=2,
    )
    # Measured from their mean over the past, so that a step's own growth is the chain ladder's.
    shares = ratios.weights / ratios.weights.sum(axis=0).clip(1e-300)
    effects -= np.einsum("os,osp->sp", shares, effects)
    return np.concatenate([of_step, effects], axis=2)
