"""Give a file's columns their types, where nothing would be lost, however they are spelled.

From the counts of each column's kinds of value, the driver decides the decimal mark and the order
of day and month, or else that only a setting can.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.frames import col, quote, to_spark, with_columns
from lossml_spark.sources import spelled_dates, spelled_numbers
from lossml_spark.sources.cells import Cells, Tally, count_kinds
from lossml_spark.sources.options import FileOptions, Mark, Order
from lossml_spark.sources.table import DATES, DOUBT, NUMBER_DOUBT, Table, plain_name

_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def typed(cells: Cells, options: FileOptions, text: Iterable[str], parsed: Iterable[str]) -> Table:
    """Numbers become numbers and dates become ISO, apart from codes and the columns in `text`.

    The `parsed` columns keep their spelling.
    """
    table, tallies = count_kinds(cells)
    kept = set(map(plain_name, text))
    kept |= {plain_name(n) for n in tallies if tallies[n].share("spelled", "date")} & set(
        map(plain_name, parsed)
    )
    tallies = {name: own for name, own in tallies.items() if plain_name(name) not in kept}
    numbers = {
        name: own
        for name, own in tallies.items()
        if own.share("whole", "decimal", "spelled") > 0.5 and not own.kinds["code"]
    }
    for name in [name for name, own in numbers.items() if len(own.shapes.currencies) > 1]:
        signs = " and ".join(sorted(numbers.pop(name).shapes.currencies))
        table.findings.note(f"{table.name}: {name} mixes {signs}, so it is not read as numbers.")

    frame, types = table.frame, {}
    marks = _marks(table, tallies, numbers, options.decimal, cells)
    for name, doubt in _number_doubts(table.name, tallies, numbers, marks).items():
        frame = frame.withMetadata(name, {NUMBER_DOUBT: doubt})
        numbers.pop(name, None)
    for name in numbers:
        mark = marks[name] or "."
        own, shapes = numbers[name], numbers[name].shapes
        if own.kinds["spelled"] or mark == ",":
            frame = frame.withColumn(name, spelled_numbers.plain(col(name), mark))
        readable = shapes.readable(mark)
        if (
            own.share("whole", "decimal", "spelled") == 1
            and not own.kinds["dash"]
            and readable >= own.details["spelled"].keys()
        ):
            is_whole = all(
                s in readable and not re.search(f"[{mark}]|9[eE]", s) for s in shapes.counts
            )
            types[name] = "BIGINT" if is_whole else "DOUBLE"
    casts = {name: F.expr(f"TRY_CAST({quote(name)} AS {kind})") for name, kind in types.items()}
    dated = {name: own.details["date"] for name, own in tallies.items() if _holds_dates(own)}
    frame = _with_iso_dates(table, with_columns(frame, casts), dated, options.date_order)
    for name, own in tallies.items():
        if own.share("date", "iso") > 0.5 and not frame.schema[name].metadata:
            frame = frame.withMetadata(name, {DATES: True})
    return Table(table.name, frame.select(*map(col, table.frame.columns)), table.findings)


def _marks(
    table: Table,
    tallies: Mapping[str, Tally],
    numbers: Collection[str],
    given: Mark | None,
    cells: Cells,
) -> dict[str, Mark | None]:
    """Each column's decimal mark: as set, or as it shows, or as the rest of the file does."""
    shown = {name: own.shapes.own_mark() for name, own in tallies.items()}
    in_file, delimiter = {shown[name] for name in numbers} - {None}, cells.delimiter
    marks = {}
    for name, own in tallies.items():
        mark, doubtful = given or shown[name], own.shapes.doubtful
        is_plain = doubtful <= own.details["decimal"].keys()
        if doubtful and not given and delimiter is None:
            if mark == "," or name in cells.pointed_text:
                mark = None  # a workbook's true numbers have a point, whatever its text has
            elif is_plain and not own.shapes.votes(","):
                mark = "."
        elif doubtful and not mark and not own.shapes.votes(","):
            if in_file == {","}:
                mark = "," if delimiter != "," and not own.shapes.votes(".") else None
            elif in_file == {"."} or delimiter == ",":
                mark = "."
        marks[name] = mark
        if not doubtful or given or name not in numbers:
            continue
        if not mark:
            raise InputError(
                f"{table.name}: in column {name}, {own.examples[min(doubtful)]!r} may have a "
                'decimal mark or a mark of thousands. Set decimal = "." or "," on this source.'
            )
        if mark == "," or not is_plain:
            note = (
                f"{table.name}: the decimal mark is taken as {mark!r}. If it is not, set decimal."
            )
            table.findings.note(note)
    return marks


