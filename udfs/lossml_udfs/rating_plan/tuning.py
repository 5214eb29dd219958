"""Choose each table's penalty from the folds' quadratics, with no further pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.chance import signal
from lossml_udfs.rating_plan.lasso import Penalty, solve
from lossml_udfs.rating_plan.quadratics import Quadratic, column_spans
from lossml_udfs.rating_plan.terms import Term

_LEAST_RIDGE = 0.1  # of a claim: it keeps a level with none finite
_SMOOTHING = 0.25  # a ridge of this times the strength squared
_LARGE_STEP = 0.1  # in a sharp table, a log factor of this size has its penalty halved
_STRIDE = 2**0.5
_LEAPS = np.array([4, 2, 1 / 2, 1 / 4])
_WEAKEST = 0.5
# Gains in held-out deviance, in units of the dispersion.
_WORTH_A_CHANGE, _WORTH_SHARPNESS, _OVERFITTED = 2.0, 1.0, 3.0
# The share of the kept tables that may be noise, and the claims at which it has halved.
_MOST_FALSE, _LEAST_FALSE, _SMALL_BOOK = 0.3, 0.005, 2500
_FACTOR_PRICE, _LARGE_BOOK = 0.5, 10_000  # in deviance, and the claims from which it is in full
_FALSE_ALARM = 0.005  # the chance that a book with no signal gets a table


class Choice(NamedTuple):
    """A table's penalty. `strength` is the surplus of claims that it takes to move a factor.

    A smooth table also has a ridge, which spreads a slope over many small steps. A sharp one has
    its large steps let off, so that they are not smeared.
    """

    strength: float
    is_sharp: bool = False


FREE, DROPPED = Choice(0.0), Choice(np.inf)
Choices = tuple[Choice, ...]


@dataclass(frozen=True)
class Lasso:
    terms: Sequence[Term]
    choices: Choices
    dispersion: float

    def by_column(self, values: Sequence[float]) -> Floats:
        return np.repeat(values, [term.width for term in self.terms])

    @property
    def is_dropped(self) -> Floats:
        return self.by_column([choice == DROPPED for choice in self.choices])

    def penalty(self, first: Floats | float = 0.0) -> Penalty:
        """`first` are the coefficients of a first fit, by which a sharp table's steps are eased."""
        bounds = zip(*(term.bounds() for term in self.terms), strict=True)
        lower, upper = map(np.concatenate, bounds)
        is_dropped, least = self.is_dropped, np.clip(0, lower, upper)
        is_sharp = self.by_column([choice.is_sharp for choice in self.choices])
        strength = np.where(is_dropped, 0, self.by_column([own.strength for own in self.choices]))
        ridge = _LEAST_RIDGE + _SMOOTHING * strength**2 * ~is_sharp
        ridge[0] = 1e-9  # the intercept is free, but a fold may have no claim
        return Penalty(
            self.dispersion * strength / (1 + is_sharp * np.abs(first) / _LARGE_STEP),
            self.dispersion * ridge,
            np.where(is_dropped, least, lower),
            np.where(is_dropped, least, upper),
        )

    def fit(self, loss: Quadratic, starts: Sequence[Floats]) -> list[Floats]:
        """The first fit and the final one, each from its own start."""
        first = solve(loss.gram, loss.target, self.penalty(), starts[0])
        if not any(choice.is_sharp for choice in self.choices):
            return [first, first]
        return [first, solve(loss.gram, loss.target, self.penalty(first), starts[1])]


