"""What a source's own settings do to its rows: derive, where and control totals."""

import re
from collections.abc import Mapping

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.formatting import counted
from lossml_spark.core.frames import col, with_columns
from lossml_spark.sources.table import DATES, MALFORMED, Table


def refine(table: Table, derive: Mapping[str, str], where: str | None) -> Table:
    """Apply `derive` and `where`, and run them once so that a fault in them is named here.

    A CSV's dates are ISO text, which most SQL takes. They become dates where it does not.
    """
    if where is None and not derive:
        return table
    sql = " ".join([where or "", *derive.values()])
    named = [name for name in table.dtypes if re.search(_mention(name), sql)]
    for name in named:
        table.refuse_doubt(name)
    dates = [name for name in named if DATES in table.frame.schema[name].metadata]
    # Without ANSI mode, text plus a number of days is null and not an error.
    summed = [n for n in dates if re.search(rf"{_mention(n)}`?\s*[-+]", sql)]
    try:
        frame, left_out = _applied(table, derive, where, summed)
    except PySparkException:
        if summed == dates:
            raise
        frame, left_out = _applied(table, derive, where, dates)
    if left_out:
        table.findings.note(f"{table.name}: {counted(left_out, 'row')} left out by where.")
    return Table(table.name, frame, table.findings)


def _mention(name: str) -> str:
    return rf"(?i)(?<!\w){re.escape(name)}(?!\w)"


def _applied(
    table: Table, derive: Mapping[str, str], where: str | None, dates: list[str]
) -> tuple[DataFrame, int]:
    """The rows kept, and the count of the others. `dates` are dates only while the SQL runs."""
    replaced = {name.lower() for name in derive}
    texts = {f"_text_{i}": name for i, name in enumerate(dates) if name.lower() not in replaced}
    saved = {own: col(name) for own, name in texts.items()}
    frame = with_columns(table.frame, saved | {name: _date(table, name) for name in dates})
    for name, expression in derive.items():
        frame = frame.withColumn(name, F.expr(expression))
    keep = F.coalesce(F.expr(where or "true"), F.lit(False))
    if MALFORMED in frame.columns:
        keep = keep | F.col(MALFORMED).isNotNull()
    derived = [F.count(F.when(keep, col(name))) for name in derive]
    left_out = frame.agg(F.count_if(~keep), *derived).collect()[0][0]
    restored = with_columns(frame.where(keep), {name: F.col(own) for own, name in texts.items()})
    return restored.drop(*texts), left_out


def _date(table: Table, name: str) -> Column:
    """As null, a date that cannot be read would vanish in coalesce or greatest."""
    day = table.date(name)
    fault = F.raise_error(table.naming_value(name, "is not a date"))
    return F.when(day.isNull() & ~table.blank(name), fault).otherwise(day)


def check_control_totals(table: Table, totals: Mapping[str, float]) -> None:
    """`totals` are by column, or `rows`. One given in whole units may have been rounded."""
    if not totals:
        return
    sums = [
        F.count("*")
        if name == "rows" and not table.find(name)
        else F.sum(table.number(*table.require("control_totals", name)))
        for name in totals
    ]
    for (name, given), found in zip(
        totals.items(), table.frame.agg(*sums).collect()[0], strict=True
    ):
        is_whole = float(given).is_integer()
        gap, digits = (found or 0) - given, 0 if is_whole else 2
        if abs(gap) > (0.5 if is_whole else 0.005) + 1e-13 * abs(given):
            raise InputError(
                f"{table.name}: {name} comes to {found or 0:,.{digits}f}, and its control total is "
                f"{given:,.{digits}f}: a difference of {gap:+,.{digits}f}. "
                "Check that the extract is whole, and that its numbers can be read."
            )
        fact = f"{table.name}: {name} agrees with its control total, {given:,.{digits}f}."
        table.findings.check("control_total", gap, fact, warn=False, advice="", tell=True)
