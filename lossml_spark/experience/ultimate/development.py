"""Each segment's and origin's ultimate: from the book's own history, or as the user gives it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from itertools import compress

import numpy as np
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing, money
from lossml_spark.experience.ultimate.claims import Claims, by_cell
from lossml_spark.experience.ultimate.given import share_out
from lossml_spark.experience.ultimate.settings import UltimateSettings
from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.review.links import ratio
from lossml_udfs.ultimate import development
from lossml_udfs.ultimate.development import Loading

_LEAST_OPEN = 0.01  # of the mean claim: an open claim that shows nothing yet can still develop
_CAPPED_TRIALS = np.geomspace(1 / 8, 64, 46)
_MATERIAL = 0.02
_FROM = {
    "reported": "the ledger's paid amounts and case reserves",
    "paid": "the ledger's payments",
    "settlements": "the amounts settled by each date",
}


@dataclass(frozen=True)
class Developed:
    """`sums` are of the claims as they stand, and like the rest are by segment and origin.

    An open claim's ultimate is its `fixed` part, plus the loading's factor times its `developing`.
    """

    sums: dict[str, Floats]
    ultimate: Floats
    counts: Floats  # the claims in the end, for each one seen
    unreported: Floats
    loading: Loading
    fixed: Column
    developing: Column
    is_developed: Bools  # by origin
    is_from_history: bool

    def amount(self, claims: Claims) -> Column:
        return self.fixed + by_cell(self.loading.factor, claims) * self.developing


def develop(
    claims: Claims,
    given: pd.DataFrame | None,
    as_of: date,
    settings: UltimateSettings,
    findings: Findings,
) -> Developed:
    """`given` has ultimates by origin, and by any of the segments' columns."""
    is_open, incurred = F.col("_open"), F.coalesce("_incurred", F.lit(0.0))
    mean = claims.frame.agg(F.avg("_incurred")).collect()[0][0]
    if not mean:
        raise InputError("The exposure records have no claim with an amount to develop.")
    if claims.has_incurred:
        fixed = F.when(is_open, 0.0).otherwise(incurred)
        developing = F.when(is_open, F.greatest(incurred, F.lit(_LEAST_OPEN * mean))).otherwise(0.0)
    else:  # nothing tells open claims apart but what a ledger shows that they have been paid
        paid = F.greatest("_paid", F.lit(0.0)) if claims.history == "paid" else F.lit(0.0)
        fixed = F.when(is_open, paid).otherwise(incurred)
        developing = F.when(is_open, mean).otherwise(0.0)
    latest = incurred if claims.has_incurred else fixed
    values = {"claims": F.lit(1), "open": is_open.cast("int"), "latest": latest}
    values |= {"paid": F.coalesce("_paid", fixed), "fixed": fixed, "developing": developing}
    sums = claims.sums(values)

    if given is None and not settings.factors:
        return _by_chain_ladder(claims, sums, fixed, developing, settings, findings)
    ages, counts = claims.origins.months_old(as_of), np.ones_like(sums["claims"])
    if settings.count_factors:
        counts *= _interpolated("count_factors", settings.count_factors, ages)
    elif claims.has_reports and (as_of.month, as_of.day) == (12, 31):
        reported = claims.counts()
        counts = development.to_ultimate(reported, reported)
    else:
        findings.note("With no count_factors, unreported claims add to severity and not frequency.")
    is_developed = np.ones(claims.origins.count, bool)
    if given is None:
        ultimate = sums["latest"] * _interpolated("factors", settings.factors, ages)
        findings.note(
            f"The factors are applied to {'incurred' if claims.has_incurred else 'paid'} amounts."
        )
    else:
        ultimate, is_lacking = share_out(given, claims, sums, settings, findings)
        is_developed = ~is_lacking | (sums["open"].sum(axis=0) == 0)
    if undeveloped := list(compress(claims.origins.labels, ~is_developed)):
        findings.note(f"With no ultimate, not developed or used for trend: {listing(undeveloped)}.")
    loading = development.loading(ultimate, sums["fixed"], sums["developing"], counts)
    unreported = ultimate * (1 - 1 / np.maximum(counts, 1))
    return Developed(
        sums, ultimate, counts, unreported, loading, fixed, developing, is_developed, False
    )


def _by_chain_ladder(
    claims: Claims,
    sums: dict[str, Floats],
    fixed: Column,
    developing: Column,
    settings: UltimateSettings,
    findings: Findings,
) -> Developed:
    reported = claims.counts()
    counts = development.to_ultimate(reported, reported)
    ultimate = _from_history(claims, reported, sums, counts, settings, findings)
    loading = development.loading(ultimate, sums["fixed"], sums["developing"], counts)
    # The counts also lose the open claims that will close at nil, and that is development.
    reporting = development.to_ultimate(claims.counts(with_nil=True), reported)
    unreported = ultimate * (1 - 1 / np.maximum(reporting, 1))
    every, has_history = np.ones(claims.origins.count, bool), claims.history is not None
    return Developed(
        sums, ultimate, counts, unreported, loading, fixed, developing, every, has_history
    )


