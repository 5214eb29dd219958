"""A warehouse's Delta tables by name and version, whichever run wrote them."""

import re
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from lossml_spark.core.errors import InputError, SetupError
from lossml_spark.core.session import has_delta
from lossml_spark.storage.delta import delta_access
from lossml_spark.storage.names import Mode, is_path
from lossml_spark.storage.paths import is_remote
from lossml_udfs.arrays import Ints

# Work in hand, which belongs to no run and outlives a failed one.
PROGRESS = "severity_progress"
_UPKEEP = ("OPTIMIZE", "VACUUM", "SET TBLPROPERTIES")


class TableStore:
    def __init__(self, spark: SparkSession, location: str | Path) -> None:
        self.spark = spark
        self.location = _locate(spark, location)
        self._delta = delta_access(spark)

    def read(self, table: str, version: int | None = None) -> DataFrame:
        return self._delta.read(self._place(table), version)

    def fetch(self, table: str, version: int | None = None) -> pd.DataFrame:
        """A small table, whole."""
        return self._delta.fetch(self._place(table), version)

    def write(self, table: str, rows: DataFrame | pd.DataFrame, mode: Mode) -> int:
        return self._delta.write(self._place(table), rows, mode)

    def merge(self, table: str, base: int, key: Sequence[str], stale: Ints, rows: DataFrame) -> int:
        return self._delta.merge(self._place(table), base, key, stale, rows)

    def stamp(self, table: str) -> str | None:
        """Text that names the latest commit, or None where there is no such table."""
        return self._delta.stamp(self._place(table))

    def is_unchanged_since(self, table: str, version: int) -> bool:
        since = self._delta.operations_since(self._place(table), version)
        return all(operation.startswith(_UPKEEP) for operation in since)

    def vacuum(self, table: str, keep: Collection[int]) -> None:
        self._delta.vacuum(self._place(table), keep)

    def writing(self) -> AbstractContextManager[None]:
        """Raise WarehouseBusyError if another writer is in the way."""
        return self._delta.writing(self.location)

    def _place(self, table: str) -> str:
        return f"{self.location}{'/' if is_path(self.location) else '.'}{table}"


def _locate(spark: SparkSession, location: str | Path) -> str:
    if isinstance(location, str):
        if is_remote(location):
            return location.rstrip("/")
        if re.fullmatch(r"\w+(\.\w+)?", location) and has_delta(spark):
            if spark.catalog.databaseExists(location):
                return location
            if "." in location:
                raise SetupError(
                    f"Create the schema {location}, or write ./{location} for a folder."
                )
    folder = Path(location).expanduser().resolve()
    if folder.is_file():
        raise InputError(f"The warehouse {folder} is a file; it must be a folder.")
    return folder.as_posix()
