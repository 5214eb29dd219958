"""Triangles from dated transactions, which Spark adds up.

Ages are measured back from the valuation date. A book of calendar years that is valued on 30 June
has the ages 6, 18 and 30 months, so that its last diagonal is as long as every other.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Findings, progress
from lossml_spark.experience.triangles.cells import at_most, measures
from lossml_spark.experience.triangles.coverage import check_reach, first_known_month, reach_of
from lossml_spark.experience.triangles.layout import TriangleLayout, day_of
from lossml_spark.experience.triangles.periods import MONTH_END, MONTHS, NAMES, Day, Grid, Periods
from lossml_spark.experience.triangles.times import Times, read_times
from lossml_spark.experience.triangles.triangles import Key, Placed
from lossml_spark.sources.accounts import REASON, REMARK, usable
from lossml_spark.sources.screening import ROW, Screening
from lossml_spark.sources.table import Table, key_names
from lossml_udfs.review.stack import COUNT

_SLOWEST_START = 3  # months from the first origin to the first payment, before it is looked into


@dataclass(frozen=True)
class _Ledger:
    """`rows` are the usable ones, and `days` counts them by origin month, month and day."""

    name: str
    rows: DataFrame
    rejected: DataFrame | None
    days: pd.DataFrame


def read_ledger(
    table: Table,
    layout: TriangleLayout,
    amounts: Mapping[str, str],
    claim_id: list[str] | None,
    screening: Screening,
) -> Placed:
    """`amounts` names the column of each basis. With `claim_id`, claims are counted too."""
    columns = layout.columns
    origins = read_times(table, "columns.origin", columns.origin, layout.year_end)
    dates = read_times(table, "columns.payment_date", columns.payment_date or "", layout.year_end)
    periods, step = _grain(table.name, origins, dates, layout)
    as_of = None if layout.as_of is None else day_of("as_of", layout.as_of, periods)
    anchor = as_of or Day(periods.offset - 1)
    _refuse_split_labels(table.name, dates, anchor, step)
    marked = _mark(table, layout, origins, dates, amounts, claim_id or [])
    ledger = _screened(table, marked, list(amounts), as_of, screening)
    findings = screening.findings
    reach = reach_of(table.name, ledger.days, anchor, step)
    before = Day(reach.end.month - step, anchor.day)
    remedy = f"Set as_of to the last day that it covers, such as {_iso(reach.last_payment)}"
    remedy += f" or {_iso(before)}, and year_end if the years are fiscal."
    check_reach(table.name, reach, as_of, findings, remedy)
    valuation = as_of or reach.end
    grid = Grid(periods, step, (valuation.month - periods.offset) % step + 1, valuation)

    is_split = layout.newest_origin != "whole" and _has_dates(ledger, grid)
    rows = _sums(ledger, grid, layout, list(amounts), bool(claim_id), is_split)
    spoilt = _lost_cells(ledger, grid, layout, rows)
    rows["age"] = grid.age_index(rows["origin"], rows["valued"])
    known_until = max(reach.complete_until, valuation.month)
    # Accidents after the valuation are no part of its reserve, and so none of its backtest.
    rows = rows[
        (rows["valued"] <= known_until) & (rows["early"] | (rows["origin"] != grid.newest_origin))
    ]
    return Placed(
        rows.drop(columns="valued"),
        grid,
        is_cumulative=False,
        zeros_until=known_until,
        known_from=None if layout.absent == "zero" else _start(ledger, grid, layout, findings),
        is_split=is_split,
        spoilt=spoilt,
    )


def _iso(day: Day) -> str:
    return str(day.as_date()) if day.month >= 12 else str(day.month // 12)


def _mark(
    table: Table,
    layout: TriangleLayout,
    origins: Times,
    dates: Times,
    amounts: Mapping[str, str],
    claim_id: list[str],
) -> DataFrame:
    columns = layout.columns
    names = table.require("the amounts", *amounts.values())
    claim_id = table.require("columns.claim_id", *claim_id)
    checks = [
        *table.key_checks([*layout.keys, *claim_id]),
        origins.check,
        dates.check,
        (dates.end < origins.start, f"{dates.name} is before {origins.name}"),
        (reduce(and_, map(table.blank, names)), f"{names[0]} is empty"),
        *(check for name in names for check in table.number_checks(name, required=False)),
    ]
    exposure = F.lit(None).cast("double")
    if columns.exposure:
        exposure = table.number(*table.require("columns.exposure", columns.exposure))
        checks += table.number_checks(columns.exposure, required=False)
    return table.frame.select(
        *table.keys(layout.keys),
        table.one_key(claim_id).alias("claim"),
        origins.start.alias("origin"),
        F.coalesce(origins.day, F.lit(1)).alias("origin_day"),
        dates.end.alias("month"),
        dates.last_day.alias("day"),
        exposure.alias("exposure"),
        *(table.number(name).alias(basis) for basis, name in amounts.items()),
        table.reason(checks).alias(REASON),
        table.row().alias(ROW),
    )


def _screened(
    table: Table, marked: DataFrame, bases: list[str], as_of: Day | None, screening: Screening
) -> _Ledger:
    """Rows after as_of are set aside from the totals, and kept for the backtest."""
    is_later = F.lit(False)
    if as_of:
        is_later = F.col("month") + (F.col("day") > as_of.day).cast("int") > as_of.month
    marked = marked.withColumn(REMARK, F.when(is_later, "dated after as_of"))
    progress("Checking the transactions")
    rows, _ = screening.screen(table, marked, measures(bases))
    days = rows.groupBy("origin", "month", "day").agg(
        F.count("*").alias("rows"), F.max("origin_day").alias("origin_day")
    )
    rejected = marked.where(~usable()) if screening.rejected else None
    return _Ledger(table.name, rows, rejected, at_most(table.name, days))


def _grain(
    source: str, origins: Times, dates: Times, layout: TriangleLayout
) -> tuple[Periods, int]:
    """The origin periods, and the months of a step of development."""
    months = MONTHS[layout.period] if layout.period else 12
    if not layout.period and origins.longest_label >= max(dates.longest_label, 3):
        months = origins.longest_label
    step = MONTHS[layout.development] if layout.development else months
    if step > months:
        raise ConfigError(f"development cannot be coarser than the origins' {NAMES[months]}s.")
    for times, setting, most in ((origins, "period", months), (dates, "development", step)):
        if times.longest_label > most:
            raise InputError(
                f"{source}: {times.name} names {NAMES[times.longest_label]}s, so {setting} "
                f'cannot be "{NAMES[most]}".'
            )
    if origins.has_fiscal_labels != dates.has_fiscal_labels and not layout.year_end:
        raise InputError(
            f"{source} has fiscal years beside calendar dates: set year_end to the month in "
            "which they end, such as 6."
        )
    return Periods(months, layout.year_end, origins.has_fiscal_labels), step


def _refuse_split_labels(source: str, dates: Times, anchor: Day, step: int) -> None:
    for span in dates.labels:
        if anchor.day != MONTH_END or (anchor.month - span.end) % min(span.months, step):
            raise InputError(
                f"{source}: {dates.name} names {NAMES[span.months]}s, so as_of and "
                "year_end must be at the end of one."
            )


def _has_dates(ledger: _Ledger, grid: Grid) -> bool:
    """Whether the origins say when in their period the accidents were."""
    days = ledger.days
    is_first_month = (days["origin"] - grid.periods.offset) % grid.periods.months == 0
    return not (is_first_month & (days["origin_day"] == 1)).all()


def _place(grid: Grid) -> list[Column]:
    """A row's origin period, and the month of the first valuation that sees it."""
    periods = grid.periods
    month = F.col("month") + (F.col("day") > grid.valuation.day).cast("int")
    steps_back = F.floor((grid.valuation.month - month) / grid.step)
    return [
        F.floor((F.col("origin") - periods.offset) / periods.months).alias("origin"),
        (grid.valuation.month - steps_back * grid.step).alias("valued"),
    ]