def _from_history(
    claims: Claims,
    counts: Floats,
    sums: dict[str, Floats],
    weight: Floats,
    settings: UltimateSettings,
    findings: Findings,
) -> Floats:
    standing = weight * (sums["fixed"] + sums["developing"])
    if claims.history is None:
        share = sums["open"].sum() / sums["claims"].sum()
        findings.check(
            "history",
            share,
            f"The claims have no history of amounts, and {share:.0%} of them are open.",
            warn=share > _MATERIAL,
            advice="Those are not developed, so losses are probably too low: give the exposure "
            "job claim_transactions, or give this one factors or ultimates.",
            tell=True,
        )
        return standing * settings.tail
    amounts = claims.amounts()
    ultimate = sums["latest"] * development.to_ultimate(amounts, counts, settings.tail)
    # With nothing paid yet, a factor gives nothing: take those claims at the mean.
    ultimate = np.where(sums["latest"] > 0, ultimate, standing)
    findings.note(f"Losses are developed by the chain ladder, on {_FROM[claims.history]}.")
    _check_tail(findings, sums, claims, settings)
    if claims.origins.count > 2:
        actual, expected = development.last_years_forecast(amounts, counts)
        gap = (actual - expected) / (ultimate[:, -3:].sum() or np.inf)
        findings.check(
            "last_years_forecast",
            actual / expected if expected else np.nan,
            f"In the last year older claims moved by {money(actual)}, where the pattern of a year "
            f"ago expected {money(expected)}.",
            warn=abs(gap) > 0.05,
            advice="If the pattern has changed, recent years are too "
            f"{'low' if gap > 0 else 'high'}, perhaps by {abs(gap):.0%}: select ultimates in a "
            "reserve review, and give those.",
            tell=True,
        )
    return ultimate


def _check_tail(
    findings: Findings, sums: dict[str, Floats], claims: Claims, settings: UltimateSettings
) -> None:
    """The chain ladder takes the oldest year as finished."""
    oldest = int(np.flatnonzero(sums["claims"].sum(axis=0))[0])
    opened, seen = (sums[name][:, oldest].sum() for name in ("open", "claims"))
    findings.check(
        "tail",
        opened / seen,
        f"Of {counted(seen, 'claim')} in {claims.origins.labels[oldest]}, the oldest year, "
        f"{opened:,.0f} {'is' if opened == 1 else 'are'} still open.",
        warn=opened > _MATERIAL * seen and settings.tail == 1,
        advice="No history shows what such claims go on to cost, so every year is probably too "
        "low, and far too low if they are the large ones: set tail, or give factors.",
    )


def _interpolated(setting: str, factors: Mapping[int, float], ages: Floats) -> Floats:
    """By origin. An origin older than the last age given keeps that age's factor."""
    months = sorted(factors)
    if months == list(range(1, len(months) + 1)) and len(months) < 12:
        raise ConfigError(f"{setting} go by a year's age in months: 12, 24, 36 and so on.")
    if ages.min() < months[0] - 0.5:
        raise ConfigError(
            f"{setting} start at {months[0]} months, and the newest year is {ages.min():.0f} "
            "months old: give a factor for that age."
        )
    return np.exp(np.interp(ages, months, np.log([factors[month] for month in months])))


def capped_amount(
    claims: Claims, developed: Developed, trend: Column, settings: UltimateSettings
) -> Column:
    """Each claim's trended ultimate within the cap, by the factors of capped losses.

    Open claims develop unevenly, so to cap each one's mean would leave too much under the cap.
    """
    cap, uncapped = F.lit(settings.cap), developed.amount(claims) * trend
    if not developed.is_from_history:
        return F.least(uncapped, cap)
    caps, is_open = cap / trend, F.col("_open")
    latest = F.coalesce("_incurred", developed.fixed) if claims.has_incurred else developed.fixed

    def within(factor: Column) -> Column:
        return F.least(developed.fixed + factor * developed.developing, caps)

    trials = {str(i): within(F.lit(factor)) for i, factor in enumerate(_CAPPED_TRIALS)}
    found = claims.sums({"latest": F.least(latest, caps), **trials})
    factors = development.to_ultimate(claims.amounts(caps), claims.counts(), settings.tail)
    wanted = ratio(found.pop("latest") * factors, developed.loading.weight, 0.0)
    totals = np.stack(list(found.values()), axis=-1).reshape(wanted.size, -1)
    solved = [
        np.interp(own, row, _CAPPED_TRIALS) for own, row in zip(wanted.flat, totals, strict=True)
    ]
    factor = np.where(wanted > 0, np.reshape(solved, wanted.shape), developed.loading.factor)
    capped = F.least(within(by_cell(factor, claims)) * trend, uncapped)
    return F.when(is_open, capped).otherwise(F.least(uncapped, cap))
