"""A simulated book with slow, under-reserved injury claims, and its true pure premium."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

FIRST, AS_OF, PRICED_FROM, TO_DATE = (
    date(2017, 1, 1),
    date(2024, 12, 31),
    date(2022, 1, 1),
    date(2026, 1, 1),
)
COLUMNS = {
    "written_premium": "premium",
    "report_date": "report_date",
    "paid": "paid",
    "case_reserve": "case_reserve",
}
# By kind of claim: frequency, mean cost, sigma, and the mean days to report and to settle.
KINDS = {"damage": (0.40, 2000, 0.7, 15, 60), "injury": (0.10, 9000, 0.9, 120, 450)}
YOUNG = {"damage": 1.5, "injury": 2.0}


@dataclass(frozen=True)
class Book:
    """Rates are yearly. `adequacy` is an injury's first reserve over its cost."""

    policies: int = 40_000
    growth: float = 0.0
    frequency_trend: float = 0.0
    severity_trend: float = 0.05
    adequacy: float = 0.6
    young_share: tuple[float, float] = (0.25, 0.25)  # at the start and at the end
    seed: int = 0

    def extracts(self):
        """Policies, claims and their whole ledger, which goes on after AS_OF; and the truth."""
        rng, span = np.random.default_rng(self.seed), (AS_OF - FIRST).days + 1
        chance = (1 + self.growth) ** (np.arange(span) / 365.25)
        start = rng.choice(span, self.policies, p=chance / chance.sum())
        young = rng.random(self.policies) < np.interp(start, [0, span], self.young_share)
        policies = pd.DataFrame(
            {"policy_id": np.arange(self.policies), "young": young.astype(int), "premium": 3000.0}
        ).assign(start_date=_dates(start), end_date=_dates(start + 365))

        parts = [self._claims(rng, kind, start, young) for kind in KINDS]
        claims = pd.concat(parts, ignore_index=True).rename_axis("claim_id").reset_index()
        priced = np.minimum(start + 365, span) - np.maximum(start, (PRICED_FROM - FIRST).days)
        costs = [
            frequency * mean * np.where(young, YOUNG[kind], 1)
            for kind, (frequency, mean, *_) in KINDS.items()
        ]
        truth = np.average(sum(costs), weights=np.maximum(priced, 0)) * (1 - 0.1)
        dated = claims.assign(claim_date=_dates(claims["day"]), report_date=_dates(claims["heard"]))
        listed = dated[["claim_id", "policy_id", "kind", "claim_date", "report_date"]]
        return policies, listed, self._ledger(rng, claims), truth

    def _claims(self, rng, kind, start, young):
        frequency, mean, sigma, to_report, to_settle = KINDS[kind]
        horizon = (TO_DATE - FIRST).days
        # Claims are drawn at twice the rate, and thinned to the rate of their day.
        counts = rng.poisson(2 * frequency * np.where(young, YOUNG[kind], 1) * 365 / 365.25)
        policy = np.repeat(np.arange(len(start)), counts)
        day = start[policy] + rng.integers(0, 365, len(policy))
        years = (day - horizon) / 365.25
        size = rng.normal(size=len(day))
        cost = mean * np.exp(sigma * size - sigma**2 / 2) * (1 + self.severity_trend) ** years
        heard = day + rng.exponential(to_report, len(day)).astype(int)
        slowness = rng.gamma(3, to_settle / 3, len(day)) * np.exp(0.3 * size)
        claims = {"policy_id": policy, "kind": kind, "day": day, "heard": heard, "cost": cost}
        claims["closed"] = heard + 2 + np.minimum(slowness, 1500).astype(int)
        return pd.DataFrame(claims)[rng.random(len(day)) < (1 + self.frequency_trend) ** years / 2]

    def _ledger(self, rng, claims):
        """A first reserve, a better one half way, and a settlement. One in ten closes at nil."""
        first = claims["cost"] * np.where(claims["kind"] == "injury", self.adequacy, 1.0)
        first *= rng.lognormal(-0.045, 0.3, len(claims))
        paid = claims["cost"] * (rng.random(len(claims)) > 0.1)
        steps = [
            (claims["heard"], 0.0, first, "open"),
            (
                (claims["heard"] + claims["closed"]) // 2,
                0.0,
                np.sqrt(first * claims["cost"]),
                "open",
            ),
            (claims["closed"], paid, 0.0, "closed"),
        ]
        return pd.concat(
            claims[["claim_id"]].assign(
                transaction_date=_dates(day), paid=paid, case_reserve=reserve, claim_status=status
            )
            for day, paid, reserve, status in steps
        )


def _dates(days):
    return (np.datetime64(FIRST) + np.asarray(days).astype("timedelta64[D]")).astype(object)


def save(folder, tables):
    paths = [folder / f"{name}.parquet" for name in ("policies", "claims", "ledger")]
    for path, table in zip(paths, tables, strict=False):
        table.to_parquet(path, index=False)
    return paths