def _lost_cells(
    ledger: _Ledger, grid: Grid, layout: TriangleLayout, sums: pd.DataFrame
) -> dict[Key, str]:
    """The triangles with a cell whose every row is rejected, which would then read as zero."""
    if ledger.rejected is None:
        return {}
    keys = key_names(len(layout.keys))
    rejected = ledger.rejected.where(F.col("month") >= F.col("origin"))
    cells = rejected.groupBy(*keys, *_place(grid)).agg(F.min(REASON).alias("reason")).dropna()
    found = at_most(ledger.name, cells.where(F.col("valued") <= grid.valuation.month))
    place = [*keys, "origin", "valued"]
    found = found.merge(sums[place], "left", place, indicator=True).sort_values(place)
    lost = found.loc[found["_merge"] == "left_only", [*keys, "origin", "reason"]]
    return {
        tuple(key): f"every row of a cell of {grid.periods.label(origin)} is rejected, since {why}"
        for *key, origin, why in lost.itertuples(index=False)
    }


def _sums(
    ledger: _Ledger,
    grid: Grid,
    layout: TriangleLayout,
    bases: list[str],
    count_claims: bool,
    is_split: bool,
) -> pd.DataFrame:
    """`early` marks the accidents in that part of each period which the newest origin has had."""
    periods = grid.periods
    valuation = grid.valuation
    is_early = F.lit(True)
    if is_split and grid.elapsed < 1:
        into = F.pmod(F.col("origin") - periods.offset, F.lit(periods.months))
        into += (F.col("origin_day") > valuation.day).cast("int")
        is_early = into <= (valuation.month - periods.offset) % periods.months
    keys = key_names(len(layout.keys))
    rows = ledger.rows.select(
        *keys,
        *_place(grid),
        is_early.alias("early"),
        "claim",
        "exposure",
        *bases,
    )
    place = [*keys, "origin", "early"]
    progress("Adding up the triangles")
    sums = rows.groupBy(*place, "valued").agg(
        *(F.sum(basis).alias(basis) for basis in bases),
        F.min("exposure").alias("exposure"),
        F.max("exposure").alias("most"),
    )
    found = at_most(ledger.name, sums)
    if count_claims:  # a claim counts from its first transaction
        claims = rows.groupBy(*place, "claim").agg(F.min("valued").alias("valued"))
        counts = claims.groupBy(*place, "valued").agg(F.count("*").alias(COUNT))
        found = found.merge(counts.toPandas(), "left", [*place, "valued"])
    return found


def _start(ledger: _Ledger, grid: Grid, layout: TriangleLayout, findings: Findings) -> int | None:
    """The first valuation whose whole step is in the ledger, if that is not the first of all."""
    days = ledger.days
    days = days[days["month"] <= grid.valuation.month]
    if days.empty:
        raise InputError(f"{ledger.name} has no payment on or before as_of = {layout.as_of}.")
    gap = _SLOWEST_START if _has_dates(ledger, grid) else grid.periods.months - 1
    known_from = first_known_month(days, grid.valuation, grid.step, gap)
    first_payment = Day(*map(int, min(zip(days["month"], days["day"], strict=True))))
    first_origin = grid.periods.label(grid.periods.number(days["origin"].min()))
    findings.check(
        "ledger_start",
        days["month"].min() - days["origin"].min(),
        f"{ledger.name} has its first payment on {first_payment}, and its first origin is "
        f"{first_origin}.",
        warn=known_from is not None and layout.absent is None,
        advice="The ledger starts late, so earlier payments are taken as unknown: the old origins' "
        "amounts to date are not known, and the factors rest on less. Add those payments, or say "
        'absent = "unknown" or, if there were none, absent = "zero".',
        tell=known_from is not None,
    )
    return known_from
