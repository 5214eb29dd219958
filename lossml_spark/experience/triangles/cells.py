"""A table with a row or a column for each cell: which rows count, and what they hold."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError, TooManyRejectsError
from lossml_spark.core.findings import Findings
from lossml_spark.core.frames import cached
from lossml_spark.experience.triangles.headers import FIRST_YEAR, families, family_of_each
from lossml_spark.experience.triangles.layout import TriangleLayout
from lossml_spark.experience.triangles.periods import Span
from lossml_spark.experience.triangles.segments import basis_named
from lossml_spark.experience.triangles.times import read_times
from lossml_spark.sources.accounts import REASON, REMARK, Amount, Measures, usable
from lossml_spark.sources.screening import ROW, Screening
from lossml_spark.sources.table import Fault, Table, key_names
from lossml_udfs.review.stack import PAID, REPORTED

MOST_CELLS = 5_000_000
_DASH = "^[-\u2013\u2014]+$"
_REPEATED = "the cell is given more than once (is a column missing from keys?)"


@dataclass(frozen=True)
class GivenCells:
    """`rows` has the keys, `origin` (a month), `place`, `exposure`, and a column for each basis."""

    rows: pd.DataFrame
    origins: list[Span]  # the labels among them
    valuations: list[Span] | None  # the labels among them; None if `place` is a lag and no month
    on_first_days: bool  # every valuation is dated the first of a month
    spoilt: dict[tuple[str, ...], str]  # the triangles that lost a row, and why


@dataclass(frozen=True)
class _Cell:
    place: Column
    columns: Mapping[str, str | None]  # by basis
    day: Column | None = None


def read_cells(
    table: Table, layout: TriangleLayout, amounts: Mapping[str, str], screening: Screening
) -> GivenCells:
    """`amounts` names the column of each basis."""
    if layout.cumulative is None:
        raise ConfigError("Say whether the amounts are cumulative: cumulative = true or false.")
    origins = read_times(table, "columns.origin", layout.columns.origin, layout.year_end)
    wide = _wide(table, layout, amounts)
    cells, checks, valuations = wide or _long(table, layout, amounts)
    is_mapped = layout.columns.model_fields_set & {"paid", "amount"}
    if wide and list(amounts) == [PAID] and not is_mapped:
        check_taken_as_paid(screening.findings, table.name, cells[0].columns[PAID] or "")
    marked = _mark(table, layout, cells, [origins.check, *checks], origins.start)
    keys = key_names(len(layout.keys))
    place = [*keys, "origin", "place"]
    values = ["exposure", *amounts]
    with ExitStack() as cache:
        marked = cached(marked, cache)
        rows = _collect(table, marked, [*place, "day", *values])
        if rows[rows[REASON].isna()].duplicated(place).any():  # rare, and it takes a shuffle
            marked = _mark_repeats(marked, place, values)
            rows = _collect(table, marked, [*place, "day", *values])
        screening.screen(table, marked, measures(amounts))

    lost = rows.dropna(subset=REASON).sort_values(REASON)
    if len(lost) and (not keys or lost[keys].isna().any(axis=None)):
        reason, row = screening.rejects.agg(F.min(F.struct("reason", "row"))).collect()[0][0]
        raise TooManyRejectsError(
            f"{table.name}: {reason}, and a triangle must not lose a cell. Mend the row, or leave "
            f"it out with where: {row[:400]}",
            screening.rejects,
        )
    spoilt = {
        tuple(key): f"a row of it is rejected, since {reason}"
        for *key, reason in lost[[*keys, REASON]].itertuples(index=False)
    }
    rows = rows[rows[REASON].isna()].drop(columns=REASON).astype(dict.fromkeys(values, float))
    on_first_days = bool((rows.pop("day") == 1).all())
    rows = rows.astype({"origin": int, "place": int})
    if valuations is None and rows["place"].min() >= FIRST_YEAR:
        screening.findings.note(f"{table.name}: the lags are taken as years of valuation.")
        rows["place"] = 12 * rows["place"] + (layout.year_end or 12) - 1
        valuations = [Span(0, 12)]
    return GivenCells(rows, origins.labels, valuations, on_first_days, spoilt)


def check_taken_as_paid(findings: Findings, source: str, header: str) -> None:
    """A wide table has no column whose name the user must give, and so may hold anything."""
    if basis_named(header) == PAID:
        return
    is_reported = (basis_named(header) or basis_named(source)) == REPORTED
    fact = f"{source}: the amounts are taken as paid"
    remedy = 'set columns.reported = "incurred" in a reserve review'
    findings.check(
        "taken_as_paid",
        is_reported,
        f"{fact}, though its name or headers say incurred."
        if is_reported
        else f"{fact}. If they are incurred, the reserve lacks the case reserves: {remedy}.",
        warn=is_reported,
        advice=f"The reserve is then only IBNR, too low by the case reserves: {remedy}. If they "
        'are paid, set columns.paid (or amount) to "paid".',
        tell=True,
    )


_Found = tuple[list[_Cell], list[Fault], list[Span] | None]


def _long(table: Table, layout: TriangleLayout, amounts: Mapping[str, str]) -> _Found:
    columns = layout.columns
    if not columns.valuation:
        table.require("columns.lag (or columns.valuation or payment_date)", columns.lag)
    own = {basis: table.require("the amounts", name)[0] for basis, name in amounts.items()}
    lag = table.find(columns.lag) or ""
    if not columns.valuation and not _holds_dates(table, lag):
        return [_Cell(table.number(lag), own)], table.count_checks(lag), None
    times = read_times(table, "columns.valuation", columns.valuation or lag, layout.year_end)
    return [_Cell(times.end, own, times.day)], [times.check], times.labels


def _holds_dates(table: Table, name: str) -> bool:
    return table.dtype(name).startswith(("date", "timestamp"))


def _wide(table: Table, layout: TriangleLayout, amounts: Mapping[str, str]) -> _Found | None:
    columns = layout.columns
    if layout.lags:
        if len(amounts) > 1:
            raise ConfigError("lags lists the columns of one amount, and columns names several.")
        names = table.require("lags", *layout.lags)
        return [_Cell(F.lit(i), dict.fromkeys(amounts, n)) for i, n in enumerate(names)], [], None
    taken = {table.find(name) for name in [*layout.keys, columns.origin, columns.exposure] if name}
    found = families([name for name in table.dtypes if name not in taken], layout.year_end)
    if columns.valuation or table.find(columns.lag) or not found:
        return None
    chosen = family_of_each(table.name, found, amounts)
    headers = {
        basis: {place: name for name, place in family.places.items()}
        for basis, family in chosen.items()
    }
    if any(len(headers[basis]) < len(family.places) for basis, family in chosen.items()):
        raise InputError(f"{table.name} has two columns for one age: list the right ones in lags.")
    cells = [
        _Cell(F.lit(place), {basis: own.get(place) for basis, own in headers.items()})
        for place in sorted(set().union(*headers.values()))
    ]
    used = {name for own in headers.values() for name in own.values()}
    if others := [name for name in table.dtypes if name not in used | taken]:
        table.findings.note(f"{table.name}: not read as cells: {', '.join(others)}.")
    return cells, [], next(iter(chosen.values())).valuations or None


def _mark(
    table: Table, layout: TriangleLayout, cells: list[_Cell], checks: list[Fault], origin: Column
) -> DataFrame:
    nothing = F.lit(None).cast("double")
    exposure = nothing
    checks = [*table.key_checks(layout.keys), *checks]
    if name := layout.columns.exposure:
        exposure = table.number(*table.require("columns.exposure", name))
        checks += _amount_checks(table, name)

    def struct(cell: _Cell) -> Column:
        names = [name for name in cell.columns.values() if name]
        faults = [check for name in names for check in _amount_checks(table, name)]
        return F.struct(
            cell.place.cast("double").alias("place"),
            (nothing if cell.day is None else cell.day).alias("day"),
            *((table.number(n) if n else nothing).alias(b) for b, n in cell.columns.items()),
            table.reason(faults).alias("fault"),
        )

    marked = table.frame.select(
        *table.keys(layout.keys),
        origin.alias("origin"),
        exposure.alias("exposure"),
        table.reason(checks).alias(REASON),
        table.row().alias(ROW),
        F.inline(F.array(*map(struct, cells))),
    )
    is_empty = F.coalesce(*cells[0].columns).isNull() & F.col("fault").isNull()
    is_remark = is_empty & F.col("origin").isNull()  # such as a footnote
    return marked.withColumns(
        {
            REASON: F.when(~is_remark, F.coalesce(REASON, "fault")),
            REMARK: F.when(is_remark, "with no origin and no amount, and so left out"),
        }
    )


def _amount_checks(table: Table, name: str) -> list[Fault]:
    """A dash is how a spreadsheet shows an empty cell."""
    checks = table.number_checks(name, required=False)
    if table.dtype(name) != "string":
        return checks
    return [(fault & ~table.text(name).rlike(_DASH), why) for fault, why in checks]


def _mark_repeats(marked: DataFrame, place: list[str], values: list[str]) -> DataFrame:
    """Exact copies of a cell count once. Copies that differ cannot both be right."""
    cell = Window.partitionBy(*place, REASON, REMARK)
    held = F.struct(*values)
    differs = F.min(held).over(cell) != F.max(held).over(cell)
    is_copy = F.row_number().over(cell.orderBy(ROW)) > 1
    return marked.withColumns(
        {
            REASON: F.coalesce(REASON, F.when(differs & F.col(REMARK).isNull(), _REPEATED)),
            REMARK: F.coalesce(
                REMARK, F.when(is_copy, "repeating a cell exactly, and counted once")
            ),
        }
    )


def _collect(table: Table, marked: DataFrame, columns: list[str]) -> pd.DataFrame:
    counts = ~usable() | F.col(REMARK).isNull()
    return at_most(table.name, marked.where(counts).select(*columns, REASON))


def measures(bases: Iterable[str]) -> Measures:
    """Each basis is reconciled, from the column of its name."""
    return Measures([Amount(basis, F.col(basis)) for basis in bases])


def at_most(source: str, cells: DataFrame) -> pd.DataFrame:
    rows = cells.limit(MOST_CELLS + 1).toPandas()
    if len(rows) > MOST_CELLS:
        raise InputError(f"{source} has over {MOST_CELLS:,} cells: check keys, or split it.")
    return rows
