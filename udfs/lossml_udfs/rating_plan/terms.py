"""The tables being fitted, each as columns whose coefficients the lasso may set to zero.

A number has a step at every edge, pointing away from its base, so a zero merges two neighbours.
A level has a column of its own, so a zero gives it the base's factor.
"""

from dataclasses import dataclass, field

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.rating_plan.blocks import WHOLE, Grid


@dataclass(frozen=True)
class Term:
    """`basis` has a row for each cell of the grid. `signs` is 1 or -1 for a monotone column.

    `slack` is how far a monotone column may go the wrong way, since an offset goes the right way.
    """

    grid: Grid
    basis: Floats
    signs: Floats
    slack: Floats | float = 0.0
    is_penalised: bool = field(default=True, kw_only=True)

    @property
    def features(self) -> tuple[str, ...]:
        return tuple(self.grid.maps)

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    def bounds(self) -> tuple[Floats, Floats]:
        lower = np.where(self.signs > 0, -self.slack, -np.inf)
        return lower, np.where(self.signs < 0, self.slack, np.inf)


INTERCEPT = Term(WHOLE, np.ones((1, 1)), np.zeros(1), is_penalised=False)


def number_term(feature: str, bands: Ints, base: int, direction: int = 0) -> Term:
    """`bands` has the band of each code, with missing last. `base` is a code."""
    rows, edges = np.arange(bands[-1] + 1)[:, None], np.arange(bands[-1] - 1)
    is_upward = edges >= bands[base]
    steps = np.where(is_upward, rows > edges, rows <= edges) & (rows < bands[-1])
    basis = np.hstack([steps, rows == bands[-1]]).astype(float)
    signs = np.append(np.where(is_upward, direction, -direction), 0)
    return Term(Grid({feature: bands}, (len(rows),)), basis, signs)


def level_term(feature: str, groups: Ints, base: int) -> Term:
    """`groups` has the cell of each code. Other levels, the last code but one, have no column."""
    size = groups.max() + 1
    basis = np.delete(np.eye(size), [groups[base], groups[-2]], axis=1)
    return Term(Grid({feature: groups}, (size,)), basis, np.zeros(basis.shape[1]))


def pair_term(first: Term, second: Term, columns: list[Ints]) -> Term:
    """The products of some `columns` of two one-way terms, on the coarsest grid that holds them."""
    maps: dict[str, Ints] = {}
    bases, signs = [], []
    for term, own in zip((first, second), columns, strict=True):
        rows, row_of_cell = np.unique(term.basis[:, own], axis=0, return_inverse=True)
        maps |= {name: row_of_cell.ravel()[cells] for name, cells in term.grid.maps.items()}
        bases.append(rows)
        signs.append(term.signs[own])
    down, across = (own.ravel() for own in np.meshgrid(*signs, indexing="ij"))
    agree = down * across >= 0
    grid = Grid(maps, (len(bases[0]), len(bases[1])))
    return Term(grid, np.kron(*bases)[:, agree], np.sign(down + across)[agree])
