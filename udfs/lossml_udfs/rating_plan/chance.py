"""Whether a table has any signal that the other tables lack.

Cross-validation sets how hard a table is penalised, but it keeps too many tables of pure noise.
"""

import numpy as np
from scipy.special import chdtrc

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.quadratics import Quadratic

_FEW_CLAIMS = 20  # a column with fewer is judged as if it had these, since its tail is not normal
_FOR_SPIKES = 0.2  # the share of the test's size that goes to the largest single column
_RIDGE = 0.1


def chance(loss: Quadratic, without: Floats, columns: slice, dispersion: float) -> float:
    """The p-value of a score test of these columns, at coefficients fitted `without` them."""
    others = np.union1d(np.flatnonzero(without), [0])
    others = others[(others < columns.start) | (others >= columns.stop)]
    gram = loss.gram[np.ix_(others, others)] + _RIDGE * dispersion * np.eye(len(others))
    crossed = loss.gram[others, columns]
    explained = np.linalg.solve(gram, crossed).T
    pull = (loss.target - loss.gram @ without) / dispersion
    scores = pull[columns] - explained @ pull[others]
    variance = (loss.gram[columns, columns] - explained @ crossed) / dispersion
    largest = (scores**2 / variance.diagonal().clip(_FEW_CLAIMS)).max()
    spike = len(scores) * chdtrc(1, largest)
    return min(_chance_of_squares(scores, variance) / (1 - _FOR_SPIKES), spike / _FOR_SPIKES)


def _chance_of_squares(scores: Floats, variance: Floats) -> float:
    """Their sum is taken as a chi-square with the same first three moments."""
    squared = variance @ variance
    first, second, third = variance.trace(), squared.trace(), (squared * variance).sum()
    if first < 1 or third <= 0:
        return 1.0
    freedom = second**3 / third**2
    return float(chdtrc(freedom, max((scores @ scores - first) * second / third + freedom, 0)))
