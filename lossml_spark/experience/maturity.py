"""Say when open and unreported claims are enough to bias a price, and by about how much."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.core.formatting import counted
from lossml_spark.experience.checks import check_open_claims
from lossml_spark.experience.layout import with_role
from lossml_spark.experience.records import Records
from lossml_spark.exposure.layout import CLOSED_ON, REPORTED_ON
from lossml_spark.sources.lookalikes import lookalike
from lossml_udfs.ultimate.maturity import open_cost, unreported_share

_STEP = 30  # days
_MATERIAL = 0.02
_TOO_YOUNG = 0.25  # with this share of the claims open, settled ones cannot speak for them
_MUCH_RESERVED = 0.1
_REMEDY = "Price on the ultimate job's records."


class Standing(NamedTuple):
    """Counts as reported, and the mean of what the method values claims at."""

    claims: float
    opened: float
    mean: float


class _Outlook(NamedTuple):
    open_cost: float
    settled_amount: float
    unreported: float


def check_maturity(records: Records, standing: Standing, cap: float | None, fact: str) -> float:
    """Return what an open claim is likely to cost, or NaN where the dates do not show it.

    `fact` says what the method did with open claims that have no amount.
    """
    findings, kind = records.screening.findings, records.basis.kind
    claims, opened, mean = standing
    if kind == "ultimate":
        if cap and not records.basis.is_capped and opened:
            findings.note(
                "Open claims are capped at their mean ultimate, which leaves a little too much "
                f"under the cap. For factors of capped losses, set ultimate.cap = {cap:_.0f}."
            )
        return np.nan
    if kind == "incurred":
        fact = f"{counted(opened, 'open claim')} taken at paid plus case reserves."
    elif opened and (name := _unmapped_incurred(records)):
        fact += f' To use their amounts, set columns.incurred = "{name}".'
    outlook = _outlook(records, cap, bool(opened))
    share, is_dated = opened / claims, not np.isnan(outlook.open_cost)
    if kind == "settled" and not is_dated:
        check_open_claims(findings, opened, claims, fact)
    else:
        eventual = (outlook.settled_amount + opened * outlook.open_cost) / claims
        bias = 1 - mean / eventual
        size = "Case reserves tend to grow, so costs are probably too low."
        if bias > _MATERIAL:
            size = (
                "Claims that took longer to settle cost more, which puts the mean at "
                f"{eventual:,.0f} or above and not {mean:,.0f}: "
                f"costs are at least {bias:.0%} too low."
            )
        elif kind == "settled":
            size = "Too few have settled to show what they will cost, which is probably more."
        findings.check(
            "open_claims",
            bias if is_dated else share,
            fact,
            warn=bias > _MATERIAL or share > (_TOO_YOUNG if kind == "settled" else _MUCH_RESERVED),
            advice=f"That is {share:.0%} of the claims. {size} {_REMEDY}",
            tell=opened > 0,
        )
    if not np.isnan(outlook.unreported):
        findings.check(
            "unreported_claims",
            outlook.unreported,
            f"By the delays so far, {outlook.unreported:.1%} of the claims are yet to be reported.",
            warn=outlook.unreported > _MATERIAL,
            advice=f"Frequencies are too low by that. {_REMEDY}",
        )
    return outlook.open_cost


def _unmapped_incurred(records: Records) -> str | None:
    if with_role(records.table, "policy_id"):  # the exposure job has had its say
        return None
    return lookalike(records.table.dtypes, "incurred")


def _outlook(records: Records, cap: float | None, has_open: bool) -> _Outlook:
    """From the dates that the exposure job's records have."""
    table, nothing = records.table, F.lit(None).cast("date")
    reported, closed = (bool(with_role(table, name)) for name in (REPORTED_ON, CLOSED_ON))
    if not (reported or (closed and has_open)):
        return _Outlook(np.nan, np.nan, np.nan)
    days = [F.date_sub("end_date", 1), F.col(REPORTED_ON) if reported else nothing]
    days.append(F.col(CLOSED_ON) if closed else nothing)
    claims = table.frame.where(F.col("claim_status") != "none")
    steps = [
        F.unix_date(day).alias(n)
        for n, day in zip(("day", "reported", "closed"), days, strict=True)
    ]
    claims = claims.select(*steps, "claim_amount")
    last = claims.agg(F.max(F.greatest("day", "reported", "closed"))).collect()[0][0]

    def ago(day: str) -> Column:
        return F.floor((last - F.col(day)) / _STEP)

    amount = F.least("claim_amount", F.lit(cap or np.inf))
    is_settled = F.col("claim_amount").isNotNull()
    cells = (
        claims.groupBy(
            ago("day").alias("age"),
            (ago("day") - F.coalesce(ago("reported"), ago("day"))).alias("delay"),
            F.floor(
                (F.when(is_settled, F.col("closed")).otherwise(last) - F.col("day")) / _STEP
            ).alias("time"),
            is_settled.alias("is_settled"),
        )
        .agg(F.count("*").alias("claims"), F.sum(F.when(is_settled, amount)).alias("amount"))
        .toPandas()
    )
    return _Outlook(
        _open_cost(cells.dropna(subset="time")) if closed and has_open else np.nan,
        cells["amount"].sum(),
        _unreported(cells) if reported else np.nan,
    )


def _open_cost(cells: pd.DataFrame) -> float:
    settled, opened = cells[cells["is_settled"]], cells[~cells["is_settled"]]
    if settled.empty or opened.empty:
        return np.nan
    size = int(cells["time"].max()) + 1
    sums = [(settled, "claims"), (settled, "amount"), (opened, "claims")]
    return open_cost(*(np.bincount(own["time"].astype(int), own[n], size) for own, n in sums))


def _unreported(cells: pd.DataFrame) -> float:
    size = int(cells["age"].max()) + 1
    reports = np.zeros((size, size))
    np.add.at(reports, (size - 1 - cells["age"], cells["delay"]), cells["claims"])
    return unreported_share(reports)
