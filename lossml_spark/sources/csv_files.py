"""CSV files: read as text by executors, then typed only where nothing would be lost."""

import codecs
import csv
import gzip
from collections.abc import Iterable
from io import BufferedIOBase
from pathlib import Path

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lossml_spark.errors import InputError
from lossml_spark.frames import col, quote
from lossml_spark.sources import values
from lossml_spark.sources.paths import files_under, has_plain_subfolders, is_remote, spark_path
from lossml_spark.sources.table import MALFORMED, Table

# Allowing line breaks inside quotes stops Spark from splitting a file among tasks.
_SPLIT_ABOVE_BYTES = 256 * 2**20


def read_csv(spark: SparkSession, path: str, text: Iterable[str]) -> DataFrame:
    """Columns that hold only numbers become numbers, apart from codes and those in `text`."""
    name = Path(path).name
    first_line, encoding = _first_line(spark, path)
    header, delimiter = _header(name, first_line)
    multiline = (
        encoding != "UTF-8" or is_remote(path) or any(map(_breaks_in_quotes, files_under(path)))
    )
    schema = T.StructType([T.StructField(c, T.StringType()) for c in [*header, MALFORMED]])
    frame = spark.read.option("columnPruning", False).csv(
        spark_path(path),
        schema,
        sep=delimiter,
        encoding=encoding,
        header=True,
        recursiveFileLookup=has_plain_subfolders(path),
        escape='"',
        multiLine=multiline,
        columnNameOfCorruptRecord=MALFORMED,
    )
    filled = F.trim(F.concat_ws("", *map(col, header))) != ""
    return _typed(Table(name, frame.where(filled)), {c.lower() for c in text}, delimiter)


def read_small_csv(file: Path) -> list[dict[str, str]]:
    """A file of settings, as text, with no need of Spark."""
    if not file.is_file():
        raise InputError(f"There is no file at {file}.")
    first_line, encoding = _local_first_line(file)
    header, delimiter = _header(file.name, first_line)
    lines = csv.reader(file.read_text(encoding, errors="replace").splitlines(), delimiter=delimiter)
    rows = [row for line in lines if any(row := [cell.strip() for cell in line])][1:]
    for row in rows:
        if len(row) != len(header):
            raise InputError(f"{file.name}: the row {row} does not have {len(header)} fields.")
    return [dict(zip(header, row, strict=True)) for row in rows]


def _first_line(spark: SparkSession, path: str) -> tuple[str, str]:
    if is_remote(path):
        lines = spark.read.text(path).take(1)
        return (lines[0][0] if lines else ""), "UTF-8"
    found = {file: _local_first_line(file) for file in files_under(path) if file.stat().st_size}
    if len(set(found.values())) > 1:
        raise InputError(f"The files of {path} do not all have the same header and encoding.")
    return next(iter(found.values()), ("", "UTF-8"))


def _open(file: Path) -> BufferedIOBase:
    return gzip.open(file) if file.suffix == ".gz" else file.open("rb")


def _breaks_in_quotes(file: Path) -> bool:
    if file.stat().st_size > _SPLIT_ABOVE_BYTES:
        return False
    with _open(file) as lines:
        return any(line.count(b'"') % 2 for line in lines)


def _local_first_line(file: Path) -> tuple[str, str]:
    with _open(file) as stream:
        head = stream.read(2**18)
    encoding = "UTF-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "UTF-8"
    lines = head.decode(encoding, errors="replace").lstrip("\ufeff\r\n").splitlines()
    return (lines[0] if lines else ""), encoding


def _header(name: str, line: str) -> tuple[list[str], str]:
    """The column names, and the delimiter between them."""
    if not line.strip():
        raise InputError(f"{name} is empty: its first line must name the columns.")
    if "\ufffd" in line or "\0" in line:
        raise InputError(f"{name} is not UTF-8 text: save it as CSV UTF-8.")
    delimiter = max(",;\t|", key=line.count)
    cells = next(csv.reader([line], delimiter=delimiter))
    header = [cell.strip() or f"column_{place}" for place, cell in enumerate(cells, 1)]
    lowered = [column.lower() for column in header]
    for column in header:
        if lowered.count(column.lower()) > 1:
            raise InputError(f"{name} has two columns named {column!r}.")
    return header, delimiter


def _evidence(table: Table, name: str) -> Column:
    """The widest kind of value in a column: 0 blank, 1 whole, 2 decimal, 3 text, 4 bad bytes."""
    value = col(name)
    return F.max(
        F.when(value.contains("\ufffd"), 4)
        .when(F.col(MALFORMED).isNotNull() | table.blank(name), 0)
        .when(value.rlike(values.CODE), 3)
        .when(value.rlike("^ *[+-]?[0-9]{1,18} *$"), 1)
        .when(value.rlike(values.NUMBER), 2)
        .otherwise(3)
    )


def _typed(table: Table, text: set[str], delimiter: str) -> DataFrame:
    # An unclosed quote swallows the rows after it into one value, or into one malformed line.
    whole_row = rf"\n([^\n\x01{delimiter}]*[{delimiter}]){{{max(len(table.dtypes) - 1, 1)}}}"
    cells = F.concat_ws("\x01", *map(col, table.dtypes))
    swallows = cells.rlike(whole_row) | F.trim(F.col(MALFORMED)).rlike(r".[\r\n]+.")
    runaway = F.min(F.when(swallows, F.translate(F.substring(cells, 1, 60), "\x01", delimiter)))
    evidence = [_evidence(table, name) for name in table.dtypes]
    malformed, swallowed, *kinds = table.frame.agg(
        F.count(MALFORMED), runaway, *evidence
    ).collect()[0]
    if swallowed is not None:
        raise InputError(f"{table.name}: a quote is never closed, in the row {swallowed!r}.")
    columns = []
    for name, kind in zip(table.dtypes, kinds, strict=True):
        if kind == 4:
            raise InputError(f"{table.name}: column {name} is not UTF-8. Save it as CSV UTF-8.")
        if name.lower() in text or kind not in (1, 2):
            columns.append(col(name))
        else:
            cast = f"TRY_CAST({quote(name)} AS {'BIGINT' if kind == 1 else 'DOUBLE'})"
            columns.append(F.expr(cast).alias(name))
    return table.frame.select(*columns, *([MALFORMED] if malformed else []))
