"""How far a table of dated payments reaches, back and forward.

A period with no payment reads as zeros. So a period that the table covers only in part, or not at
all, would cut the reserves without a sign, unless the dates themselves give it away.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.experience.triangles.periods import MONTH_END, NAMES, Day

_LONGEST_SILENCE = 3  # periods, or quarters if those are longer
_SLACK_DAYS = 6  # weekends and holidays move a period's last payment by so much
_PERIODS_COMPARED = 3
_LEAST_EXPECTED = 12  # payments, before their absence is a sign


@dataclass(frozen=True)
class Reach:
    """The last period with a payment, and the share of it that is plainly missing."""

    last_payment: Day
    end: Day
    missing: float
    months: int

    @property
    def complete_until(self) -> int:
        return self.end.month - (self.months if self.missing else 0)

    @property
    def fact(self) -> str:
        return (
            f"the payments stop on {self.last_payment}, and about {self.missing:.0%} of the "
            f"{NAMES[self.months]} to {self.end} is missing"
        )


def period_ends(month: pd.Series, day: pd.Series, anchor: Day, months: int) -> pd.Series:
    """The month in which each day's period ends, where one of the periods ends on `anchor`."""
    return anchor.month - (anchor.month - month - (day > anchor.day)) // months * months


def reach_of(source: str, days: pd.DataFrame, anchor: Day, months: int) -> Reach:
    """`days` counts the `rows` of each `month` and `day`."""
    days = days.assign(end=period_ends(days["month"], days["day"], anchor, months))
    ends = np.unique(days["end"])
    last = Day(*map(int, max(zip(days["month"], days["day"], strict=True))))
    if len(ends) > 1 and ends[-1] - ends[-2] > _LONGEST_SILENCE * max(months, 3):
        raise InputError(
            f"{source} has a payment on {last}, but none before that since "
            f"{Day(int(ends[-2]), anchor.day)}: correct its date, or leave it out with where."
        )
    return Reach(last, Day(int(ends[-1]), anchor.day), _missing(days, anchor, ends), months)


def _missing(days: pd.DataFrame, anchor: Day, ends: np.ndarray) -> float:
    """By where in their periods the earlier payments fell, or else by how many they were."""
    if len(ends) < 2:
        return 0.0
    days_left = (days["end"] - days["month"]) * MONTH_END + anchor.day - days["day"]
    is_last = days["end"] == ends[-1]
    is_compared = days["end"].isin(ends[-1 - _PERIODS_COMPARED : -1])
    is_later = days_left < days_left[is_last].min() - _SLACK_DAYS
    rows = days["rows"][is_compared].groupby(days["end"]).sum()
    later = (days["rows"] * is_later)[is_compared].groupby(days["end"]).sum()
    share = later.sum() / rows.sum()
    # A thin ledger can be quiet for weeks by chance, so it takes a longer silence to tell.
    is_telling = (share >= 0.2 and later.sum() >= 9) or (share >= 0.02 and later.sum() >= 30)
    if is_telling and later.all():
        return float(share)
    against_previous = days["rows"][is_last].sum() / rows.iloc[-1]
    return float(1 - against_previous) if against_previous <= 0.2 else 0.0


def check_reach(
    source: str, reach: Reach, as_of: Day | None, findings: Findings, remedy: str
) -> None:
    """With no valuation date a short last period stops the job. With one, the user has spoken."""
    if as_of is None and reach.missing:
        raise InputError(f"{source}: {reach.fact}. {remedy}")
    if as_of and as_of.month - reach.end.month >= max(reach.months, 3):
        raise InputError(
            f"{source} has no payment after {reach.last_payment}, so it cannot be valued at "
            f"{as_of}."
        )
    is_short = bool(reach.missing) and as_of is not None and as_of.month >= reach.end.month
    findings.check(
        "last_period",
        reach.missing if is_short else 0,
        f"{source}: {reach.fact}."
        if is_short
        else f"Payments are taken as complete to {as_of or reach.end}.",
        warn=is_short,
        advice=f"The factors and the reserves are too low, perhaps by far. {remedy}",
        tell=as_of is None,
    )


def first_known_month(days: pd.DataFrame, anchor: Day, months: int, least_gap: int) -> int | None:
    """The end of the first whole period of a ledger that starts after its first origins.

    `days` also has the month of the `origin`. The younger origins show how many payments the older
    ones should have had by the time that the ledger starts. None if it is not many.
    """
    first = days["month"].min()
    delay = days["month"] - days["origin"]
    is_young = days["origin"] >= first - least_gap
    young_rows = days["rows"][is_young].groupby(delay).sum()
    young_origins = np.unique(days["origin"][is_young])
    # A delay is seen only for the origins that are old enough.
    old_enough = np.searchsorted(young_origins, days["month"].max() - young_rows.index, "right")
    usual = young_rows / old_enough
    expected = 0.0
    for origin, rows in days["rows"][~is_young].groupby(days["origin"]).sum().items():
        is_unseen = usual.index < first - origin
        seen = usual[~is_unseen].sum()
        expected += usual[is_unseen].sum() * (min(rows / seen, 2) if seen else 1)
    least = _LEAST_EXPECTED / (
        2.5 if first - days["origin"].min() > 18 else 1
    )  # years are a sign too
    if expected < max(least, 0.005 * days["rows"].sum()):
        return None

    ends = period_ends(days["month"], days["day"], anchor, months)
    months_left = ends - days["month"]
    is_first = ends == ends.min()
    is_earlier = months_left > months_left[is_first].max()
    starts_within = days["rows"][is_earlier].sum() > 0.05 * days["rows"][~is_first].sum()
    return int(ends.min()) + (months if starts_within else 0)
