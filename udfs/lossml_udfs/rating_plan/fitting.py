"""Fit a plan's parts by Newton's method, with one pass over the book for each step.

1. A pass gives each fold's loss as a quadratic in the coefficients (`quadratics`).
2. The driver minimises the penalised quadratic (`lasso`), and passes again until it stays put.
3. There the folds' quadratics stand for the data, so that cross-validation is free (`tuning`).
4. One pass shows what is left by each pair of features (`pairs`). The best pairs join the fit.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.blocks import Block, Book, Layer
from lossml_udfs.rating_plan.experience import Experience
from lossml_udfs.rating_plan.pairs import best_pairs, residual_tables
from lossml_udfs.rating_plan.quadratics import Expansion, Quadratic, column_spans
from lossml_udfs.rating_plan.responses import Response
from lossml_udfs.rating_plan.terms import INTERCEPT, Term
from lossml_udfs.rating_plan.tuning import DROPPED, FREE, Choice, Choices, Lasso, Tuner

_MOST_PASSES = 40
_LONGEST_STEP = 1.5  # in any log factor
# The root mean square of a last step in the log rate. What it leaves is about its square.
ROUGHLY, CLOSELY = 0.08, 0.02
_PRIOR_CELLS = 2


@dataclass
class Part:
    """Frequency, severity or pure premium, as it is being fitted.

    `dispersion` and `first_strength` are guesses until it is tuned. `offsets` are the log factors
    that the penalty pulls toward.
    """

    response: Response
    mean: float
    dispersion: float
    first_strength: float
    offsets: Sequence[Layer] = ()
    terms: list[Term] = field(default_factory=lambda: [INTERCEPT])
    is_settled: bool = False

    def __post_init__(self) -> None:
        self.coefficients = np.log([self.mean])
        self.choices: Choices = (FREE,)
        self._fresh: list[int] = []
        self._folds: list[Floats] = []

    def add(self, terms: Sequence[Term]) -> None:
        """A dropped table of their features is tried again, since it may matter beside them."""
        features = {name for term in terms for name in term.features}
        self.terms += terms
        self.coefficients = np.pad(self.coefficients, (0, sum(term.width for term in terms)))
        choices = [*self.choices, *(DROPPED if term.is_penalised else FREE for term in terms)]
        for place, term in enumerate(self.terms):
            if choices[place] == DROPPED and features >= set(term.features):
                choices[place] = Choice(self.first_strength)
                self._fresh.append(place)
        self.choices = tuple(choices)

    def layers(self) -> list[Layer]:
        """Each term's log factors, the intercept first."""
        spans = column_spans(self.terms)
        # Row by row, so that merged cells have the very same factor.
        return [
            (term.grid, (term.basis * self.coefficients[span]).sum(axis=1))
            for term, span in zip(self.terms, spans, strict=True)
        ]

    def expansion(self) -> Expansion:
        return Expansion(self.response, self.coefficients[0], self.layers()[1:], self.offsets)

    def step(self, folds: list[Floats], reach: float, tolerance: float) -> Floats:
        """Move toward the least of the penalised loss, given each fold's sums. Return the move."""
        self._folds, self._expanded_at = folds, self.coefficients
        self._loss = loss = Quadratic.of(np.sum(folds, axis=0), self.terms, self.coefficients)
        move = self._solution() - self.coefficients
        spans = zip(self.terms, column_spans(self.terms), strict=True)
        longest = max(np.abs(term.basis @ move[span]).max() for term, span in spans)
        size = np.sqrt(max(move @ loss.gram @ move, 0) / loss.gram[0, 0])
        self.is_settled = bool(size < tolerance and longest < min(reach, 10 * tolerance))
        self.coefficients = self.coefficients + move * (reach / max(longest, reach))
        return move

    def tune(self, in_cells: bool) -> None:
        """Choose the strengths where the last pass was made."""
        loss = self._loss
        found = loss.squares / loss.gram[0, 0]
        if not in_cells:
            self.dispersion = max(found, self.dispersion / 100)
        elif self.response.name != "frequency":  # few cells may be left over to show it
            spare = max(loss.records - np.count_nonzero(self.coefficients), 0)
            guessed = _PRIOR_CELLS * self.dispersion
            self.dispersion = (found * loss.records + guessed) / (spare + _PRIOR_CELLS)
        folds = (
            [loss]
            if in_cells
            else [Quadratic.of(own, self.terms, self._expanded_at) for own in self._folds]
        )
        tuner = Tuner(self._lasso(), loss, folds, self.coefficients)
        self.choices, self._fresh = tuner.tune(self._fresh), []
        self.coefficients = self._solution()

    def covariance(self, freed: Collection[tuple[str, ...]]) -> Floats:
        """Of the coefficients, with each lasso read as a normal prior of the same variance.

        The dropped tables of the `freed` features are given no prior.
        """
        pairs = zip(self.terms, self.choices, strict=True)
        choices = tuple(FREE if term.features in freed else own for term, own in pairs)
        lasso = Lasso(self.terms, choices, self.dispersion)
        penalty, kept = lasso.penalty(self.coefficients), np.ix_(*[~lasso.is_dropped] * 2)
        prior = penalty.lasso**2 / (2 * self.dispersion) + penalty.ridge
        covariance = np.zeros_like(self._loss.gram)
        covariance[kept] = np.linalg.inv((self._loss.gram + np.diag(prior))[kept])
        return self.dispersion * covariance

    def _lasso(self) -> Lasso:
        return Lasso(self.terms, self.choices, self.dispersion)

    def _solution(self) -> Floats:
        return self._lasso().fit(self._loss, [self.coefficients] * 2)[1]


