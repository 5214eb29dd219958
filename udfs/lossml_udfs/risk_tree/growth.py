"""Grow a tree level by level, then prune it (sections 5 to 7).

For each level, one pass over the data sums the experience of every open node by feature and bin.
CHAID then merges each feature's bins into two credible sides, and a node takes the feature that
lowers the score most. A node with no such split is a leaf.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.risk_tree.bins import Bins, NumberBins
from lossml_udfs.risk_tree.chaid import TIE, Division, Problem, divide
from lossml_udfs.risk_tree.experience import Centre, Experience
from lossml_udfs.risk_tree.families import Family
from lossml_udfs.risk_tree.passes import Frontier
from lossml_udfs.risk_tree.thresholds import coarse_bins, coarsened, sharpened
from lossml_udfs.risk_tree.tree import Node

_CELLS_A_PASS = 2**20  # bounds memory where a feature has thousands of levels


class Grower:
    """`count` makes one pass over the training data. `monotone` is 1 or -1, by feature.

    With `coarse`, CHAID merges only so many bins of a number, and its cut is then sharpened.
    """

    def __init__(
        self,
        bins: Sequence[Bins],
        centre: Centre,
        family: Callable[[Experience], Family],
        count: Callable[[Frontier], Floats],
        monotone: Mapping[int, int],
        coarse: int | None = None,
    ) -> None:
        self.coarse = coarse
        self.bins, self.centre, self.count, self.monotone = bins, centre, count, monotone
        root = Node()
        self._whole_book = self._problems(root, [root])
        self.book = self._whole_book[0].bins.total()
        self.family = family(self.book)

    def grow(self, max_fse: float, max_depth: int) -> Node:
        root = Node()
        open_nodes = [root]
        at_once = max(1, _CELLS_A_PASS // sum(map(len, self.bins)))
        for _ in range(max_depth):
            level, open_nodes = open_nodes, []
            for first in range(0, len(level), at_once):
                nodes = level[first : first + at_once]
                problems = self._problems(root, nodes) if root.split else self._whole_book
                for node, best in zip(nodes, self._best(problems, max_fse), strict=True):
                    if best is not None:
                        open_nodes += self._split(node, *best, max_fse)
        return root

    def limit_needed(self, candidates: Sequence[float]) -> float | None:
        """The first of these limits on the FSE under which the whole book would split."""
        return next((fse for fse in candidates if self._best(self._whole_book, fse)[0]), None)

    def _problems(self, root: Node, nodes: list[Node]) -> list[Problem]:
        frontier = Frontier(root, nodes, self.bins)
        return [
            Problem(Experience(sums, self.centre), isinstance(bins, NumberBins))
            for node in self.count(frontier)
            for bins, sums in zip(self.bins, np.split(node, frontier.offsets[1:-1]), strict=True)
        ]

    def _best(
        self, problems: list[Problem], max_fse: float
    ) -> list[tuple[int, Problem, Division] | None]:
        """For each node, the feature that gains most."""
        divisions = self._divide(problems, max_fse)
        best: list[tuple[int, Problem, Division] | None] = []
        for first in range(0, len(problems), len(self.bins)):
            chosen, gain = None, 0.0
            for feature in range(len(self.bins)):
                problem, division = problems[first + feature], divisions[first + feature]
                if (
                    division
                    and division.gain > gain + TIE
                    and self._obeys(feature, problem, division)
                ):
                    chosen, gain = (feature, problem, division), division.gain
            best.append(chosen)
        return best

    def _divide(self, problems: list[Problem], max_fse: float) -> list[Division | None]:
        ordered = [i for i, problem in enumerate(problems) if problem.ordered]
        bands = {i: coarse_bins(problems[i], self.coarse) for i in ordered} if self.coarse else {}
        merged = [coarsened(p, bands[i]) if i in bands else p for i, p in enumerate(problems)]
        divisions = divide(merged, self.family, max_fse)
        for i, own in bands.items():
            if found := divisions[i]:
                divisions[i] = sharpened(problems[i], own, found, self.family, max_fse)
        return divisions

    def _obeys(self, feature: int, problem: Problem, division: Division) -> bool:
        if feature not in self.monotone or not division.right[:-1].any():
            return True
        left, right = _sides(problem, division).pure_premium
        return bool(self.monotone[feature] * (right - left) >= 0)

    def _split(
        self, node: Node, feature: int, problem: Problem, division: Division, max_fse: float
    ) -> list[Node]:
        """Split the node, and return the children that are large enough to split again."""
        bins = self.bins[feature]
        left, right = _sides(problem, division).exposure
        node.split = bins.split(feature, division.left, division.right, left > right * (1 + 1e-9))
        node.children = (Node(), Node())
        goes_left = bins.goes_left(node.split)
        claims = _sides(problem, Division(goes_left, ~goes_left, division.gain)).claims
        return [
            child for child, n in zip(node.children, claims, strict=True) if n * max_fse**2 >= 2
        ]


def _sides(problem: Problem, division: Division) -> Experience:
    sums = [problem.bins.sums[side].sum(axis=0) for side in (division.left, division.right)]
    return Experience(np.array(sums), problem.bins.centre)


def prune(
    root: Node, train: Experience, validation: Experience, family: Family, min_evidence: float = 0.0
) -> None:
    """Reduced-error pruning: keep the subtree with the lowest score on the validation data.

    A branch must also beat chance by `min_evidence` standard errors. One that fits pure noise, and
    gains G in training, is expected to lose G × r on r times as much data, with a variance of 2Gr.
    """
    fitted_on, held_out = root.totals(train.sums), root.totals(validation.sums)

    def lowest(node: Node) -> Floats:
        """The scores, on validation and on training data, of the best subtree."""
        own = Experience(fitted_on[node], train.centre)
        other = Experience(held_out[node], train.centre)
        as_leaf = np.array([family.score(other, own), family.score(own)])
        if not node.children:
            return as_leaf
        as_branch = np.add(*map(lowest, node.children))
        gain, trained = as_leaf - as_branch
        chance = max(trained, 0) * other.claims / own.claims
        if gain <= TIE or gain + chance < min_evidence * np.sqrt(2 * chance):
            node.make_leaf()
            return as_leaf
        return as_branch

    lowest(root)
