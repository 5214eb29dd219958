"""The shape of a reserve's distribution, given its mean and standard deviation.

It is Johnson's SU, exp(aZ) - w exp(-aZ) for a normal Z, moved and scaled. Like a lognormal it leans
to the right, and more so as the spread grows; unlike one it can have either sign.
"""

import numpy as np
from scipy.special import ndtri

from lossml_udfs.arrays import Floats
from lossml_udfs.triangles.quantiles import QUANTILES

_LEAST_BEND, _MOST_BEND = 0.65, 0.9
_LEFT_TAIL = 0.5


def outcomes(mean: Floats, deviation: Floats, scores: Floats) -> Floats:
    """By reserve and normal score: the quantile at that score."""
    mean, deviation = mean[:, None], deviation[:, None]
    spread = deviation / np.maximum(np.abs(mean), 1e-9 * deviation + 1e-300)
    bend = np.sqrt(np.log1p(spread**2)).clip(_LEAST_BEND, _MOST_BEND)
    growth = np.exp(bend**2)
    centre = (1 - _LEFT_TAIL) * np.sqrt(growth)
    variance = (1 + _LEFT_TAIL**2) * growth**2 - 2 * _LEFT_TAIL - centre**2
    bent = np.exp(bend * scores) - _LEFT_TAIL * np.exp(-bend * scores)
    return mean + deviation * (bent - centre) / np.sqrt(variance)


def columns(mean: Floats, deviation: Floats) -> dict[str, Floats]:
    """As a table of reserves has them."""
    quantiles = outcomes(mean, deviation, ndtri(list(QUANTILES.values())))
    return {"mean": mean, "sd": deviation} | dict(zip(QUANTILES, quantiles.T, strict=True))
