"""The methods that lean on an expected loss. Every array is by origin."""

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import ratio

PRIOR_DECAY = 0.75  # in a prior, what a year counts for beside the year after it


def bornhuetter_ferguson(latest: Floats, developed: Floats, expected: Floats) -> Floats:
    """What is known, and the share of the expected ultimate that is still to come."""
    return latest + (1 - developed) * expected


def benktander(latest: Floats, developed: Floats, expected: Floats) -> Floats:
    """Bornhuetter-Ferguson again, with its own ultimate as the expected one."""
    first = bornhuetter_ferguson(latest, developed, expected)
    return bornhuetter_ferguson(latest, developed, first)


def cape_cod_ratios(
    latest: Floats,
    developed: Floats,
    exposure: Floats,
    years: Floats,
    trend: float = 0.0,
    decay: float = 1.0,
) -> Floats:
    """Each origin's expected loss ratio: all origins' losses over the exposure they have used up.

    `years` places the origins in time. Losses are brought to each origin's own level by `trend` a
    year, and an origin counts `decay` times as much for each year that it is further off (Gluck).
    """
    distance = years[:, None] - years
    return _pooled(latest, developed * exposure, decay ** np.abs(distance), (1 + trend) ** distance)


def prior_ratios(
    latest: Floats, developed: Floats, exposure: Floats, years: Floats, trend: float = 0.0
) -> Floats:
    """An expected loss ratio for each origin that owes nothing to its own losses.

    It is the Cape Cod ratio of the origins before it, of which the recent ones count most. The
    first origin has only its own.
    """
    distance = years[:, None] - years
    weights = np.where(distance > 0, PRIOR_DECAY ** np.abs(distance), 0)
    used_up = developed * exposure
    earlier = _pooled(latest, used_up, weights, (1 + trend) ** distance)
    return np.where(np.isnan(earlier), ratio(latest, used_up), earlier)


def _pooled(latest: Floats, used_up: Floats, weights: Floats, levels: Floats) -> Floats:
    """Row i of `weights` and of `levels` says how each origin enters the ratio of origin i."""
    known = ~np.isnan(latest + used_up)
    losses = np.where(known, latest, 0) @ (weights * levels).T
    return ratio(losses, np.where(known, used_up, 0) @ weights.T)
