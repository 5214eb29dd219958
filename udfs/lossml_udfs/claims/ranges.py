"""How far the payments may fall from the reserves, and the claims that are still to be reported."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.claims.weights import Surprises
from lossml_udfs.review.links import ratio
from lossml_udfs.triangles.mack import chain_ladder
from lossml_udfs.triangles.triangle import Triangle


def with_total(values: Floats) -> Floats:
    return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)


@dataclass(frozen=True)
class Uncertainty:
    """`age` and `claims` are by origin, and `samples` by bootstrap sample and origin."""

    surprises: Surprises
    age: Ints
    claims: Floats
    samples: Floats
    widening: float

    def variance(self, reserve: Floats, growth: Floats | float = 1.0) -> Floats:
        """Of what is paid less `reserve`, each times `growth`: by origin and then in total.

        A claim's yearly misses are uncorrelated, so their variances add over the ages ahead. An
        origin counts as the number of past claims that would have held its reserve. Without
        samples, the error in the estimate is that of a mean of the past claims.
        """
        past = self.surprises
        usual = ratio(past.reserves, past.claims, otherwise=0.0)[self.age]
        like_past = np.where(usual > 0, ratio(np.abs(reserve), usual), self.claims)
        is_ahead = np.arange(len(past.claims)) >= self.age[:, None]
        share = is_ahead * ratio(like_past[:, None], past.claims, otherwise=0.0)
        growth = np.broadcast_to(growth, reserve.shape)
        process = with_total(growth**2 * (share @ past.squares))
        if len(self.samples) > 1:
            estimation = with_total(self.samples * growth).var(axis=0, ddof=1)
        else:
            estimation = past.squares @ with_total(share.T * growth) ** 2
        return self.widening * (process + estimation)


def five_to_ninety_five(mean: Floats, variance: Floats) -> Floats:
    """The 5% and 95% points: a gamma's, or a normal's where the mean is within one deviation of 0.

    A mean that small is the balance of payments and recoveries, and either may prevail.
    """
    levels, deviation = np.array([[0.05], [0.95]]), np.sqrt(variance)
    points = mean + deviation * ndtri(levels)
    skewed = (mean > deviation) & (deviation > 0)
    scale = variance[skewed] / mean[skewed]
    points[:, skewed] = scale * gammaincinv(mean[skewed] / scale, levels)
    return points


def unreported(by_delay: Floats, age: Ints) -> tuple[Floats, Floats]:
    """The chain ladder on amounts by origin and reporting delay: what is to come, and its variance.

    Both are by origin and then in total.
    """
    is_seen = np.arange(by_delay.shape[1]) <= age[:, None]
    ladder = chain_ladder(Triangle(np.where(is_seen, by_delay, np.nan), False))
    return ladder.reserve, ladder.error**2
