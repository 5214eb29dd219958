"""Roughly how far developed losses are out, where the book is not as the method takes it to be."""

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.review.links import ratio

_STANDARD_ERRORS = 3  # of many levels, some stand out by chance
_FEWEST_SETTLED = 30


def timing_bias(latest: Floats, ultimate: Floats, middle: Floats) -> Floats:
    """By origin, the share by which the chain ladder is too high. The newest origin is last.

    `middle` is the share of its year at which an origin's mean day of cover falls. Its factor is
    that of the older origins, whose claims were younger or older at the same stage. What is still
    to come is taken to fall exponentially with age.
    """
    weight = np.where(np.isnan(middle), 0, np.maximum(ultimate, 0))
    moments = weight * np.nan_to_num(middle)
    usual_middle = ratio(np.cumsum(moments) - moments, np.cumsum(weight) - weight)
    years_old = np.arange(len(middle), 0, -1)
    age_ratio = (years_old - middle) / (years_old - usual_middle)
    to_come = np.clip(1 - ratio(latest, ultimate, 1.0), -0.99, 0.99)
    to_come[latest <= 0] = 0  # no factor was applied
    really_to_come = np.sign(to_come) * np.abs(to_come) ** age_ratio
    return np.nan_to_num((1 - really_to_come) / (1 - to_come) - 1)


def flattening(level: Ints, relative: Floats, losses: Floats, averaged: Floats) -> float:
    """The share by which a feature's widest relativity is too small. All four are by claim.

    `relative` is a settled claim's amount over the mean, and NaN for an open one. Of its `losses`,
    a claim has the part `averaged` from the mean, and not from its level's own claims.
    """
    is_settled, levels = ~np.isnan(relative), level.max() + 1
    own, amounts = level[is_settled], relative[is_settled]
    count = np.bincount(own, minlength=levels)
    is_known = count >= _FEWEST_SETTLED
    if not is_known.any():
        return 0.0
    mean, square = (
        np.bincount(own, amounts**power, levels)[is_known] / count[is_known] for power in (1, 2)
    )
    error = np.sqrt(np.maximum(square - mean**2, amounts.var()) / count[is_known])
    sure_gap = np.sign(mean - 1) * np.maximum(np.abs(mean - 1) - _STANDARD_ERRORS * error, 0)
    total, blind = (np.bincount(level, part, levels)[is_known] for part in (losses, averaged))
    correction = 1 + sure_gap * ratio(blind, total, 0.0)
    return float(1 - correction.min() / correction.max())
