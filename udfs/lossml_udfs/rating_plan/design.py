"""From the actuary's hand to the terms that are fitted, and the offsets that they start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.rating_plan.axes import Bands
from lossml_udfs.rating_plan.blocks import Grid, Layer
from lossml_udfs.rating_plan.experience import Experience
from lossml_udfs.rating_plan.plan import FactorTable
from lossml_udfs.rating_plan.terms import Term, level_term, number_term
from lossml_udfs.rating_plan.territories import bumps, districts

MOST_OWN_LEVELS = 600
_TERRITORY_HALVINGS = 9  # more territories than that are joined into 512 districts
_FEW_LEVELS = 30
_TYPICAL = (0.3, 0.7)  # of the exposure, in order of frequency


@dataclass(frozen=True)
class Hand:
    """`edges` has those at which each number may step, and `banded` those whose edges were given.

    `places` has the coordinates of each code of a territory. `directions` are 1 or -1.
    """

    features: Sequence[str]
    edges: Mapping[str, tuple[float, ...]]
    banded: Sequence[str] = ()
    bases: Mapping[str, float | str] = field(default_factory=dict)
    directions: Mapping[str, int] = field(default_factory=dict)
    controls: Sequence[str] = ()
    places: Mapping[str, Floats] = field(default_factory=dict)
    fixed: Sequence[FactorTable] = ()
    current: Sequence[FactorTable] = ()


class Design:
    """`cells` has each feature's cell for each code, and `bases` the code of its base."""

    def __init__(self, experience: Experience, hand: Hand) -> None:
        self.hand, self.axes, self.experience = hand, experience.axes, experience
        self.bases = {name: self._base(name) for name in [*hand.features, *hand.controls]}
        self.cells = {name: self._cells(name) for name in self.bases}
        self._own = {name: self._term(name, cells) for name, cells in self.cells.items()}

    def terms(self, response: str) -> list[Term]:
        terms = [self._with_slack(term, response) for term in self._own.values()]
        return [*terms, *(own for name in self.hand.places if (own := self._surface(name)).width)]

    def pairable(self) -> list[Term]:
        """A column for all levels but the base lets the base stand out too."""
        terms = []
        for name in (name for name in self.hand.features if name not in self.hand.places):
            term = self._own[name]
            if name not in self.hand.edges and 3 < term.width <= _FEW_LEVELS:
                basis = np.column_stack([term.basis, term.basis[:, :-1].sum(axis=1)])
                term = Term(term.grid, basis, np.zeros(basis.shape[1]))
            terms.append(term)
        return terms

    def glm_terms(self) -> list[Term]:
        """A common GLM: numbers in ten bands, and a penalty only on many levels."""
        terms = []
        for name, cells in self.cells.items():
            if name in self.hand.edges and name not in self.hand.banded:
                ends = self.experience.tenths(name)
                cells = np.append(np.searchsorted(ends, range(len(cells) - 1)), len(ends) + 1)
            term = self._term(name, cells)
            has_many = name not in self.hand.edges and term.width > _FEW_LEVELS
            terms.append(replace(term, signs=np.zeros(term.width), is_penalised=has_many))
        return terms

    def fixed(self, response: str) -> list[Layer]:
        return [table.layer(self.axes, response) for table in self.hand.fixed]

    def current(self, response: str) -> list[Layer]:
        """The current plan, averaged within any given bands and restated to any given base."""
        layers = []
        for table in self.hand.current:
            grid, flat = table.layer(self.axes, response)
            values, maps = flat.reshape(grid.shape), dict(grid.maps)
            for place, name in enumerate(table.features):
                if name in self.hand.banded:
                    shares = self.experience.shares(name, self.cells[name], maps[name])
                    values = np.moveaxis(np.tensordot(shares, values, (1, place)), 0, place)
                    maps[name] = self.cells[name]
                if table.features == (name,) and name in self.hand.bases:
                    values = values - values[maps[name][self.bases[name]]]
            layers.append((Grid(maps, values.shape), values.ravel()))
        return layers

    def _base(self, name: str) -> int:
        """A number's median, or a large level of typical frequency, since thin ones go to it."""
        axis = self.axes[name]
        if name in self.hand.bases:
            return int(axis.rows(pd.Series([self.hand.bases[name]]))[0])
        exposure, claims = self.experience.margins(name, self.experience.learning)[:, :-1]
        for table in self.hand.current:
            if table.features == (name,):
                at_one = (
                    exposure
                    * (table.layer(self.axes, "pure_premium")[1] == 0)[
                        table.grid(self.axes).maps[name][:-1]
                    ]
                )
                exposure = at_one if at_one.any() else exposure
        if isinstance(axis, Bands):
            return int(np.searchsorted(exposure.cumsum(), exposure.sum() / 2))
        order = np.argsort(claims / exposure.clip(1e-9), kind="stable")
        below, (low, high) = exposure[order].cumsum(), np.multiply(_TYPICAL, exposure.sum())
        typical = order[(below >= low) & (below - exposure[order] <= high)]
        return int(typical[exposure[typical].argmax()])

    def _cells(self, name: str) -> Ints:
        axis, weights = self.axes[name], self.experience.weights(name)[:-2]
        if name in self.hand.edges:
            return Bands(name, self.hand.edges[name]).rows(axis.examples()).astype(int)
        if len(weights) <= MOST_OWN_LEVELS:
            return np.arange(len(axis))
        if name in self.hand.places:
            known = np.flatnonzero(np.isfinite(self.hand.places[name]).all(axis=1))
            found = districts(self.hand.places[name][known], weights[known], _TERRITORY_HALVINGS)
            groups = [known[own] for own in found]
        else:
            groups = list(np.argsort(-weights, kind="stable")[:MOST_OWN_LEVELS, None])
        cells = np.append(np.full(len(axis) - 1, len(groups)), len(groups) + 1)
        for cell, codes in enumerate(groups):
            cells[codes] = cell
        return cells

    def _term(self, name: str, cells: Ints) -> Term:
        if name in self.hand.edges:
            return number_term(name, cells, self.bases[name], self.hand.directions.get(name, 0))
        return replace(
            level_term(name, cells, self.bases[name]), is_penalised=name in self.hand.features
        )

    def _surface(self, name: str) -> Term:
        grid, cells = self._own[name].grid, self.cells[name]
        places = pd.DataFrame(self.hand.places[name]).groupby(cells).mean().to_numpy()
        heights = bumps(places, np.bincount(cells, self.experience.weights(name)))
        basis = np.nan_to_num(heights - np.nan_to_num(heights[cells[self.bases[name]]]))
        return Term(grid, basis, np.zeros(basis.shape[1]))

    def _with_slack(self, term: Term, response: str) -> Term:
        """A monotone table may undo the current plan's steps, and must undo its wrong ones."""
        (name,) = term.features
        for grid, values in self.current(response) if term.signs.any() else ():
            if tuple(grid.maps) == (name,):
                by_cell = self.experience.shares(name, self.cells[name], grid.maps[name]) @ values
                steps = self.hand.directions[name] * np.diff(by_cell[:-1])
                return replace(term, slack=np.append(steps, 0))
        return term
