"""A file's cells as text, and one pass that counts each column's kinds of value."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.core.frames import col
from lossml_spark.sources import spelled_dates, spelled_numbers, values
from lossml_spark.sources.header import UNNAMED
from lossml_spark.sources.lookalikes import lookalike
from lossml_spark.sources.spelled_numbers import Shapes
from lossml_spark.sources.table import MALFORMED, Table

# Spark takes the line ending from the first break, even a quoted one, and may leave a return.
PADDING = " \t\u00a0\r"
_FIGURES = rf"\x01(?:[^\p{{L}}]|{spelled_numbers.CURRENCY})*+$"
_TOTAL = rf"(?i)^ *(grand )?(totals?|sum):? *{_FIGURES}"
_LIKE_A_TOTAL = rf"(?i)^ *((grand |sub[ -]?)?totals?\b[^\x01]*|sum:? *){_FIGURES}"
_ERROR = f"(?i)^({values.SPREADSHEET_ERROR})$"
# Full-width digits, and the marks that go with them. In a name, such as an address, they stay.
_WIDE = "".join(chr(ord(narrow) + 0xFEE0) for narrow in "0123456789+,-./:()")
_WIDE_NUMBER = f"^(?=.*[{_WIDE}])[{_WIDE}0-9+,./:() -]+$"
_AMOUNTS = ("claim_amount", "paid", "case_reserve", "incurred", "written_premium")


@dataclass(frozen=True)
class Cells:
    """A file's rows as text. A workbook has no delimiter.

    `pointed_text` names a workbook's columns whose numbers saved as text are all like 1.500.
    """

    table: Table
    delimiter: str | None
    pointed_text: Collection[str] = ()


class Tally:
    """One column's values by kind; numbers also by shape, and dates by their text."""

    def __init__(self) -> None:
        self.kinds: Counter[str] = Counter()
        self.details: dict[str, Counter[str]] = defaultdict(Counter)
        self.examples: dict[str, str] = {}

    def share(self, *kinds: str) -> float:
        return sum(self.kinds[kind] for kind in kinds) / (
            self.kinds.total() - self.kinds["dash"] or 1
        )

    @property
    def shapes(self) -> Shapes:
        return Shapes(self.details["decimal"] + self.details["spelled"])