def settle(
    book: Book, parts: Sequence[Part], folds: Sequence[int], tolerance: float = CLOSELY
) -> None:
    """The parts share their passes."""
    moving = dict(enumerate(parts))
    reach = dict.fromkeys(moving, _LONGEST_STEP)
    last = {place: np.zeros_like(part.coefficients) for place, part in moving.items()}
    for _ in range(_MOST_PASSES):
        expansions = {place: part.expansion() for place, part in moving.items()}
        sums = book.total(partial(_expand, expansions=expansions), folds)
        for place, part in moving.items():
            own = [sums[key] for key in sorted(sums) if key[0] == place]
            move = part.step(own, reach[place], tolerance)
            if move @ last[place] < -last[place] @ last[place] / 2:  # it swings to and fro
                reach[place] /= 2
            last[place] = move
        if not (moving := {place: part for place, part in moving.items() if not part.is_settled}):
            return


def _expand(block: Block, expansions: dict[int, Expansion]) -> Iterator[tuple[Hashable, Floats]]:
    for place, expansion in expansions.items():
        yield (place, block.fold), expansion.sums(block)


def learn(
    experience: Experience,
    parts: Sequence[Part],
    pairable: Sequence[Term],
    interactions: int,
    tell: Callable[[str], None],
    beside: Sequence[Part] = (),
) -> None:
    """Tune and fit the parts on the learning folds, with two-way tables of the `pairable` terms.

    The parts `beside` them have no penalty to tune, and only share the passes.
    """
    tell("Fitting the one-way tables")
    _tune(experience, parts, beside)
    if not interactions or len(pairable) < 2:
        return
    tell("Looking for two-way tables")
    work = partial(residual_tables, expansions=[part.expansion() for part in parts], terms=pairable)
    tables = experience.book.total(work, experience.learning)
    dispersions = [part.dispersion for part in parts]
    if pairs := best_pairs(tables, pairable, dispersions, not experience.in_cells)[:interactions]:
        tell("Fitting the two-way tables")
        for part in parts:
            part.add(pairs)
        _tune(experience, parts)


def _tune(experience: Experience, parts: Sequence[Part], beside: Sequence[Part] = ()) -> None:
    settle(experience.book, [*parts, *beside], experience.learning, ROUGHLY)
    for part in parts:
        part.tune(experience.in_cells)
    settle(experience.book, [*parts, *beside], experience.learning)