def _number_doubts(
    source: str,
    tallies: Mapping[str, Tally],
    numbers: Collection[str],
    marks: Mapping[str, Mark | None],
) -> dict[str, str]:
    """Columns left as text in which 1.500 could be misread. Only a job that needs numbers stops."""
    doubts = {}
    for name, own in tallies.items():
        mark = marks[name]
        if name in numbers and mark and own.shapes.contradicts(mark):
            cause = f"the column's other numbers do not have the decimal mark {mark!r}"
        elif name not in numbers and mark != "." and "9.999" in own.details["decimal"]:
            cause = "the column also has words, leading zeros or several currencies"
        else:
            continue
        doubts[name] = (
            f"{source}: in column {name}, {own.examples[min(own.shapes.doubtful)]!r} can be read "
            f"two ways, and {cause}. Mend the file, or derive the number."
        )
    return doubts


def _holds_dates(tally: Tally) -> bool:
    """Split limits such as 25/50/25 look like dates, but seldom all can be."""
    texts = tally.details["date"]
    short = [text for text in texts if spelled_dates.has_short_year(text)]
    real = [t for t in short if spelled_dates.read(t, "dmy") or spelled_dates.read(t, "mdy")]
    is_real = sum(map(texts.__getitem__, real)) >= 0.95 * sum(map(texts.__getitem__, short))
    return bool(texts) and is_real and tally.share("date", "iso", "whole") > 0.5


def _with_iso_dates(
    table: Table, frame: DataFrame, columns: Mapping[str, Counter[str]], given: Order | None
) -> DataFrame:
    """A column that could be read two ways is left as it is, and stops only a job that uses it."""
    possible = {name: spelled_dates.possible_orders(texts) for name, texts in columns.items()}
    in_file = {orders[0] for orders in possible.values() if len(orders) == 1}
    for name, texts in columns.items():
        orders = possible[name]
        orders = [given] if given else [o for o in orders if in_file == {o}] or orders
        readings = {text: {spelled_dates.read(text, order) for order in orders} for text in texts}
        if doubtful := sorted(text for text, days in readings.items() if len(days) != 1):
            cause = f"{doubtful[0]!r} can be read more than one way"
            doubt = (
                f"{table.name}: in column {name}, "
                f"{cause if orders else 'some dates have the day first and some the month'}. "
                'Set date_order = "dmy", "mdy" or "ymd" on this source.'
            )
            frame = frame.withMetadata(name, {DOUBT: doubt})
            continue
        days = [(text, str(day)) for text, (day,) in readings.items() if day]
        iso = to_spark(frame.sparkSession, pd.DataFrame(days, columns=["_day", "_iso"]))
        day, time = (F.regexp_extract(col(name), spelled_dates.PATTERN, i) for i in (1, 2))
        frame = frame.withColumn("_day", day).join(F.broadcast(iso), "_day", "left")
        respelled = F.concat("_iso", F.regexp_replace(time, "^(, |:)", " "))
        frame = frame.withColumn(name, F.coalesce(respelled, col(name))).drop("_day", "_iso")
        said = [f"dates are read {_ORDER_WORDS[orders[0]]}"] * (not given and len(orders) == 1)
        said += ["two-digit years are 1950 to 2049"] * any(map(spelled_dates.has_short_year, texts))
        table.findings.note(*(f"{table.name}: {words}." for words in said))
    return frame
