"""How far to trust the levels of a feature, where some have too few losses to stand alone."""

import numpy as np

from lossml_udfs.arrays import Floats, Ints

THIN_LOSSES = 30  # that a level's share of the exposure would bring
_SPREADS = np.linspace(0.005, 2, 400)[:, None]  # of the levels' true relativities


def is_thin(shares: list[float] | None, losses: int) -> bool:
    seen = [share for share in shares or [] if share > 0]
    return len(seen) > 1 and min(seen) * losses < THIN_LOSSES


def credibility_constant(level: Ints, miss: Floats, information: Floats) -> float:
    """Bühlmann's k: the variance within levels over that between them. It is 0 if unknown.

    Each row has its score and information under a fit that leaves the feature out. The spread
    between levels is its posterior median, since the likeliest is often 0 where levels are few.
    """
    level = np.unique(level, return_inverse=True)[1]
    size = np.bincount(level, information)
    relativity = np.bincount(level, miss) / size
    freedom = information.sum() - np.sum(np.bincount(level, information**2) / size)
    scatter = np.sum((miss - relativity[level] * information) ** 2)
    if len(level) == len(size) or not scatter:
        return 0.0
    within = scatter / freedom

    precision = 1 / (_SPREADS**2 + within / size)
    total = precision.sum(axis=1)
    gaps = relativity - (precision @ relativity / total)[:, None]
    log_likelihood = (np.sum(np.log(precision) - precision * gaps**2, axis=1) - np.log(total)) / 2
    posterior = np.cumsum(np.exp(log_likelihood - log_likelihood.max()))
    return float(within / _SPREADS[np.searchsorted(posterior, posterior[-1] / 2), 0] ** 2)
