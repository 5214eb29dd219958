"""CSV files as text. The driver looks at their first rows, and executors read them."""

import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.frames import col
from lossml_spark.sources import encodings
from lossml_spark.sources.cells import PADDING, Cells
from lossml_spark.sources.header import FIRST_ROWS, find_delimiter, find_header, split
from lossml_spark.sources.options import FileOptions
from lossml_spark.sources.table import MALFORMED, Table
from lossml_spark.storage.paths import files_under, has_plain_subfolders, is_remote, spark_path

_HEAD_BYTES = 2**17  # the longest field that Python's csv module takes


def read_csv(spark: SparkSession, path: str, options: FileOptions) -> Cells:
    name, place, heads = Path(path).name, spark_path(path), _heads(spark, path)
    marks = {encodings.marked_encoding(head) for head in heads}
    if len(marks) > 1 and any(map(encodings.is_wide, marks)):
        raise InputError(f"The files of {path} do not all have the same encoding.")
    encoding, multiline = next(filter(None, marks), options.encoding), True
    nested, findings = has_plain_subfolders(path), Findings()
    if encoding is None or not encodings.is_wide(encoding):
        lines = spark.read.text(place, recursiveFileLookup=nested)
        encoding, multiline = encodings.survey(name, lines, encoding)
        if encoding == encodings.WESTERN and not options.encoding:
            findings.note(
                f"{name} is read as Windows-1252. If its letters look wrong, set encoding."
            )

    texts = [head.decode(encoding, "replace").lstrip("\ufeff") for head in heads]
    delimiter = options.delimiter or find_delimiter(texts[0])
    headers = [find_header(name, split(text, delimiter), options.header_row) for text in texts]
    names = headers[0].names
    if any(header.names != names for header in headers):
        raise InputError(f"The files of {path} do not all have the same header.")

    frame = spark.read.option("columnPruning", False).csv(
        place,
        T.StructType([T.StructField(c, T.StringType()) for c in [*names, MALFORMED]]),
        sep=delimiter,
        encoding=encodings.spark_encoding(encoding),
        header=True,
        recursiveFileLookup=nested,
        escape='"',
        multiLine=multiline,  # which stops Spark from splitting a file among tasks
        columnNameOfCorruptRecord=MALFORMED,
    )
    frame = frame.select(*(encodings.recoded(col(c), encoding).alias(c) for c in frame.columns))
    # Spark can skip only one line, so the others down to the header are known by their text.
    above = {"".join(row[: len(names)]).strip(PADDING) for h in headers for row in h.rows}
    text = F.btrim(F.concat_ws("", *map(col, names)), F.lit(PADDING))
    rows = frame.where(~text.isin("", *above))
    findings.note(*headers[0].notes(name))
    return Cells(Table(name, rows, findings), delimiter)


def read_small_csv(file: Path) -> list[dict[str, str]]:
    """A file of settings that are numbers, as text, with no need of Spark."""
    if not file.is_file():
        raise InputError(f"There is no file at {file}.")
    raw = file.read_bytes()
    try:
        text = raw.decode(encodings.marked_encoding(raw) or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        text = raw.decode(encodings.WESTERN, "replace")
    lines = split(text, find_delimiter(text), None)
    names, above = find_header(file.name, lines, None)
    rows = [[cell.strip() for cell in line] for line in lines[len(above) :]]
    for row in filter(any, rows):
        if len(row) != len(names):
            shown = ",".join(row)
            raise InputError(f"{file.name}: the row {shown!r} does not have {len(names)} fields.")
    return [dict(zip(names, map(_with_point, row), strict=True)) for row in filter(any, rows)]


def _with_point(cell: str) -> str:
    """A decimal comma. One that could mark thousands is left, to be refused as no number."""
    cell = unicodedata.normalize("NFKC", cell) if re.fullmatch(r"[\d\W]+", cell) else cell
    return re.sub(r"^(?![1-9][0-9]{0,2},[0-9]{3}$)([0-9]+),([0-9]+)$", r"\1.\2", cell)


def _heads(spark: SparkSession, path: str) -> list[bytes]:
    """The first bytes of each file or, where only Spark can list them, of one."""
    if is_remote(path):
        lines = spark.read.text(path, lineSep="\n").select(F.col("value").cast("binary"))
        return [b"\n".join(line for (line,) in lines.take(FIRST_ROWS))[:_HEAD_BYTES]]
    heads = []
    for file in files_under(path):
        try:
            with gzip.open(file) if file.suffix == ".gz" else file.open("rb") as stream:
                heads.append(stream.read(_HEAD_BYTES))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{file.name} cannot be read: {error}.") from None
    return [head for head in heads if head] or [b""]
