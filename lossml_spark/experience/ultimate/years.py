"""Each year's exposure and premium, and its losses from paid to trended ultimate."""

from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Account, Findings
from lossml_spark.core.formatting import listing
from lossml_spark.experience.basis import ULTIMATE, WEIGHT
from lossml_spark.experience.layout import with_role
from lossml_spark.experience.ultimate.claims import Claims
from lossml_spark.experience.ultimate.development import Developed
from lossml_spark.experience.ultimate.origins import Origins
from lossml_spark.experience.ultimate.settings import UltimateSettings
from lossml_spark.experience.ultimate.trends import Trends
from lossml_spark.exposure.layout import DAYS_PER_YEAR, EARNED_PREMIUM, TERM_START
from lossml_spark.sources.table import Table
from lossml_udfs.review.links import ratio

ON_LEVEL = "on_level_premium"
_EPOCH = date(1970, 1, 1)
_MOST_LEVERAGE = 5.0


def on_level_factor(settings: UltimateSettings) -> Column:
    """A term is charged at the rates of its first day, so it lacks every later change."""
    factor = F.lit(1.0)
    for own in settings.rate_changes:
        factor *= F.when(F.col(TERM_START) < F.lit(own.date), 1 + own.change).otherwise(1.0)
    return factor


def from_day(records: DataFrame, first: date, has_premium: bool) -> DataFrame:
    """A record that takes in the day keeps its later part, and so its claim."""
    start = F.greatest("start_date", F.lit(first))
    days = F.datediff("end_date", start)
    changes = {"start_date": start, "days": days, "exposure": days / DAYS_PER_YEAR}
    if has_premium:
        share = F.coalesce(F.try_divide(days, F.col("days")), F.lit(1.0))
        changes[EARNED_PREMIUM] = F.col(EARNED_PREMIUM) * share
    return records.where(F.col("end_date") > F.lit(first)).withColumns(changes)


def earned(
    records: Table, end: date, as_of: date, settings: UltimateSettings
) -> tuple[Origins, pd.DataFrame]:
    """By origin: records, exposure, the part of it that is priced, any premium, and its middle."""
    sums = {"records": F.count("*")}
    if with_role(records, "premium"):
        sums[EARNED_PREMIUM] = F.sum(EARNED_PREMIUM)
        if settings.rate_changes:
            sums[ON_LEVEL] = F.sum(F.col(EARNED_PREMIUM) * on_level_factor(settings))
    spans = records.frame.groupBy(*(F.unix_date(n).alias(n) for n in ("start_date", "end_date")))
    found = spans.agg(*(own.alias(name) for name, own in sums.items())).toPandas()
    if found.empty or _date(found["end_date"].max() - 1) > as_of:
        raise InputError(f"{records.name} has no records, or some after as_of ({as_of}).")
    start, stop = found["start_date"].to_numpy(), found["end_date"].to_numpy()
    origins = Origins.between(_date(np.minimum(start, stop - 1).min()), end)
    first = ((settings.from_date or date.min) - _EPOCH).days
    if first >= stop.max():
        raise ConfigError(f"from_date is after the last day of cover, {_date(stop.max() - 1)}.")

    rows, count = [], found["records"].to_numpy()
    for begins, ends in pairwise(origins.edges):
        since, until = np.maximum(start, begins), np.minimum(stop, ends)
        days = np.maximum(until - since, 0)
        share = ratio(days.astype(float), (stop - start).astype(float), 0.0)
        rows.append(
            {
                "exposure": count @ days / DAYS_PER_YEAR,
                "priced_exposure": count
                @ np.maximum(until - np.maximum(since, first), 0)
                / DAYS_PER_YEAR,
                "middle": (count * days)
                @ (since + until)
                / 2
                / (count @ days or np.nan)
                / DAYS_PER_YEAR,
                **{name: found[name].to_numpy() @ share for name in sums},
            }
        )
    return origins, pd.DataFrame(rows)


def _date(day: int) -> date:
    return date.fromordinal(_EPOCH.toordinal() + int(day))


def tables(
    claims: Claims,
    developed: Developed,
    valued: dict[str, Column],
    trends: Trends,
    earned: pd.DataFrame,
    settings: UltimateSettings,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By year, and by segment and year. Their parts add up to `trended`."""
    losses = valued[ULTIMATE] * valued[WEIGHT]
    is_priced = F.col("_day") >= F.lit(settings.from_date or date(1900, 1, 1))
    found = claims.sums(
        {
            "trended": losses,
            "priced_losses": F.when(is_priced, losses),
            "priced_claims": is_priced.cast("int"),
        }
    )
    sums, ultimate = developed.sums, developed.ultimate
    known = ultimate - developed.unreported
    paid = sums["paid"] if claims.has_incurred else sums["latest"]
    parts = {
        "claims": sums["claims"],
        "open_claims": sums["open"],
        "ultimate_claims": sums["claims"] * developed.counts,
        "paid": paid,
        "case": sums["latest"] - paid,
        "development": known - sums["latest"],
        "unreported": developed.unreported,
        "ultimate": ultimate,
        "trend": found["trended"] - ultimate,
        **found,
    }
    parts = {name: own.round(6) + 0.0 for name, own in parts.items()}  # or a nil shows as -1e-10
    labels = claims.origins.labels
    cells = claims.segments.loc[claims.segments.index.repeat(len(labels))].reset_index(drop=True)
    cells = cells.rename(columns={name: f"by_{name}" for name in (*parts, "year")})
    by_segment = cells.assign(
        year=labels * len(claims.segments), **{name: own.ravel() for name, own in parts.items()}
    )
    by_year = pd.DataFrame({"year": labels} | {n: own.sum(axis=0) for n, own in parts.items()})
    by_year = by_year.join(earned.drop(columns=["records", "middle"])).join(trends.points)
    by_year["pure_premium"] = by_year["trended"] / by_year["exposure"].where(
        by_year["exposure"] > 0
    )
    if premium := next((name for name in (ON_LEVEL, EARNED_PREMIUM) if name in earned), None):
        by_year["loss_ratio"] = by_year["trended"] / earned[premium].where(earned[premium] > 0)
    return by_year, by_segment


def check_years(findings: Findings, years: pd.DataFrame, settings: UltimateSettings) -> None:
    priced = years[years["priced_exposure"] > 0]
    leverage = priced["ultimate"] / (priced["paid"] + priced["case"])
    young = priced[leverage > _MOST_LEVERAGE]
    findings.check(
        "leverage",
        leverage.max(),
        f"The ultimate of a priced year is up to {leverage.max():.1f} times what it shows so far.",
        warn=young["priced_losses"].sum() > 0.1 * priced["priced_losses"].sum(),
        advice=f"A few claims can move {listing(young['year'])} far, either way: map case "
        "reserves, or price on older years too.",
    )
    is_bare = (priced["claims"] == 0) & (
        priced["priced_exposure"] * years["claims"].sum() > 3 * years["exposure"].sum()
    )
    if is_bare.any():
        findings.warn(
            "years_without_claims",
            priced["priced_exposure"][is_bare].sum() / priced["priced_exposure"].sum(),
            f"{listing(priced['year'][is_bare])}: exposure, and no claim to develop. The pure "
            "premium is too low by that share of the exposure: leave it out of the study.",
        )
    earlier = years["trended"].sum() - years["priced_losses"].sum()
    set_aside = {"before from_date": earlier} if settings.from_date else {}
    account = Account(
        "The records", "trended ultimate losses", years["priced_losses"].sum(), set_aside, {}
    )
    findings.accounts.append(account)
