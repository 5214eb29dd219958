"""The demo's motor insurer, as its systems would export it, and what is true of it.

Injury claims are reported late, settle slowly and start under-reserved, and costs inflate.
"""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossml_spark.exposure.layout import DAYS_PER_YEAR
from lossml_udfs.arrays import Floats, Ints

FIRST_DAY, PRICED_FROM = date(2017, 1, 1), date(2021, 1, 1)
AS_OF, PRICED_TO = date(2024, 12, 31), date(2026, 1, 1)
INFLATION = 0.05
_HORIZON = (AS_OF - FIRST_DAY).days + 1  # days are counted from the first
_TERM, _LONGEST_SETTLEMENT, _NIL_SHARE = 365, 1200, 0.1


class _Peril(NamedTuple):
    frequency: float
    mean: float  # at the prices of PRICED_TO
    sigma: float
    days_to_report: float
    days_to_settle: float
    adequacy: float  # the first reserve over the cost


_PERILS = {
    "damage": _Peril(0.16, 2200, 0.7, 15, 60, 1.0),
    "injury": _Peril(0.04, 7000, 0.8, 100, 450, 0.6),
}


@dataclass(frozen=True)
class Insurer:
    """The three extracts stop at AS_OF. The rest is the truth, which no job sees."""

    policies: pd.DataFrame
    claims: pd.DataFrame
    ledger: pd.DataFrame
    exposure: float
    earned_premium: float
    pure_premium: float  # expected, of the exposure since PRICED_FROM
    annual_premium: float  # the mean, likewise
    reserve: float  # what is paid later for accidents up to AS_OF


def planted_group(risks: pd.DataFrame) -> pd.Series:
    driver = np.where(risks["vehicle"] == "sports", "young, sports car", "young, other car")
    driver = np.where(risks["driver_age"] <= 25, driver, "over 25")
    return pd.Series(driver, risks.index) + np.where(risks["area"] == "city", ", city", "")


def true_pure_premium(risks: pd.DataFrame) -> Floats:
    """At the prices of PRICED_TO."""
    base = sum(peril.frequency * peril.mean for peril in _PERILS.values())
    return base * (1 - _NIL_SHARE) * _relativity(risks)


def simulate_insurer(terms: int, seed: int = 0) -> Insurer:
    """Each policy has one yearly term, and one in twelve is cancelled within it."""
    rng = np.random.default_rng(seed)
    risks, start = _risks(rng, terms), rng.integers(0, _HORIZON, terms)
    stop = start + rng.integers(20, 340, terms)
    stop = np.where((rng.random(terms) < 1 / 12) & (stop < _HORIZON), stop, start + _TERM)
    earned_to = np.minimum(stop, _HORIZON)
    priced_days = np.maximum(earned_to - np.maximum(start, (PRICED_FROM - FIRST_DAY).days), 0)

    claims = pd.concat([_claims(rng, name, risks, start, earned_to) for name in _PERILS])
    claims = claims.sort_values("day", kind="stable", ignore_index=True)
    claims["claim_id"] = [f"C{number:06d}" for number in claims.index]
    ledger = _ledger(rng, claims)
    is_known = ledger["day"] < _HORIZON
    ledger.insert(1, "transaction_date", _dates(ledger.pop("day")))
    listed = claims[claims["heard"] < _HORIZON]
    listed = listed.assign(claim_date=_dates(listed["day"]), report_date=_dates(listed["heard"]))
    return Insurer(
        _transactions(risks, start, stop),
        listed[["claim_id", "policy_id", "claim_type", "claim_date", "report_date"]],
        ledger[is_known],
        exposure=(earned_to - start).sum() / DAYS_PER_YEAR,
        earned_premium=(risks["annual_premium"] * (earned_to - start) / _TERM).sum(),
        pure_premium=np.average(true_pure_premium(risks), weights=priced_days),
        annual_premium=np.average(risks["annual_premium"], weights=priced_days),
        reserve=ledger["paid"][~is_known].sum(),
    )


def _relativity(risks: pd.DataFrame) -> Floats:
    """Of frequency. Colour and the vehicle's age carry no risk."""
    is_young = risks["driver_age"] <= 25
    driver = np.where(is_young, np.where(risks["vehicle"] == "sports", 3.2, 1.9), 1.0)
    return driver * np.where(risks["area"] == "city", 1.5, 1.0)


