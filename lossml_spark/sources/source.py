"""Where a table comes from, and how it is opened."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import ValidationInfo, model_validator
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError, first_line
from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.formatting import counted, in_words, listing
from lossml_spark.core.frames import col
from lossml_spark.core.session import Session, get_spark, has_delta
from lossml_spark.core.settings import Names, config_folder
from lossml_spark.sources.column_types import typed
from lossml_spark.sources.csv_files import read_csv
from lossml_spark.sources.options import FileOptions
from lossml_spark.sources.parquet_files import read_parquet
from lossml_spark.sources.refining import check_control_totals, refine
from lossml_spark.sources.table import Table
from lossml_spark.sources.workbooks import read_workbook
from lossml_spark.storage.delta import delta_access
from lossml_spark.storage.listing import file_names, has_delta_log
from lossml_spark.storage.paths import (
    Place,
    driver_uri,
    is_on_driver,
    is_remote,
    locate,
    name_of,
    suffix_of,
)

_FORMATS = {
    ".csv": "csv",
    ".tsv": "csv",
    ".txt": "csv",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".xlsx": "xlsx",
    ".xlsm": "xlsx",
}
_TAKES_TEXT_APART = (
    "to_date|timestamp|split|split_part|substr|substring|left|right|regexp_[a-z]+|replace"
)


class Source(FileOptions):
    """A file, folder or catalog table.

    `join` adds another's columns by the key `on`, `derive` adds more, and `where` picks rows.
    `control_totals` are what its columns, or its `rows`, must then add up to.
    """

    path: str | None = None
    table: str | None = None
    format: Literal["csv", "parquet", "delta", "xlsx"] | None = None
    where: str | None = None
    derive: dict[str, str] = {}
    join: "Source | None" = None
    on: Names | None = None
    control_totals: dict[str, float] = {}

    @model_validator(mode="before")
    @classmethod
    def _locate(cls, given: Any, info: ValidationInfo) -> Any:
        folder = config_folder(info)
        if isinstance(given, str) and _is_table_name(given, folder):
            return {"table": given}
        if isinstance(given, str | Path):
            given = {"path": given}
        path = given.get("path") if isinstance(given, dict) else None
        if isinstance(path, str | Path):
            return {**given, "path": _located(path, folder)}
        return given

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.path is None) == (self.table is None):
            raise ValueError("give either path or table")
        if (self.join is None) != (self.on is None):
            raise ValueError("join and on go together")
        return self

    @property
    def sql(self) -> str:
        """All of the user's SQL."""
        return " ".join([self.where or "", *self.derive.values()])

    @property
    def name(self) -> str:
        return self.table or name_of(self.path or "")


Input = DataFrame | Source | Table | str | Path


def open_table(
    given: Input, role: str, text: Iterable[str] = (), needs: Collection[str] = ()
) -> Table:
    """Open any input. `role` names a bare DataFrame; CSV columns in `text` are never typed.

    The columns that the job `needs` pick a workbook's sheet.
    """
    if isinstance(given, Table):
        return given
    if not isinstance(given, Source | str | Path):
        return Table(role, given)
    source = Source.model_validate(given)
    progress(f"Reading {source.name}")
    try:
        text = [*text, *(source.on or [])]
        own = [name for name in source.on or needs if name not in source.derive]
        table = _read(get_spark(), source, text, own)
        if source.join and source.on:
            table = _joined(table, open_table(source.join, role, text, source.on), source.on)
        table = refine(table, source.derive, source.where)
        check_control_totals(table, source.control_totals)
        return table
    except PySparkException as error:
        raise InputError(f"{source.name}: {first_line(error)}") from None


def _located(given: Place, folder: Place) -> str:
    """A file: URI that the driver lacks stays one, or the default filesystem would be tried."""
    path = locate(given, folder)
    if is_remote(str(given)) and not is_remote(path) and not is_on_driver(path):
        return driver_uri(Path(path))
    return path


def _is_table_name(text: str, folder: Place) -> bool:
    if suffix_of(text) in {*_FORMATS, ".gz", ".xls", ".json"} or "/" in text or "\\" in text:
        return False
    return not (isinstance(folder, Path) and (folder / text).exists())


