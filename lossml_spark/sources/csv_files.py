"""CSV files as text. The driver looks at their first rows, and executors read them."""

import gzip
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd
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
from lossml_spark.storage.listing import folder_keys
from lossml_spark.storage.paths import (
    Place,
    files_under,
    is_on_driver,
    name_of,
    read_file,
    spark_path,
)

_HEAD_BYTES = 2**17  # the longest field that Python's csv module takes


def read_csv(spark: SparkSession, path: str, options: FileOptions) -> Cells:
    name, place, by_file = name_of(path), spark_path(path), _heads(spark, path)
    heads = list(by_file.values()) or [b""]
    for file, head in by_file.items():
        if head.startswith((b"PAR1\x15", b"PK\x03\x04")) and len(heads) > 1:
            raise InputError(f"{path} is read as CSV, but {file} in it is not a text file.")
    marks = {encodings.marked_encoding(head) for head in heads}
    if len(marks) > 1 and any(map(encodings.is_wide, marks)):
        raise InputError(f"The files of {path} do not all have the same encoding.")
    encoding, multiline = next(filter(None, marks), options.encoding), True
    keys, findings = folder_keys(spark, path), Findings()
    if encoding is None or not encodings.is_wide(encoding):
        lines = spark.read.text(place, recursiveFileLookup=True)
        encoding, multiline = encodings.survey(name, lines, encoding)
        if encoding == encodings.WESTERN and not options.encoding:
            findings.note(
                f"{name} is read as Windows-1252. If its letters look wrong, set encoding."
            )

    texts = [head.decode(encoding, "replace").lstrip("\ufeff") for head in heads]
    delimiter = options.delimiter or find_delimiter(texts[0])
    headers = [find_header(name, split(text, delimiter), options.header_row) for text in texts]
    names = headers[0].names
    for file, header in zip(by_file, headers, strict=False):
        if header.names != names:
            raise InputError(
                f"The files of {path} do not all have the same header: "
                f"{file} differs from {next(iter(by_file))}."
            )
    if twice := [key for key in keys if key.lower() in map(str.lower, names)]:
        if len(twice) < len(keys):
            raise InputError(f"{name}: {twice[0]} is both a column and the key of a folder.")
        keys = {}  # the files have them all

    frame = spark.read.option("columnPruning", False).csv(
        place,
        T.StructType([T.StructField(c, T.StringType()) for c in [*names, MALFORMED, *keys]]),
        sep=delimiter,
        encoding=encodings.spark_encoding(encoding),
        header=True,
        recursiveFileLookup=not keys,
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


def read_small_csv(file: Place) -> list[dict[str, str]]:
    """A file of settings that are numbers, as text, with no need of Spark."""
    if isinstance(file, Path) and not file.is_file():
        raise InputError(f"There is no file at {file}.")
    name, raw = name_of(file), read_file(file)
    try:
        text = raw.decode(encodings.marked_encoding(raw) or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        text = raw.decode(encodings.WESTERN, "replace")
    lines = split(text, find_delimiter(text), None)
    names, above = find_header(name, lines, None)
    rows = [[cell.strip() for cell in line] for line in lines[len(above) :]]
    for row in filter(any, rows):
        if len(row) != len(names):
            shown = ",".join(row)
            raise InputError(f"{name}: the row {shown!r} does not have {len(names)} fields.")
    return [dict(zip(names, map(_with_point, row), strict=True)) for row in filter(any, rows)]


def _with_point(cell: str) -> str:
    """A decimal comma. One that could mark thousands is left, to be refused as no number."""
    cell = unicodedata.normalize("NFKC", cell) if re.fullmatch(r"[\d\W]+", cell) else cell
    return re.sub(r"^(?![1-9][0-9]{0,2},[0-9]{3}$)([0-9]+),([0-9]+)$", r"\1.\2", cell)


def _heads(spark: SparkSession, path: str) -> dict[str, bytes]:
    """The first bytes of each file."""
    if not is_on_driver(path):
        return _heads_by_spark(spark, path)
    heads = {}
    for file in files_under(path):
        try:
            with gzip.open(file) if file.suffix == ".gz" else file.open("rb") as stream:
                heads[file.as_posix()] = stream.read(_HEAD_BYTES)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{file.name} cannot be read: {error}.") from None
    return {file: head for file, head in heads.items() if head}


def _heads_by_spark(spark: SparkSession, path: str) -> dict[str, bytes]:
    """One job for any number of files: a file's first block is one task's, and comes in order."""
    most_rows, most_bytes = FIRST_ROWS, _HEAD_BYTES

    def first_lines(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        heads: dict[str, bytes] = {}
        taken: Counter[str] = Counter()
        for batch in batches:
            for file, lines in batch.groupby("file")["line"]:
                wanted = lines.head(most_rows - taken[file])
                taken[file] += len(wanted)
                more = b"".join(line + b"\n" for line in wanted)
                heads[file] = (heads.get(file, b"") + more)[:most_bytes]
        if heads:
            yield pd.DataFrame({"file": list(heads), "head": list(heads.values())})

    lines = spark.read.text(path, lineSep="\n", recursiveFileLookup=True)
    firsts = lines.where("_metadata.file_block_start = 0").select(
        F.col("_metadata.file_path").alias("file"),
        F.substring(F.col("value").cast("binary"), 1, most_bytes).alias("line"),
    )
    found = firsts.mapInPandas(first_lines, "file string, head binary").collect()
    return {file: bytes(head) for file, head in sorted(found)}
