"""A development pattern: the selected factor of each step, and the tail after them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from lossml_udfs.arrays import Bools, Floats, Ints
from lossml_udfs.review.links import Averaging, Links, average_links, latest, latest_age, ratio
from lossml_udfs.review.tails import CURVE_STEPS, Curve, fitted_tail, given_tail, likely_tail


@dataclass(frozen=True)
class PatternChoices:
    """What an actuary decides about a pattern. Origins and steps count from 0."""

    averaging: Averaging = field(default_factory=Averaging)
    excluded: frozenset[tuple[int, int]] = frozenset()  # links, as (origin, step)
    factors: Mapping[int, float] = field(default_factory=dict)  # the actuary's own, by step
    tail: float | Curve | Literal["likely"] = 1.0
    tail_steps: int = CURVE_STEPS


@dataclass(frozen=True)
class Pattern:
    links: Links
    factors: Floats  # by step
    tail_factors: Floats  # by further step
    assumed: Bools  # the steps that have no factor, and are taken as 1
    tail_failed: Bools  # no falling curve fits, and there is no tail

    @cached_property
    def tail(self) -> Floats:
        return self.tail_factors.prod(axis=-1)

    @cached_property
    def to_ultimate(self) -> Floats:
        """The factor to ultimate from each age, through those of the tail, and ending in 1."""
        end = np.ones((*self.factors.shape[:-1], 1))
        steps = np.concatenate([self.factors, self.tail_factors, end], axis=-1)
        return np.flip(np.flip(steps, axis=-1).cumprod(axis=-1), axis=-1)

    def from_age(self, age: Ints) -> Floats:
        """The factor to ultimate of origins at these ages."""
        last = self.to_ultimate.shape[-1] - 1
        return np.take_along_axis(self.to_ultimate, np.clip(age, 0, last), axis=-1)

    def emerging(self, age: Ints, later_age: Ints) -> Floats:
        """The share of what is still to come at `age` that has come by `later_age`.

        Where the pattern has nothing to come, whatever is reserved is taken to come at once.
        """
        developed = ratio(np.ones(1), self.from_age(age))
        moved = ratio(np.ones(1), self.from_age(later_age)) - developed
        to_come = 1 - developed
        has_pattern = np.abs(to_come) > 1e-9
        share = moved / np.where(has_pattern, to_come, 1)
        return np.where(has_pattern & ~np.isnan(share), share, later_age > age)


def fit_pattern(
    cumulative: Floats, choices: PatternChoices | None = None, steps_a_year: int = 1
) -> Pattern:
    """The pattern of a triangle, or of each in a stack of them.

    >>> paid = np.array([[100, 150, 165], [200, 330, np.nan], [150, np.nan, np.nan]])
    >>> fit_pattern(paid, PatternChoices(tail=1.05)).from_age(latest_age(paid))
    array([1.05 , 1.155, 1.848])
    """
    choices = choices or PatternChoices()
    origins, ages = cumulative.shape[-2:]
    excluded = np.zeros((origins, ages - 1), bool)
    # An earlier valuation lacks some of the origins and steps that are chosen for today's.
    for origin, step in choices.excluded:
        if origin < origins and step < ages - 1:
            excluded[origin, step] = True
    links = average_links(cumulative, choices.averaging, excluded)
    factors = links.factors.copy()
    for step, factor in choices.factors.items():
        if step < ages - 1:
            factors[..., step] = factor

    if choices.tail == "likely":
        further = likely_tail(np.nan_to_num(factors, nan=1.0), steps_a_year)[..., None]
    elif isinstance(choices.tail, str):
        further = fitted_tail(factors, choices.tail, choices.tail_steps)
    else:
        given = np.ones(0) if choices.tail == 1 else given_tail(choices.tail, steps_a_year)
        further = np.broadcast_to(given, (*factors.shape[:-1], len(given)))
    return Pattern(
        links,
        factors=np.nan_to_num(factors, nan=1.0),
        tail_factors=np.nan_to_num(further, nan=1.0),
        assumed=np.isnan(factors),
        tail_failed=np.asarray(np.isnan(further).any(axis=-1)),
    )


def completed(cumulative: Floats, factors: Floats) -> Floats:
    """The triangle with each origin carried on to the last age."""
    square = cumulative.copy()
    age = latest_age(cumulative)
    for step in range(factors.shape[-1]):
        grown = square[..., step] * factors[..., step, None]
        square[..., step + 1] = np.where(age <= step, grown, square[..., step + 1])
    return square


def chain_ladder(cumulative: Floats, pattern: Pattern) -> Floats:
    """Each origin's ultimate."""
    return latest(cumulative) * pattern.from_age(latest_age(cumulative))
