"""The frequency and severity that each leaf is rated at."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np
import scipy

from lossml_udfs.arrays import Floats
from lossml_udfs.risk_tree.experience import Experience
from lossml_udfs.risk_tree.regions import Range, Region, regions
from lossml_udfs.risk_tree.tree import Node


def calibrate(
    root: Node, leaves: Experience, *, shrink: bool, monotone: Mapping[int, int]
) -> tuple[Floats, Floats]:
    """Frequency and severity by leaf. One with no claims takes its parent's, and is never free."""
    nodes = {
        node: Experience(sums, leaves.centre) for node, sums in root.totals(leaves.sums).items()
    }
    splits = [node for node in root.walk() if node.children]
    between = _variance_between(splits, nodes) if shrink and splits else None
    rates = {root: _observed(nodes[root])}
    for parent in splits:
        for child in parent.children:
            own = _observed(nodes[child])
            if between is not None:
                credibility = between / (between + _noise(nodes[child], nodes[parent]))
                own = credibility * own + (1 - credibility) * rates[parent]
            rates[child] = np.where(own > 0, own, rates[parent])
    frequency, severity = np.array([rates[leaf] for leaf in root.leaves()]).T
    if shrink:
        frequency, severity = _rebalanced(frequency, severity, leaves)
    if monotone:
        pure_premium = _monotone(
            frequency * severity, leaves.exposure, list(regions(root)), monotone
        )
        frequency = pure_premium / severity
    return frequency, severity


def _observed(node: Experience) -> Floats:
    return np.array([node.frequency, node.severity])


def _noise(child: Experience, parent: Experience) -> Floats:
    """The sampling variance of a child's frequency and severity, relative to its parent's."""
    spread = np.fmax(parent.severity_variance / parent.severity**2, 1e-12)
    size = np.array([child.exposure * parent.frequency, child.settled])
    return np.array([1.0, spread]) / np.fmax(size, 1e-12)


def _variance_between(splits: list[Node], nodes: Mapping[Node, Experience]) -> Floats:
    """Bühlmann's variance of the hypothetical means: how far siblings differ beyond their noise."""
    excess = []
    for split in splits:
        parent, (left, right) = nodes[split], (nodes[child] for child in split.children)
        if left.settled > 0 and right.settled > 0:
            gap = (_observed(left) - _observed(right)) / _observed(parent)
            excess.append((gap**2 - _noise(left, parent) - _noise(right, parent)) / 2)
    return np.fmax(np.mean(excess, axis=0), 0) if excess else np.zeros(2)


def _rebalanced(frequency: Floats, severity: Floats, leaves: Experience) -> tuple[Floats, Floats]:
    """Scale so that the book's expected claims and losses are still those observed."""
    frequency = frequency * leaves.claims.sum() / (frequency @ leaves.exposure)
    losses = leaves.claims @ np.where(leaves.settled > 0, leaves.severity, severity)
    return frequency, severity * losses / (frequency * severity @ leaves.exposure)


def _monotone(
    pure_premium: Floats, exposure: Floats, leaves: list[Region], monotone: Mapping[int, int]
) -> Floats:
    """The nearest pure premiums, by exposure, that obey the constraints. The total is unchanged."""
    pairs = [
        (a, b) if direction > 0 else (b, a)
        for feature, direction in monotone.items()
        for a, b in permutations(range(len(leaves)), 2)
        if _lies_below(leaves[a], leaves[b], feature)
    ]
    if all(pure_premium[low] <= pure_premium[high] for low, high in pairs):
        return pure_premium
    excess = np.zeros((len(pairs), len(leaves)))
    for row, pair in zip(excess, pairs, strict=True):
        row[list(pair)] = 1, -1
    # Isotonic regression on a partial order, through its dual: non-negative least squares.
    root_weight = np.sqrt(np.maximum(exposure / exposure.sum(), 1e-9))
    push = scipy.optimize.nnls(
        (excess / root_weight).T, pure_premium * root_weight, maxiter=50 * len(pairs)
    )[0]
    fitted = pure_premium - excess.T @ push / root_weight**2
    while broken := [(low, high) for low, high in pairs if fitted[low] > fitted[high]]:
        for low, high in broken:  # by rounding only
            fitted[high] = max(fitted[low], fitted[high])
    return fitted


def _lies_below(a: Region, b: Region, feature: int) -> bool:
    """Whether raising this feature alone can move a risk from leaf a to leaf b."""
    here, there = a.get(feature), b.get(feature)
    if not (isinstance(here, Range) and isinstance(there, Range)):
        return False
    others_meet = all(a[f].meets(b[f]) for f in a.keys() & b.keys() - {feature})  # type: ignore[arg-type]
    return here.has_values and there.has_values and here.high <= there.low and others_meet
