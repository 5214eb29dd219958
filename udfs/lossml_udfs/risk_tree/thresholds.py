"""Move a split from the edge of a coarse bin to the best distinct value."""

import numpy as np

from lossml_udfs.arrays import Ints
from lossml_udfs.risk_tree.chaid import TIE, Division, Problem
from lossml_udfs.risk_tree.experience import Experience
from lossml_udfs.risk_tree.families import Family


def coarse_bins(problem: Problem, most: int) -> Ints:
    """For each fine bin, one of at most `most` with equal exposure in the node. Missing is last."""
    values = problem.bins[:-1]
    filled = (values.exposure > 0) | (values.claims > 0)
    if filled.sum() <= most:
        bands = np.maximum(np.cumsum(filled) - 1, 0)
    else:  # whole-number weights add up alike in any order
        weight = (np.rint(values.exposure * 1e6) + 1) * filled
        bands = np.minimum((np.cumsum(weight) - weight) * most // weight.sum(), most - 1)
    return np.append(bands, most).astype(int)


def coarsened(problem: Problem, bands: Ints) -> Problem:
    sums = np.zeros((bands[-1] + 1, problem.bins.sums.shape[-1]))
    np.add.at(sums, bands, problem.bins.sums)
    return Problem(Experience(sums, problem.bins.centre), ordered=True)


def sharpened(
    problem: Problem, bands: Ints, coarse: Division, family: Family, max_fse: float
) -> Division:
    """The best credible cut between two values, with missing ones on the side that they took."""
    bins = problem.bins
    filled = (bins.exposure > 0) | (bins.claims > 0)
    division = Division(coarse.left[bands] & filled, coarse.right[bands] & filled, coarse.gain)
    if not division.right[:-1].any():
        return division
    cuts = np.flatnonzero(filled[:-1])[:-1]
    below = bins.sums[:-1].cumsum(axis=0)[cuts] + bins.sums[-1] * coarse.left[-1]
    left, right = (Experience(s, bins.centre) for s in (below, bins.sums.sum(axis=0) - below))
    gains = family.score(bins.total()) - family.score(left) - family.score(right)
    gains = np.where((left.fse <= max_fse) & (right.fse <= max_fse), gains, -np.inf)
    if not gains.max() > coarse.gain + TIE:
        return division
    best = np.argmax(gains >= gains.max() - TIE)
    goes_left = np.append(np.arange(len(filled) - 1) <= cuts[best], coarse.left[-1])
    return Division(goes_left & filled, ~goes_left & filled, float(gains[best]))