def count_kinds(cells: Cells) -> tuple[Table, dict[str, Tally]]:
    """The table trimmed, and without a row of totals; and what its columns hold."""
    source, names = cells.table.name, list(cells.table.dtypes)
    spaced = {name: F.replace(col(name), F.lit("\u00a0"), F.lit(" ")) for name in names}
    trimmed = {name: F.btrim(value, F.lit(PADDING)) for name, value in spaced.items()}
    frame = cells.table.frame.withColumns({n: F.when(v != "", v) for n, v in trimmed.items()})
    row = F.concat_ws("\x01", *map(col, names))
    total = F.when(row.rlike(_LIKE_A_TOTAL), row.rlike(_TOTAL))  # null, or whether it surely is
    flags = {"total": total, "malformed": F.lit(False), "runaway": F.lit("")}
    if cells.delimiter:
        # An unclosed quote swallows the rows after it into one value, or into one malformed line.
        # Prose has commas too, but with a space after them.
        mark = f"\\x{{{ord(cells.delimiter):x}}}"
        whole_row = rf"\n([^\n\x01{mark}]*{mark}(?! )){{{max(len(names) - 1, 1)}}}"
        swallows = row.rlike(whole_row) | F.trim(F.col(MALFORMED)).rlike(r".[\r\n]+.")
        flags["runaway"] = F.when(swallows, F.substring(row, 1, 60))
        flags["malformed"] = F.col(MALFORMED).isNotNull()
    each = frame.select(
        *(v.alias(k) for k, v in flags.items()), F.array(*map(col, names)).alias("row")
    )
    each = each.select(*flags, F.posexplode("row").alias("place", "value"))
    given = F.col("value")
    is_wide = (F.octet_length(given) > F.length(given)) & given.rlike(_WIDE_NUMBER)
    each = each.withColumns(
        {"wide": is_wide, "value": F.when(is_wide, _narrow(given)).otherwise(given)}
    )
    each = each.withColumn("kind", _kind(F.col("value")))
    counts = (
        each.groupBy(
            *flags, "place", "wide", "kind", _detail(F.col("value"), F.col("kind")).alias("detail")
        )
        .agg(F.count("*").alias("rows"), F.min(F.substring("value", 1, 40)).alias("example"))
        .collect()
    )
    if runaway := min(filter(None, (found.runaway for found in counts)), default=None):
        shown = runaway.replace("\x01", cells.delimiter)
        raise InputError(f"{source}: a quote is never closed, in the row {shown!r}.")
    findings = cells.table.findings
    totals: Counter[bool] = Counter()
    for found in counts:
        totals[found.total] += found.rows * (found.place == 0)
    if totals[True] == 1:
        frame, counts = frame.where(~row.rlike(_TOTAL)), [c for c in counts if not c.total]
        findings.note(f"{source}: its row of totals is left out.")
    if kept := totals[False] + totals[True] * (totals[True] > 1):
        findings.warn(
            "rows_of_totals",
            kept,
            f"{source}: {counted(kept, 'row')} starting with Total or Sum, and taken as data. "
            "Any total among them counts its amounts twice: leave it out with where.",
        )
    if not any(found.malformed for found in counts):
        frame = frame.drop(MALFORMED)
    tallies = {name: Tally() for name in names}
    for found in counts:
        if found.kind not in ("blank", "error") and not found.malformed:
            own = tallies[names[found.place]]
            own.kinds[found.kind] += found.rows
            own.details[found.kind][found.detail] += found.rows
            own.examples[found.detail] = found.example
    for name in {names[found.place] for found in counts if found.wide}:
        narrow = F.when(col(name).rlike(_WIDE_NUMBER), _narrow(col(name))).otherwise(col(name))
        frame = frame.withColumn(name, narrow)
    errors: Counter[str] = Counter()
    for found in counts:
        errors[names[found.place]] += found.rows * (found.kind == "error")
    for name in filter(errors.get, names):
        frame = frame.withColumn(name, F.when(~col(name).rlike(_ERROR), col(name)))
        _tell_of_errors(findings, source, name, errors[name])
    used = {names[found.place] for found in counts if found.example is not None}
    for name in [name for name in names if re.fullmatch(UNNAMED, name) and name not in used]:
        frame = frame.drop(name)
        del tallies[name]
    return Table(source, frame, findings), tallies


def _narrow(text: Column) -> Column:
    return F.translate(text, _WIDE, unicodedata.normalize("NFKC", _WIDE))


def _tell_of_errors(findings: Findings, source: str, name: str, cells: int) -> None:
    findings.check(
        "spreadsheet_errors",
        cells,
        f"{source}: {name} has {counted(cells, 'cell')} with an error such as #DIV/0!, "
        "taken as missing.",
        warn=any(lookalike([name], role) for role in _AMOUNTS),
        advice="Any amount that belongs there is left out of the totals: mend the formulas.",
        tell=True,
    )


def _kind(value: Column) -> Column:
    return (
        F.when(value.isNull(), "blank")
        .when(
            value.rlike(values.NOT_AVAILABLE),
            F.when(value.rlike(_ERROR), "error").otherwise("blank"),
        )
        .when(value == "-", "dash")
        .when(~value.rlike("[0-9-]"), "text")
        .when(value.rlike(values.CODE), "code")
        .when(value.rlike("^[+-]?[0-9]{1,18}$"), "whole")
        .when(value.rlike(values.NUMBER), "decimal")
        .when(value.rlike(values.ISO_DATE), "iso")
        .when(value.rlike(spelled_dates.PATTERN), "date")
        .when(value.rlike("|".join(spelled_numbers.PATTERNS.values())), "spelled")
        .otherwise("text")
    )


def _detail(value: Column, kind: Column) -> Column:
    like_thousands = value.rlike(spelled_numbers.LIKE_THOUSANDS)
    return (
        F.when(kind == "decimal", F.when(like_thousands, "9.999").otherwise("9.9"))
        .when(kind == "spelled", spelled_numbers.shape(value))
        .when(kind == "date", F.regexp_extract(value, spelled_dates.PATTERN, 1))
    )
