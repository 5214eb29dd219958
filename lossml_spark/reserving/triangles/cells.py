"""Triangles from long or wide tables, or from dated payments that Spark adds up."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.frames import cached
from lossml_spark.reserving.periods import last_paid_period
from lossml_spark.reserving.triangles.settings import QUARTER, TriangleSettings
from lossml_spark.sources.accounts import REASON, REMARK, usable
from lossml_spark.sources.screening import ROW, Screening
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table, key_names
from lossml_udfs.triangles.triangle import Triangle

_MOST_CELLS, _WIDEST = 5_000_000, 1000


@dataclass(frozen=True)
class Triangles:
    """By key: the triangle, or why there is none."""

    found: dict[tuple[str, ...], Triangle | str]
    screening: Screening


def read_triangles(given: Input, settings: TriangleSettings) -> Triangles:
    columns, key = settings.columns, key_names(len(settings.keys))
    table = open_table(given, "triangles", settings.keys)
    table.require("keys", *settings.keys)
    screening = Screening(settings.max_reject_share)
    with ExitStack() as cache:
        marked = cached(_mark(table, settings), cache)
        screening.screen(table, marked)
        # Rejected rows keep their keys, so that a triangle with no other row is still reported.
        place = [F.when(usable(), F.col(name)).alias(name) for name in ("origin", "lag")]
        sums = [
            F.sum("amount").alias("amount"),
            F.min("exposure").alias("exposure"),
            F.max("exposure").alias("most"),
        ]
        cells = marked.groupBy(*key, *place).agg(*sums).limit(_MOST_CELLS + 1).toPandas()
    if len(cells) > _MOST_CELLS:
        raise InputError(f"{table.name} has over {_MOST_CELLS:,} cells: check keys, or split it.")
    cells = cells.dropna(subset=key).astype({"origin": float, "lag": float})
    last = None
    if columns.payment_date:
        last = last_paid_period(
            cells["origin"] + cells["lag"], settings.last_period(), table.name, settings.label
        )
        screening.findings.note(
            f"Payments are taken as complete to the end of {settings.label(last)}."
        )
    else:
        cells["lag"] = _lag_steps(cells["lag"], table.name, settings, screening.findings)
    groups = cells.groupby(key) if key else [((), cells)]
    return Triangles({own: _triangle(rows, settings, last) for own, rows in groups}, screening)


def _lag_steps(
    lags: pd.Series, source: str, settings: TriangleSettings, findings: Findings
) -> pd.Series:
    """Lags may count periods from 0 or from 1, or be in months."""
    first, months = lags.min(), 12 if settings.period == "year" else 3
    step = max(np.gcd.reduce((lags - first).dropna().astype(int).unique()), 1)
    if step not in (1, months) or first > step:
        raise InputError(
            f"{source}: the lags start at {first:g} and go up by {step}. With period = "
            f"{settings.period!r} they must start at 0 or 1 and go up by 1, or be in steps of "
            f"{months} months."
        )
    findings.note(f"{source}: lag {first:g} is taken as the origin {settings.period} itself.")
    return (lags - first) / step


def _mark(table: Table, settings: TriangleSettings) -> DataFrame:
    columns = settings.columns
    origin, origin_check = _period(
        table, table.require("columns.origin", columns.origin)[0], settings
    )
    checks, exposure = [*table.key_checks(settings.keys), origin_check], F.lit(None).cast("double")
    if columns.exposure:
        exposure = table.number(*table.require("columns.exposure", columns.exposure))
        checks += table.number_checks(columns.exposure, required=False)
    if wide := _lag_columns(table, settings):
        lagged = [(F.lit(float(i if settings.lags else name)), name) for i, name in enumerate(wide)]
    else:
        lag, lag_checks = _lag(table, origin, settings)
        lagged, checks = (
            [(lag, table.require("columns.amount", columns.amount)[0])],
            checks + lag_checks,
        )
    cells = [
        F.struct(
            lag.alias("lag"),
            table.number(name).alias("amount"),
            table.reason(table.number_checks(name, required=bool(columns.payment_date))).alias(
                "fault"
            ),
        )
        for lag, name in lagged
    ]
    marked = table.frame.select(
        *table.keys(settings.keys),
        origin.alias("origin"),
        exposure.alias("exposure"),
        table.reason(checks).alias(REASON),
        F.lit(None).cast("string").alias(REMARK),
        table.row().alias(ROW),
        F.inline(F.array(*cells)),
    ).withColumn(REASON, F.coalesce(REASON, "fault"))
    if columns.payment_date:
        return marked
    copies = F.count("*").over(Window.partitionBy(*key_names(len(settings.keys)), "origin", "lag"))
    repeated = F.when(
        copies > 1, "the cell is given more than once (is a column missing from keys?)"
    )
    return marked.withColumn(REASON, F.coalesce(REASON, repeated))


def _lag_columns(table: Table, settings: TriangleSettings) -> list[str]:
    """Those of a wide triangle: the ones listed, or else the ones that are named by numbers."""
    if settings.lags or settings.columns.payment_date or table.find(settings.columns.lag):
        return table.require("lags", *(settings.lags or []))
    return sorted((name for name in table.dtypes if name.isdecimal()), key=int)


def _lag(table: Table, origin: Column, settings: TriangleSettings) -> tuple[Column, list[Fault]]:
    if name := settings.columns.payment_date:
        paid, readable = _period(table, table.require("columns.payment_date", name)[0], settings)
        return paid - origin, [
            readable,
            (paid < origin, f"{name} is before {settings.columns.origin}"),
        ]
    name = table.require("columns.lag", settings.columns.lag)[0]
    return table.number(name), table.count_checks(name)


def _period(table: Table, name: str, settings: TriangleSettings) -> tuple[Column, Fault]:
    if settings.period == "year":
        year, (unreadable, words) = table.year(name)
        return year.cast("double"), (unreadable, f'{words}; for quarters, set period = "quarter"')
    day, text = table.date(name), table.text(name)
    year, quarter = (
        F.when(text.rlike(QUARTER), F.regexp_extract(text, QUARTER, i).cast("int")) for i in (1, 2)
    )
    period = F.coalesce(4 * F.year(day) + F.quarter(day), 4 * year + quarter) - 1
    return period.cast("double"), (period.isNull(), f"{name} is not a quarter (2024-Q1) or a date")


def _triangle(cells: pd.DataFrame, settings: TriangleSettings, last: int | None) -> Triangle | str:
    """With `last`, the cells are sums of payments up to that period, and one with none is zero."""
    cells = cells.dropna(subset=["origin", "lag", "amount"])
    if cells.empty:
        return "it has no usable cell"
    first = int(cells["origin"].min())
    origin, lag = cells["origin"].to_numpy(int) - first, cells["lag"].to_numpy(int)
    size = (origin.max() + 1, lag.max() + 1)
    if last is not None:
        # Which origins there are must not depend on payments after as_of.
        seen = origin[origin + lag + first <= (settings.last_period() or last)]
        size = (seen.max(initial=0) + 1, last - first + 1)
        cells, lag, origin = (values[origin < size[0]] for values in (cells, lag, origin))
    if max(size) > _WIDEST:
        return f"it spans {max(size):,} periods: check its origins and lags"
    values = np.full(size, np.nan)
    if last is not None:
        values[np.add.outer(*map(np.arange, size)) <= last - first] = 0
    values[origin, lag] = cells["amount"]
    exposure = None
    if settings.columns.exposure:
        ends = cells.groupby(origin).agg({"exposure": "min", "most": "max"}).reindex(range(size[0]))
        if (ends["exposure"] < ends["most"]).any():
            return f"{settings.columns.exposure} is not the same throughout an origin"
        exposure = ends["exposure"].to_numpy(float)
    return Triangle(values, bool(settings.cumulative), first, exposure)