class Tuner:
    """With one fold, as for summarised cells, Mallows' Cp stands in for cross-validation."""

    def __init__(self, lasso: Lasso, whole: Quadratic, folds: Sequence[Quadratic], start: Floats):
        self._lasso, self._whole, self._folds = lasso, whole, folds
        self._rests = [whole - fold for fold in folds] if len(folds) > 1 else [whole]
        self._starts = [[start, start] for _ in folds]
        self._claims = whole.gram[0, 0] / lasso.dispersion
        self._tried: dict[Choices, float] = {}

    def deviance(self, choices: Choices) -> float:
        """On held-out folds, in units of the dispersion, with a small price on each factor."""
        if choices not in self._tried:
            lasso = replace(self._lasso, choices=choices)
            self._starts = list(map(lasso.fit, self._rests, self._starts))
            fits = [final for _, final in self._starts]
            loss = sum(map(Quadratic.value, self._folds, fits))
            price = _FACTOR_PRICE * min(self._claims / _LARGE_BOOK, 1) + 2 * (len(fits) == 1)
            factors = np.count_nonzero(fits) / len(fits)
            self._tried[choices] = 2 * loss / lasso.dispersion + price * factors
        return self._tried[choices]

    def tune(self, fresh: Sequence[int]) -> Choices:
        """Admit those of the `fresh` tables that have signal, and find each one's penalty."""
        choices = self._admitted(fresh)
        fresh = [table for table in fresh if choices[table] != DROPPED]
        choices = self._together(choices, fresh) if fresh else choices
        for table in fresh:
            choices = self._alone(choices, table)
        return self._pruned(choices, fresh)

    def _together(self, choices: Choices, tables: Sequence[int]) -> Choices:
        """From strong to weak, until it is plainly overfitting."""
        strength = max(np.sqrt(self._claims), _WEAKEST)
        best = _with(choices, tables, Choice(strength))
        while (strength := strength / _STRIDE) >= _WEAKEST:
            trial = _with(choices, tables, Choice(strength))
            if self.deviance(trial) > self.deviance(best) + _OVERFITTED:
                break
            best = min(best, trial, key=self.deviance)
        return best

    def _alone(self, choices: Choices, table: int) -> Choices:
        smooth = self._climbed(choices, table)
        sharp = _with(smooth, [table], Choice(4 * smooth[table].strength, is_sharp=True))
        sharp = self._climbed(sharp, table)
        return sharp if self.deviance(sharp) < self.deviance(smooth) - _WORTH_SHARPNESS else smooth

    def _climbed(self, choices: Choices, table: int) -> Choices:
        """Change a table's strength for as long as that gains."""
        while True:
            strength, is_sharp = choices[table]
            near = [Choice(own, is_sharp) for own in (strength * _LEAPS).clip(_WEAKEST)]
            trial = min((_with(choices, [table], own) for own in near), key=self.deviance)
            if self.deviance(trial) > self.deviance(choices) - _WORTH_A_CHANGE:
                return choices
            choices = trial

    def _admitted(self, fresh: Sequence[int]) -> Choices:
        """The strongest signal first, for as long as Benjamini and Hochberg's rule allows.

        In a small book a doubtful table may be worth much, and in a large one it cannot be.
        """
        given, spans = self._lasso.choices, column_spans(self._lasso.terms)
        tables, waiting = len(given) - given.count(FREE), list(fresh)
        allowed = max(_MOST_FALSE / (1 + (self._claims / _SMALL_BOOK) ** 2), _LEAST_FALSE)
        choices, fits = _with(given, fresh, DROPPED), self._starts[0]
        while waiting:
            lasso = replace(self._lasso, choices=choices)
            fits = lasso.fit(self._whole, fits)
            signals = {
                own: signal(self._whole, fits[1], spans[own], lasso.dispersion) for own in waiting
            }
            best, kept = max(signals, key=signals.__getitem__), tables - choices.count(DROPPED)
            if ndtr(-signals[best]) > (allowed * (kept + 1) if kept else _FALSE_ALARM) / tables:
                break
            choices = _with(choices, [best], given[best])
            waiting.remove(best)
        return choices

    def _pruned(self, choices: Choices, tables: Sequence[int]) -> Choices:
        """A table may have stood in for one that was admitted after it."""
        for table in sorted(tables, key=lambda own: self.deviance(_with(choices, [own], DROPPED))):
            trial = _with(choices, [table], DROPPED)
            if self.deviance(trial) <= self.deviance(choices):
                choices = trial
        return choices


def _with(choices: Choices, tables: Sequence[int], choice: Choice) -> Choices:
    return tuple(choice if place in tables else own for place, own in enumerate(choices))
