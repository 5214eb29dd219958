"""CHAID's bottom-up merging, carried on to a binary split under the credibility constraint.

Start with one group per bin and keep merging the pair that raises the score least. While any group
is not credible, the pair must include such a group. Many problems take each step together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Bools, Ints
from lossml_udfs.risk_tree.experience import Experience
from lossml_udfs.risk_tree.families import Family

# Scores this close are tied and the first wins, so rounding in the sums cannot change a tree.
TIE = 1e-6
_MOST_LEVELS = 128
_BANDS = 64
_PRIOR_CLAIMS = 5.0
_PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Problem:
    """One feature in one node. The last bin holds the missing values."""

    bins: Experience
    ordered: bool


@dataclass(frozen=True)
class Division:
    left: Bools  # by bin; a bin with no experience is on neither side
    right: Bools
    gain: float


def divide(problems: Sequence[Problem], family: Family, max_fse: float) -> list[Division | None]:
    """The binary split of each problem, or None where a side would not be credible."""
    starts = [_first_groups(problem) for problem in problems]
    sizes = np.array([start.max() + 1 for start in starts])
    widths = 16 * np.ceil(sizes / 16).astype(int)
    divisions: list[Division | None] = [None] * len(problems)
    for width in np.unique(widths[sizes > 1]):
        alike = np.flatnonzero((widths == width) & (sizes > 1))
        for batch in np.array_split(alike, 1 + len(alike) * width**2 // _PAIRS_AT_ONCE):
            merger = _Merger([problems[i] for i in batch], [starts[i] for i in batch], family)
            merger.merge_to_two(max_fse)
            for row, i in enumerate(batch):
                divisions[i] = merger.division(row, starts[i], max_fse)
    return divisions


def _first_groups(problem: Problem) -> Ints:
    """The group that each bin starts in, or -1 for an empty bin."""
    bins = problem.bins
    filled = np.flatnonzero((bins.exposure > 0) | (bins.claims > 0))
    start = np.full(len(bins.sums), -1)
    is_wide = not problem.ordered and len(filled) > _MOST_LEVELS
    start[filled] = _bands(bins[filled]) if is_wide else np.arange(len(filled))
    return start


def _bands(levels: Experience) -> Ints:
    """Bands of equal exposure in order of risk: merging pairs of thousands of levels is cubic."""
    node = levels.total()
    frequency = (levels.claims + _PRIOR_CLAIMS) / (levels.exposure * node.frequency + _PRIOR_CLAIMS)
    lean = np.nan_to_num(levels.mu_log - node.mu_log) * levels.settled
    risk = np.log(frequency) + lean / (levels.settled + _PRIOR_CLAIMS)
    order = np.argsort(risk.round(8), kind="stable")
    weight = np.rint(levels.exposure[order] * 1e6) + 1
    band = np.empty(len(order), int)
    band[order] = (np.cumsum(weight) - weight) * _BANDS // weight.sum()
    return np.unique(band, return_inverse=True)[1]


class _Merger:
    """Problems down the first axis, their groups along the second."""

    def __init__(self, problems: list[Problem], starts: list[Ints], family: Family) -> None:
        count, width = len(problems), max(start.max() + 1 for start in starts)
        sums = np.zeros((count, width, problems[0].bins.sums.shape[-1]))
        self.alive = np.zeros((count, width), bool)
        self.adjacent = np.zeros((count, width, width), bool)
        self.floating = np.zeros((count, width), bool)  # missing, while it is still on its own
        steps_apart = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
        for row, (problem, start) in enumerate(zip(problems, starts, strict=True)):
            np.add.at(sums[row], start[start >= 0], problem.bins.sums[start >= 0])
            self.alive[row, : start.max() + 1] = True
            self.adjacent[row] = steps_apart == 1 if problem.ordered else True
            if problem.ordered and start[-1] >= 0:
                self.floating[row, start[-1]] = True
                self.adjacent[row, start[-1]] = self.adjacent[row, :, start[-1]] = False
        self.family = family
        self.groups = Experience(sums, problems[0].bins.centre)
        self.whole = family.score(Experience(sums.sum(axis=1), self.groups.centre))
        self.score = family.score(self.groups)
        self.fse = self.groups.fse
        self.owner = np.tile(np.arange(width), (count, 1))
        self.cost = np.full((count, width, width), np.inf)
        self._price(*np.nonzero(np.triu(np.ones_like(self.adjacent), 1)))

    def merge_to_two(self, max_fse: float) -> None:
        while (rows := np.flatnonzero(self.alive.sum(axis=1) > 2)).size:
            weak = self.alive[rows] & ~(self.fse[rows] <= max_fse)
            due = weak | ~weak.any(axis=1, keepdims=True)
            cost = np.where(due[:, :, None] | due[:, None, :], self.cost[rows], np.inf)
            cost = cost.reshape(len(rows), -1)
            cheapest = np.argmax(cost <= cost.min(axis=1, keepdims=True) + TIE, axis=1)
            self._merge(rows, *np.divmod(cheapest, self.alive.shape[1]))

    def division(self, row: int, start: Ints, max_fse: float) -> Division | None:
        sides = np.flatnonzero(self.alive[row])
        if not np.all(self.fse[row, sides] <= max_fse):
            return None
        filled = start >= 0
        gain = self.whole[row] - self.score[row, sides].sum()
        if filled.sum() > start.max() + 1:
            # Sorting n levels of pure noise by their outcome and halving them gains n / pi.
            gain -= filled.sum() / np.pi
        left = filled & (self.owner[row, start] == sides[0])
        return Division(left, filled & ~left, float(gain))

    def _merge(self, rows: Ints, kept: Ints, gone: Ints) -> None:
        self.groups.sums[rows, kept] += self.groups.sums[rows, gone]
        merged = self.groups[rows, kept]
        self.score[rows, kept], self.fse[rows, kept] = self.family.score(merged), merged.fse
        self.alive[rows, gone] = False
        self.owner[rows] = np.where(
            self.owner[rows] == gone[:, None], kept[:, None], self.owner[rows]
        )
        neighbours = self.adjacent[rows, kept] | self.adjacent[rows, gone]
        self.adjacent[rows, kept] = self.adjacent[rows, :, kept] = neighbours
        for group in (kept, gone):
            self.cost[rows, group] = self.cost[rows, :, group] = np.inf
        place, other = np.nonzero(np.arange(self.alive.shape[1]) != kept[:, None])
        self._price(rows[place], np.minimum(kept[place], other), np.maximum(kept[place], other))

    def _price(self, rows: Ints, first: Ints, second: Ints) -> None:
        """Set the cost of merging those of these pairs that may merge."""
        allowed = self.adjacent[rows, first, second] | self.floating[rows, second]
        allowed &= self.alive[rows, first] & self.alive[rows, second]
        rows, first, second = rows[allowed], first[allowed], second[allowed]
        merged = self.family.score(self.groups[rows, first] + self.groups[rows, second])
        self.cost[rows, first, second] = merged - self.score[rows, first] - self.score[rows, second]
