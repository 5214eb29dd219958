"""Whether a table has any signal that the other tables lack.

Cross-validation sets how hard a table is penalised, but it keeps too many tables of pure noise.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.quadratics import Quadratic

_FEW_CLAIMS = 20  # a column with fewer is judged as if it had these, since its tail is not normal
_FOR_SPIKES = 0.2  # the share of the test's size that goes to the largest single column
_RIDGE = 0.1


def signal(loss: Quadratic, without: Floats, columns: slice, dispersion: float) -> float:
    """A score test of these columns, as a normal deviate, at a fit `without` them."""
    others = np.union1d(np.flatnonzero(without), [0])
    others = others[(others < columns.start) | (others >= columns.stop)]
    gram = loss.gram[np.ix_(others, others)] + _RIDGE * dispersion * np.eye(len(others))
    crossed = loss.gram[others, columns]
    explained = np.linalg.solve(gram, crossed).T
    pull = (loss.target - loss.gram @ without) / dispersion
    scores = pull[columns] - explained @ pull[others]
    variance = (loss.gram[columns, columns] - explained @ crossed) / dispersion
    largest = (scores**2 / variance.diagonal().clip(_FEW_CLAIMS)).max()
    # In logs, since the chances of a large book are too small to hold.
    spike = log_ndtr(-np.sqrt(largest)) + np.log(2 * len(scores) / _FOR_SPIKES)
    spread = log_ndtr(-_deviate_of_squares(scores, variance)) - np.log1p(-_FOR_SPIKES)
    return float(-ndtri_exp(min(spike, spread, 0)))


def _deviate_of_squares(scores: Floats, variance: Floats) -> float:
    """A chi-square with their sum's first three moments, made normal by its cube root."""
    squared = variance @ variance
    first, second, third = variance.trace(), squared.trace(), (squared * variance).sum()
    if first < 1 or third <= 0:
        return -np.inf
    freedom = second**3 / third**2
    ratio, spread = 1 + (scores @ scores - first) * third / second**2, 2 / (9 * freedom)
    return float((np.cbrt(ratio) - 1 + spread) / np.sqrt(spread))
