"""A review against what came after it: the movement since the last valuation, and a backtest."""

from dataclasses import dataclass, replace

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import at_age, latest_age
from lossml_udfs.review.ultimates import (
    SELECTED,
    Choices,
    Method,
    Review,
    project,
    review,
    weighted,
)


@dataclass(frozen=True)
class Movement:
    """By triangle and origin, and NaN for an origin that is new since the last valuation."""

    opening: Floats  # the ultimate then
    new_exposure: Floats  # what was expected then of the rest of an unfinished origin
    experience: Floats  # what the new amounts change, under the assumptions of then
    actual: dict[str, Floats]  # by basis, the amounts since then
    expected: dict[str, Floats]


def movement(
    now: Review, choices: Choices, diagonal: int, booked: Floats | None, begun: Floats | float = 1.0
) -> Movement:
    """Since the valuation on `diagonal`, whose ultimates are `booked` or else are worked out anew.

    `begun` is the share of the newest origin of then that had occurred, out of what has by now.
    What experience and new exposure leave of the change in an ultimate is due to selections.
    """
    rule = replace(choices, ultimates={})  # an override is a selection of today
    then = review(now.stack.until(diagonal), rule)
    origins = then.stack.shape[1]
    today = now.stack.first_origins(origins)
    # Munich has no factors to hold still, and moves with its triangles.
    rolled = {method: ultimate[:, :origins] for method, ultimate in now.ultimates.items()}
    rolled |= project(today, then.assumptions, rule)
    experience = weighted(today, rolled, rule) - then.ultimates[SELECTED]
    new_exposure = np.zeros_like(experience)
    new_exposure[:, -1] = (1 - begun) * then.ultimates[SELECTED][:, -1]
    opening = then.ultimates[SELECTED] - new_exposure if booked is None else booked[:, :origins]

    def padded(values: Floats) -> Floats:
        new_origins = now.stack.shape[1] - origins
        return np.pad(values, [(0, 0), (0, new_origins)], constant_values=np.nan)

    actual = {}
    expected = {}
    for basis in today.bases:
        before = then.stack.latest[basis]
        share = then.assumptions.patterns[basis].emerging(then.stack.age[basis], today.age[basis])
        actual[basis] = padded(today.latest[basis] - before)
        whole_period = (opening + new_exposure) / today.covered(basis)  # as the pattern has it
        expected[basis] = padded((whole_period - before) * share)
    return Movement(padded(opening), padded(new_exposure), padded(experience), actual, expected)


@dataclass(frozen=True)
class Backtest:
    """By triangle: the amounts after the valuation, as far as they are known and were forecast."""

    latest: Floats
    actual: Floats  # NaN where nothing later is known
    forecasts: dict[Method, Floats]


def backtest(then: Review, whole: Floats) -> Backtest:
    """`whole` holds the first basis with its later cells. Ages that `then` lacks are not scored."""
    basis = then.stack.bases[0]
    _, origins, ages = then.stack.shape
    later = whole[:, :origins, :ages]
    later_age = latest_age(later)
    age = then.stack.age[basis]
    latest = then.stack.latest[basis]
    scored = (later_age > age) & (age >= 0)
    share = then.assumptions.patterns[basis].emerging(age, later_age)

    def total(values: Floats) -> Floats:
        return np.where(scored.any(axis=1), np.where(scored, values, 0).sum(axis=1), np.nan)

    forecasts = {
        method: total((ultimate - latest) * share) for method, ultimate in then.ultimates.items()
    }
    return Backtest(np.nansum(latest, axis=1), total(at_age(later, later_age) - latest), forecasts)