def _risks(rng: np.random.Generator, count: int) -> pd.DataFrame:
    is_young = rng.random(count) < 0.25
    risks = {
        "policy_id": [f"P{number:06d}" for number in range(count)],
        "driver_age": np.where(is_young, rng.integers(18, 26, count), rng.integers(26, 81, count)),
        "vehicle": rng.choice(["saloon", "estate", "van", "sports"], count, p=[0.3, 0.2, 0.1, 0.4]),
        "area": rng.choice(["city", "suburb", "rural"], count),
        "colour": rng.choice(["black", "blue", "red", "silver", "white"], count),
        "vehicle_age": rng.integers(0, 15, count),
        "annual_premium": np.where(is_young, 1825.0, 876.0),  # the tariff knows only about age
    }
    return pd.DataFrame(risks)


def _transactions(risks: pd.DataFrame, start: Ints, stop: Ints) -> pd.DataFrame:
    """A cancellation is a row of its own, which returns the rest of the premium."""
    end, premium = start + _TERM, risks["annual_premium"]
    written = risks.assign(
        transaction="NB", start_date=_dates(start), end_date=_dates(end), written_premium=premium
    )
    cancelled = written.assign(
        transaction="CAN", start_date=_dates(stop), written_premium=-premium * (end - stop) / _TERM
    )
    return pd.concat([written, cancelled[stop < end]], ignore_index=True)


def _claims(
    rng: np.random.Generator, name: str, risks: pd.DataFrame, start: Ints, end: Ints
) -> pd.DataFrame:
    peril = _PERILS[name]
    counts = rng.poisson(peril.frequency * _relativity(risks) * (end - start) / DAYS_PER_YEAR)
    policy = np.repeat(np.arange(len(risks)), counts)
    day, size = rng.integers(start[policy], end[policy]), rng.normal(size=len(policy))
    prices = (1 + INFLATION) ** ((day - (PRICED_TO - FIRST_DAY).days) / DAYS_PER_YEAR)
    cost = prices * peril.mean * np.exp(peril.sigma * size - peril.sigma**2 / 2)
    heard = day + rng.exponential(peril.days_to_report, len(day)).astype(int)
    # Large claims settle last.
    delay = rng.gamma(3, peril.days_to_settle / 3, len(day)) * np.exp(0.3 * size)
    claims = {
        "policy_id": risks["policy_id"].to_numpy()[policy],
        "claim_type": name,
        "day": day,
        "heard": heard,
        "closed": heard + 2 + np.minimum(delay, _LONGEST_SETTLEMENT).astype(int),
        "cost": cost,
        "first_reserve": cost * peril.adequacy * rng.lognormal(-0.045, 0.3, len(day)),
    }
    return pd.DataFrame(claims)


def _ledger(rng: np.random.Generator, claims: pd.DataFrame) -> pd.DataFrame:
    """A first reserve; a part payment and a better reserve half way; and a settlement."""
    paid = claims["cost"] * (rng.random(len(claims)) >= _NIL_SHARE)
    better = np.sqrt(claims["first_reserve"] * claims["cost"])
    steps = [
        (claims["heard"], 0.0, claims["first_reserve"], "open"),
        ((claims["heard"] + claims["closed"]) // 2, 0.3 * paid, 0.7 * better, "open"),
        (claims["closed"], 0.7 * paid, 0.0, "closed"),
    ]
    rows = [
        claims[["claim_id"]].assign(day=day, paid=amount, case_reserve=reserve, status=status)
        for day, amount, reserve, status in steps
    ]
    ledger = pd.concat(rows).round(2).sort_values(["day", "claim_id"], ignore_index=True)
    before = ledger.groupby("claim_id")["case_reserve"].shift(fill_value=0.0)
    return ledger.assign(movement=(ledger["paid"] + ledger["case_reserve"] - before).round(2))


def _dates(days: Ints | pd.Series) -> np.ndarray:
    return (np.datetime64(FIRST_DAY) + np.asarray(days).astype("timedelta64[D]")).astype(object)
