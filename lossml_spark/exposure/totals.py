"""The records' totals, and what they show to be amiss."""

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing, money
from lossml_spark.exposure.earning import PREMIUM
from lossml_spark.exposure.layout import DAYS_PER_YEAR, EARNED_PREMIUM, INCURRED
from lossml_spark.exposure.occurrences import LOSSES
from lossml_spark.exposure.settings import ExposureSettings

_TELLING_CLAIMS = 15  # where so many are expected, to find almost none is not chance
_NO_RATE = 0.005  # a day
_FOR_CHECKS = ["same_day_claims", "unpaid_days"]


def by_quarter(records: DataFrame, settings: ExposureSettings) -> pd.DataFrame:
    """A record lies within one period, so it is counted in that of its last day."""
    sums = {
        "records": F.count("*"),
        "days": F.sum("days"),
        "settled_claims": F.count("claim_amount"),
        "open_claims": F.count_if(F.col("claim_status") == "open"),
        "paid": F.sum("claim_amount"),
        "same_day_claims": F.count_if(F.col("days") == 0),
    }
    if settings.columns.has_reserves and INCURRED in records.columns:
        sums["incurred"] = F.sum(INCURRED)
    if settings.columns.written_premium:
        is_unpaid = F.col(EARNED_PREMIUM) < _NO_RATE * F.col("days")
        sums[EARNED_PREMIUM] = F.sum(EARNED_PREMIUM)
        sums["unpaid_days"] = F.sum(F.when(is_unpaid, F.col("days")))
    # A day is far cheaper to group by than a period's name.
    days = records.groupBy(F.unix_date("end_date").alias("end"))
    found = days.agg(*(own.alias(name) for name, own in sums.items())).toPandas()
    last_day = (found.pop("end").to_numpy(int) - 1).astype("datetime64[D]")
    quarter = (last_day.astype("datetime64[M]").astype(int) + 1970 * 12) // 3
    return found.astype(float).groupby(quarter).sum()


def by_year(quarters: pd.DataFrame) -> pd.DataFrame:
    years = quarters.groupby(pd.Index((quarters.index // 4).astype(str), name="year")).sum()
    years = years.drop(columns=_FOR_CHECKS, errors="ignore").reset_index()
    years.insert(3, "exposure", years["days"] / DAYS_PER_YEAR)
    return years


def check_totals(
    findings: Findings, quarters: pd.DataFrame, settings: ExposureSettings, *, has_claims: bool
) -> None:
    totals = quarters.sum()
    _tie_out(findings, PREMIUM, totals.get(EARNED_PREMIUM, 0.0))
    _tie_out(findings, LOSSES, totals.get("incurred", totals["paid"]))
    if settings.columns.written_premium:
        share = totals["unpaid_days"] / totals["days"]
        remedy = (
            "add the cancellations" if settings.has_transactions else "map columns.transaction_type"
        )
        findings.check(
            "cover_without_premium",
            share,
            f"{share:.1%} of the days of cover earn no premium.",
            warn=share > 0.01,
            advice=f"If those policies were cancelled, exposure is too high by that: {remedy}. "
            "If their premium is missing, loss ratios are too high.",
        )
    if not has_claims:
        return
    claims = quarters["settled_claims"] + quarters["open_claims"]
    _check_years_without_claims(findings, quarters["days"], claims, settings)
    share = totals["same_day_claims"] / max(claims.sum(), 1)
    findings.check(
        "same_day_claims",
        share,
        f"{counted(totals['same_day_claims'], 'claim')} on the same policy and day as another.",
        warn=share > 0.05 and not settings.columns.occurrence_id,
        advice="If they are one accident's claimants, frequency and credibility are too high, and "
        "severity too low: set columns.occurrence_id, to the policy and the claim date if need be.",
    )


def _tie_out(findings: Findings, measure: str, in_records: float) -> None:
    """The accounts come from the extracts' rows, and the records by another way."""
    for account in (own for own in findings.accounts if own.measure == measure):
        gap = in_records - account.used
        findings.check(
            f"{measure}_in_records",
            gap,
            f"The records hold {money(in_records)} of {measure}, and {money(account.used)} "
            f"of {account.source} was used.",
            warn=abs(gap) > 0.005 + 1e-10 * abs(account.read),
            advice="They should agree: this is a fault in lossml.",
        )


def _check_years_without_claims(
    findings: Findings, days: pd.Series, claims: pd.Series, settings: ExposureSettings
) -> None:
    """Whole years, and the quarters before the first claim and after the last."""
    year = days.index // 4
    yearly = claims.groupby(year).sum()
    rate = yearly.max() / max(days.groupby(year).sum()[yearly.idxmax()], 1)
    expected = (rate * days).groupby(year).transform("sum")
    is_bare = (expected >= _TELLING_CLAIMS) & (yearly[year].to_numpy() < expected / 10)
    if np.count_nonzero(claims) > 1 and settings.period != "year":
        for is_outside in (claims.cumsum() == 0, claims[::-1].cumsum()[::-1] == 0):
            is_bare |= is_outside & (rate * days[is_outside].sum() >= _TELLING_CLAIMS)
    share = days[is_bare].sum() / max(days.sum(), 1)
    names = [
        str(own) if is_bare[year == own].all() else f"part of {own}"
        for own in year[is_bare].unique()
    ]
    findings.check(
        "exposure_without_claims",
        share,
        f"{listing(names, most=20)}: {share:.0%} of the exposure, and next to no claims."
        if names
        else "No long stretch of exposure is without claims.",
        warn=bool(names),
        advice="If the claims do not cover that time, frequencies are too low by as much: set "
        "from_date and as_of to the first and last days that they do cover.",
    )
