"""Simulated claims with their whole histories, and a valuation of them without Spark."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lossml_spark.reserving.claims.totals import lines
from lossml_spark.reserving.claims.weighing import Weighed, balanced, summed
from lossml_udfs.claims.booster import Rules
from lossml_udfs.claims.histories import BATCHES, Encoding, Histories, Sums
from lossml_udfs.claims.reserver import Reserver
from lossml_udfs.claims.valuation import Chain, Valuation
from lossml_udfs.claims.weights import learn

AGES = 5


@dataclass(frozen=True)
class Developed:
    """`paid`, `is_open` and `case` are by claim and age."""

    features: pd.DataFrame
    origin: np.ndarray
    delay: np.ndarray
    paid: np.ndarray
    is_open: np.ndarray
    case: np.ndarray | None = None

    def only(self, rows):
        return replace(self, **{k: own[rows] for k, own in vars(self).items() if own is not None})


def simulate(claims, seed=0, reopening=0.0):
    """An open claim pays about its size each year until it closes. Its case reserve is 70% of what
    it will pay, with some error. The feature `noise` means nothing."""
    rng, lag = np.random.default_rng(seed), np.arange(AGES)
    line = rng.choice(["long", "short"], claims)
    delay = rng.choice(3, claims, p=[0.8, 0.15, 0.05])
    closes = np.minimum(delay + rng.geometric(np.where(line == "long", 0.5, 0.9)) - 1, AGES - 1)
    pays = (lag >= delay[:, None]) & (lag <= closes[:, None])
    amount = rng.lognormal(7, 1, (claims, 1)) * rng.gamma(4, 0.25, pays.shape)
    to_pay = (amount * pays).sum(axis=1, keepdims=True) - (amount * pays).cumsum(axis=1)
    is_open = lag < closes[:, None]
    case = 0.7 * to_pay * rng.gamma(25, 0.04, pays.shape) * is_open
    pays |= (lag > closes[:, None]) & (rng.random(pays.shape) < reopening)
    features = pd.DataFrame({"line": line, "noise": rng.choice([*"abcdefghij"], claims)})
    origin = rng.integers(2019, 2025, claims)
    return Developed(features, origin, delay, (amount * pays).round(2), is_open, case.round(2))


@dataclass(frozen=True)
class Valued:
    """The arrays are by reported claim. `all_later` includes the claims reported later."""

    rows: pd.DataFrame
    terms: np.ndarray
    regression: np.ndarray
    later: np.ndarray
    all_later: float
    weighed: Weighed
    totals: pd.DataFrame

    @property
    def reserve(self):
        return self.terms.sum(axis=1)


def value(book, year, handling, *, modifiers=(0,), bootstrap=0):
    ages = min(year - book.origin.min() + 1, book.paid.shape[1])
    is_later = book.origin[:, None] + np.arange(ages) > year
    later = (book.paid[:, :ages] * is_later).sum(axis=1) * (book.origin <= year)
    known = book.origin + book.delay <= year
    rows = _as_of(book.only(known), year, ages, handling)
    encodings = [_encoding(name, own) for name, own in book.features[known].items()]

    sums = Sums.of(Histories.of(rows, encodings), list(modifiers), range(1, ages))
    valuation = Valuation(list(modifiers), Rules())
    stages, models = zip(*(valuation.fit(age, sums) for age in range(1, ages)), strict=True)
    draws = range(1, 1 + bootstrap * (not handling.has_past))
    samples = np.reshape([valuation.totals((n, stages), sums) for n in draws], (-1, ages))

    reserver = Reserver(encodings, list(modifiers), Chain(models))
    weights, surprises = learn(reserver.past(rows))
    weighed = balanced(weights, surprises, summed(rows, reserver, weights), handling)
    return Valued(
        rows,
        reserver.terms(rows, weighed.weights),
        reserver.regression_terms(rows).sum(axis=1),
        later[known],
        later.sum(),
        weighed,
        lines(weighed, samples, handling, has_delays=True),
    )


def _as_of(book, year, ages, handling):
    age, claims = np.minimum(year - book.origin, ages - 1), np.arange(len(book.origin))
    seen = np.arange(ages) <= age[:, None]
    rows = pd.DataFrame(
        {f"f{i}": own.to_numpy() for i, (_, own) in enumerate(book.features.items())}
    )
    rows = rows.assign(
        origin=book.origin,
        delay=book.delay,
        age=age,
        batch=claims % BATCHES,
        paid=list(book.paid[:, :ages] * seen),
        open_now=book.is_open[claims, age] if handling.status or handling.case else True,
        case_now=book.case[claims, age] if handling.case else 0.0,
    )
    if handling.has_past:
        rows["open"] = list(book.is_open[:, :ages] & seen)
    if handling.case == "by year":
        rows["case"] = list(book.case[:, :ages] * seen)
    return rows


def _encoding(name, values):
    if values.dtype == object:
        return Encoding(name, values.value_counts().index.tolist(), [])
    return Encoding(name, None, (np.unique(values)[:-1] + 0.5).tolist())
