"""Find the two-way tables: where what the one-way tables leave has a corner beyond chance."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.blocks import Block
from lossml_udfs.rating_plan.quadratics import Expansion
from lossml_udfs.rating_plan.terms import Term, pair_term

_MOST_CORNERS = 8
_FURTHER_CORNER = 12.0  # the chi-square that one more must have, once a pair is beyond doubt
_SWEEPS = 12


class Corner(NamedTuple):
    """A column of each of two terms, and the chi-square of their product."""

    down: int
    across: int
    gain: float


def residual_tables(
    block: Block, expansions: Sequence[Expansion], terms: Sequence[Term]
) -> Iterator[tuple[Hashable, Floats]]:
    """For each part and pair of terms: scores, their squares and expected information, by cell."""
    for part, expansion in enumerate(expansions):
        used, _, score, information = expansion.of_records(block)
        values = [score, score**2, information - (expansion.response.power - 1) * score]
        cells = [term.grid.cells(used) for term in terms]
        for i, j in combinations(range(len(terms)), 2):
            shape = terms[i].grid.size, terms[j].grid.size
            both = cells[i] * shape[1] + cells[j]
            tables = [np.bincount(both, own, shape[0] * shape[1]) for own in values]
            yield (part, i, j), np.reshape(tables, (3, *shape))


def best_pairs(
    tables: dict[tuple[int, int, int], Floats],
    terms: Sequence[Term],
    dispersions: Sequence[float],
    trusts_squares: bool,
) -> list[Term]:
    """The best first. Summarised cells have too few squares to say how the claims vary."""
    # About the largest chi-square that this many corners of pure noise give.
    by_chance = 2 * np.log(1 + sum(terms[i].width * terms[j].width for _, i, j in tables)) + 4
    found: dict[tuple[int, int], list[Corner]] = {}
    for (part, i, j), (score, squares, information) in sorted(tables.items()):
        sums = score, squares * trusts_squares, information
        corners = _corners(sums, terms[i].basis, terms[j].basis, dispersions[part], by_chance)
        found.setdefault((i, j), []).extend(corners)
    ranked = sorted(found, key=lambda pair: -sum(corner.gain for corner in found[pair]))
    pairs = [
        pair_term(
            terms[i], terms[j], [np.unique(own) for own in list(zip(*found[i, j], strict=True))[:2]]
        )
        for i, j in ranked
        if found[i, j]
    ]
    return [pair for pair in pairs if pair.width]  # two monotone features may leave no column


def _corners(
    sums: Sequence[Floats], down: Floats, across: Floats, dispersion: float, by_chance: float
) -> Iterator[Corner]:
    """Matching pursuit: take the best corner, remove what it explains, and look again."""
    score, squares, information = sums
    weights, spreads = (_quarters(own, down, across) for own in (information, squares))
    is_whole = (weights > 1e-9 * information.sum()).all(axis=0)
    weights = np.where(is_whole, weights, 1.0)
    # A few large claims must not pass for a pattern, so a quarter's variance is at least its own.
    variance = (np.maximum(spreads, dispersion * weights) / weights**2).sum(axis=0)
    scale = is_whole * (1 / weights).sum(axis=0) ** 2 / variance
    left, needed = _without_margins(score, information), by_chance
    for _ in range(_MOST_CORNERS):
        gains = (down.T @ left @ across) ** 2 * scale
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        if gains[i, j] < needed:
            return
        yield Corner(int(i), int(j), gains[i, j])
        corner = np.outer(down[:, i], across[:, j])
        effect = _without_margins(corner * information, information)
        left = left - effect * (corner * left).sum() / (corner * effect).sum()
        needed = _FURTHER_CORNER


def _quarters(table: Floats, down: Floats, across: Floats) -> Floats:
    """The four sums that each two columns part the table into."""
    return np.array([a.T @ table @ b for a in (down, 1 - down) for b in (across, 1 - across)])


def _without_margins(score: Floats, information: Floats) -> Floats:
    """The scores that would be left if both one-way tables were free."""
    for axis in (0, 1) * _SWEEPS:
        weight = information.sum(axis, keepdims=True)
        score = score - information * score.sum(axis, keepdims=True) / np.where(weight, weight, 1)
    return score
