"""A claim's reserve as a weighted sum of amounts that are never negative.

The regressions are right in total and for large claims, but their error is larger than a small
claim's whole reserve, and they know nothing of status or case reserves. So, working back from the
last age, next year's payment plus next year's reserve is fitted on a few drivers, the regressions'
figure among them. Open and closed claims have weights of their own.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossml_udfs.arrays import Bools, Floats, Ints
from lossml_udfs.review.links import ratio

DRIVERS = (
    "constant",
    "regression up to its noise",
    "regression above its noise",
    "last payment",
    "paid to date",
    "nothing paid",
    "case reserve",
)
CONSTANT, WITHIN, EXCESS, LAST_PAYMENT, PAID_TO_DATE, NOTHING_PAID, CASE = range(len(DRIVERS))
KINDS = ("closed", "open", "closed, recovering", "open, recovering")
OPEN, RECOVERING = 1, 2  # the bits of a kind

_SURE = 3.0  # standard deviations
_HALF_CREDIBLE = 5  # claims
_STEPS, _NEGLIGIBLE = 100, 1e-9


@dataclass(frozen=True)
class Position:
    """Claims, each at an age of its own. `regression` is the reserve that the chain gives."""

    age: Ints
    regression: Floats
    paid: Floats  # by claim and age, with nothing after a claim's own
    is_open: Bools
    case: Floats


@dataclass(frozen=True)
class Weights:
    noise: Floats  # by age: how far the regressions can miss a claim that has nothing to pay
    recovers: Bools  # by age: whether claims with a negative regression did go on to recover
    values: Floats  # by age, kind and driver

    def drivers(self, claims: Position) -> tuple[Ints, Floats]:
        """Each claim's kind, and its drivers."""
        age, regression = claims.age, claims.regression
        recovering = self.recovers[age] & (regression < 0)
        size = np.where(recovering, -regression, np.maximum(regression, 0))
        within = np.where(recovering, 0, np.minimum(size, self.noise[age]))
        last, to_date = claims.paid[np.arange(len(age)), age], claims.paid.sum(axis=1)
        nothing = ~claims.paid.any(axis=1)
        columns = [np.ones(len(age)), within, size - within, last, to_date, nothing, claims.case]
        kind = OPEN * claims.is_open + RECOVERING * recovering
        return kind, np.maximum(np.column_stack(columns), 0)

    def to_dict(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Weights":
        return cls(**{name: np.array(values) for name, values in state.items()})


@dataclass(frozen=True)
class Surprises:
    """By age: the claims learned from, their reserves, and the squares of their misses.

    A miss is a year's payment plus the reserve after it, less the reserve before it. `between` has
    the squares of each origin's total miss, and `by_chance` what independent claims would give.
    """

    claims: Floats
    reserves: Floats
    squares: Floats
    between: Floats
    by_chance: Floats

    def record(self, age: int, reserve: Floats, miss: Floats, origin: Ints) -> None:
        _, place, claims = np.unique(origin, return_inverse=True, return_counts=True)
        share = claims / len(miss)
        self.claims[age], self.reserves[age] = len(miss), np.abs(reserve).sum()
        self.squares[age] = miss @ miss
        self.between[age] = np.sum((np.bincount(place, miss) - share * miss.sum()) ** 2)
        self.by_chance[age] = self.squares[age] * (1 - share @ share)

    def widening(self, sampled: float) -> float:
        """How many times the variance of independent claims the origins have shown; at least 1.

        What claims share does not average out, so it counts for more in the whole book than in the
        share of it that was `sampled`.
        """
        if not self.by_chance.sum() > 0:
            return 1.0
        return 1 + max(self.between.sum() / self.by_chance.sum() - 1, 0) / sampled


@dataclass(frozen=True)
class Past:
    """Claims as they stood at the end of each year. The last four are by claim and age."""

    origin: Ints
    age: Ints
    delay: Ints
    regression: Floats
    paid: Floats
    is_open: Bools
    case: Floats

    def at(self, age: int, rows: Bools) -> Position:
        return Position(
            np.full(rows.sum(), age),
            self.regression[rows, age],
            self.paid[rows, : age + 1],
            self.is_open[rows, age],
            self.case[rows, age],
        )


def learn(past: Past) -> tuple[Weights, Surprises]:
    """At the last age a claim's reserve is its case reserve.

    A chance recovery is passed back to the earlier ages, to keep their totals right. But it is not
    expected of any claim, and is no evidence of recoveries at those ages.
    """
    ages = past.paid.shape[1]
    weights = Weights(
        np.zeros(ages), np.zeros(ages, bool), np.zeros((ages, len(KINDS), len(DRIVERS)))
    )
    surprises = Surprises(*np.zeros((5, ages)))
    weights.values[-1, :, CASE] = 1
    reserve, usual = past.case[:, -1].astype(float), _usual(has_case=bool(past.case.any()))
    published = reserve
    for age in range(ages - 2, -1, -1):
        known = (past.age >= age) & (past.delay <= age)
        claims, learns = past.at(age, known), past.age[known] > age
        outcome = (past.paid[:, age + 1] + reserve)[known]
        evidence = (past.paid[:, age + 1] + published)[known]

        negative = claims.regression < 0
        weights.recovers[age] = _is_recovery(evidence[learns & negative])
        if negative.any() and not weights.recovers[age]:
            weights.noise[age] = _SURE * np.sqrt(np.mean(claims.regression[negative] ** 2))

        kinds, drivers = weights.drivers(claims)
        fitted = np.zeros((len(KINDS), len(DRIVERS)))
        for kind in range(len(KINDS)):
            own = learns & (kinds == kind)
            credibility = own.sum() / (own.sum() + _HALF_CREDIBLE)
            found = credibility * balanced_fit(drivers[own], outcome[own])
            prior = (1 - credibility) * usual[kind]
            fitted[kind] = found + prior
            is_chance = outcome[own].sum() < 0 and not _is_recovery(evidence[own])
            weights.values[age, kind] = prior if is_chance else fitted[kind]

        reserve, published = np.zeros((2, len(known)))
        published[known] = (drivers * weights.values[age, kinds]).sum(axis=1)
        reserve[known] = (drivers * fitted[kinds]).sum(axis=1)
        before = reserve[known][learns]
        surprises.record(age, before, outcome[learns] - before, past.origin[known][learns])
    return weights, surprises


def balanced_fit(drivers: Floats, outcome: Floats) -> Floats:
    """Weights of one sign, whose fitted values add up to the outcomes.

    It is the quasi-Poisson fit with an identity link, by EM. Outcomes of the other sign lower
    every weight in proportion.
    """
    total, sums = outcome.sum(), drivers.sum(axis=0)
    if abs(total) < _NEGLIGIBLE:
        return np.zeros(len(sums))
    pays = outcome * total > 0
    x, y = drivers[pays], np.abs(outcome[pays])
    unit = ratio(np.ones(len(sums)), sums, otherwise=0.0)
    found = unit
    for _ in range(_STEPS):
        found = found * unit * (x.T @ ratio(y, x @ found, otherwise=0.0))
    found[found * sums < _NEGLIGIBLE * y.sum()] = 0
    return found * total / (sums @ found)


def _usual(*, has_case: bool) -> Floats:
    """By kind, the weights where there are no claims to learn from."""
    usual = np.zeros((len(KINDS), len(DRIVERS)))
    usual[OPEN, [CASE] if has_case else [WITHIN, EXCESS]] = 1
    usual[OPEN | RECOVERING, EXCESS] = -1
    return usual


def _is_recovery(outcome: Floats) -> bool:
    return bool(outcome.sum() < -_SURE * np.linalg.norm(outcome))