def format_of(spark: Session, source: Source) -> str:
    path, declared = source.path or "", source.format
    if has_delta_log(spark, path):  # whatever is declared, since its files also hold old rows
        return "delta"
    if not (files := file_names(spark, path)):
        raise InputError(f"There is no file at {path}.")
    if declared:
        return declared
    for name in files:
        if found := _FORMATS.get(suffix_of(name.lower().removesuffix(".gz"))):
            return found
    if suffix_of(path) in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{source.name} is not xlsx: save it as an Excel workbook or as CSV.")
    raise InputError(
        f'Cannot tell the format of {path}: set format to "csv", "xlsx", "parquet" or "delta".'
    )


def delta_place(spark: Session, path: str) -> str:
    """A source's Delta table, as this session's way to Delta takes it."""
    return driver_uri(Path(path)) if is_on_driver(path) and has_delta(spark) else path


def _read(
    spark: SparkSession, source: Source, text: Iterable[str], needs: Collection[str]
) -> Table:
    kind = source.path and format_of(spark, source)
    if source.path and kind == "csv":
        return typed(read_csv(spark, source.path, source), source, text, _parsed(source))
    if source.path and kind == "xlsx":
        cells = read_workbook(spark, source.path, source, needs)
        return typed(cells, source, text, _parsed(source))
    if given := [name for name in FileOptions.model_fields if getattr(source, name)]:
        raise ConfigError(f"{source.name}: {given[0]} is only for CSV files and workbooks.")
    if source.path and kind == "parquet":
        return read_parquet(spark, source.path)
    return Table(source.name, _read_table(spark, source))


def _parsed(source: Source) -> list[str]:
    """The columns that the user's own SQL takes apart, and whose spelling it must know."""
    calls = rf"(?i)(?:{_TAKES_TEXT_APART})\s*\(\s*(?:trim\s*\(\s*)?(?:`([^`]+)`|(\w+))"
    return ["".join(name) for name in re.findall(calls, source.sql)]


def _read_table(spark: SparkSession, source: Source) -> DataFrame:
    if source.path is None:
        if not spark.catalog.tableExists(source.name):
            raise InputError(f"There is no file and no catalog table named {source.name!r}.")
        return spark.table(source.name)
    return delta_access(spark).read(delta_place(spark, source.path))


def _joined(table: Table, other: Table, on: list[str]) -> Table:
    """Add the other's columns. No row is lost or repeated: one with no match gets nulls."""
    table.require("on", *on)
    other.require("on", *on)
    key = [f"_join_{i}" for i in range(len(on))]
    added = [name for name in other.dtypes if not table.find(name)]
    lookup = other.frame.select(
        *(other.text(n).alias(k) for n, k in zip(on, key, strict=True)),
        *map(col, added),
        other.reason([]).alias("_fault"),
    )
    faults = lookup.groupBy(*key).agg(
        F.coalesce(F.max("_fault"), F.when(F.count("*") > 1, "more than one row")).alias("fault")
    )
    for *values, fault in faults.where("fault IS NOT NULL").take(1):
        place = in_words(dict(zip(on, values, strict=True)))
        raise InputError(f"{other.name} cannot be joined: {fault} at {place}.")
    keyed = table.frame.withColumns(dict(zip(key, map(table.text, on), strict=True)))
    joined = keyed.join(lookup.withColumn("_found", F.lit(True)), key, "left")
    rows, found = joined.agg(F.count("*"), F.count("_found")).collect()[0]
    if rows and not found:
        raise InputError(f"No row of {table.name} has a match in {other.name} on {listing(on)}.")
    findings = Findings(table.findings, other.findings)
    if found < rows:
        findings.note(
            f"{table.name}: {counted(rows - found, 'row')} with no match in {other.name}."
        )
    if both := [
        name
        for name in other.dtypes
        if name not in added and other.find(name) not in map(other.find, on)
    ]:
        findings.note(f"{table.name} keeps its own {', '.join(both)}, not those of {other.name}.")
    return Table(table.name, joined.drop(*key, "_fault", "_found"), findings)
