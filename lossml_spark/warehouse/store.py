"""A warehouse's Delta tables by name and version, whichever run wrote them."""

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from lossml_spark.core.errors import InputError
from lossml_spark.core.frames import is_connect
from lossml_spark.core.machine import check_winutils
from lossml_spark.core.session import Session, started
from lossml_spark.storage.commits import is_upkeep
from lossml_spark.storage.delta import delta_access
from lossml_spark.storage.names import Mode, is_path
from lossml_spark.warehouse.location import Location, find_warehouse
from lossml_udfs.arrays import Ints
from lossml_udfs.parquet import Expired

# Work in hand, which belongs to no run and outlives a failed one.
PROGRESS = "severity_progress"


class TableStore:
    def __init__(self, spark: Session, location: str | Path | Location) -> None:
        self.session = spark
        found = location if isinstance(location, Location) else find_warehouse(spark, location)
        self.location, self._root = found
        self._delta = delta_access(spark)

    @property
    def spark(self) -> SparkSession:
        return started(self.session)

    def read(self, table: str, version: int | None = None) -> DataFrame:
        return self._delta.read(self._place(table), version)

    def fetch(self, table: str, version: int | None = None) -> pd.DataFrame:
        """A small table, whole."""
        return self._delta.fetch(self._place(table), version)

    def head(self, table: str, version: int | None, most: int) -> tuple[pd.DataFrame, int]:
        """Some rows, to be shown, and the count of them all."""
        return self._delta.head(self._place(table), version, most)

    def counts(self, table: str, version: int, columns: Sequence[str]) -> pd.DataFrame:
        return self._delta.counts(self._place(table), version, columns)

    def write(self, table: str, rows: DataFrame | pd.DataFrame, mode: Mode) -> int:
        return self._delta.write(self._own_place(table), rows, mode)

    def merge(
        self,
        table: str,
        base: int,
        key: Sequence[str],
        stale: Ints,
        rows: DataFrame,
        expired: Expired | None = None,
    ) -> int:
        return self._delta.merge(self._own_place(table), base, key, stale, rows, expired)

    def stamp(self, table: str) -> str | None:
        """Text that names the latest commit, or None where there is no such table."""
        return self._delta.stamp(self._place(table))

    def is_unchanged_since(self, table: str, version: int) -> bool:
        return all(map(is_upkeep, self._delta.operations_since(self._own_place(table), version)))

    def require_own(self, table: str) -> None:
        if self._delta.is_foreign(self._place(table)):
            raise InputError(
                f"{self.location} has {table}, which lossml did not make and will not touch: "
                "rename that, or give lossml a warehouse of its own."
            )

    def keep_versions(self, table: str) -> None:
        """A cleaning that was killed leaves Delta free to let old versions go: undo that."""
        place = self._place(table)
        if self._delta.lacks_retention(place) and not self._delta.is_foreign(place):
            self._delta.retain(place)

    def vacuum(self, table: str, keep: Collection[int]) -> None:
        """A user may have dropped the table, and may have given its name to one of their own."""
        if self.stamp(table) and not self._delta.is_foreign(self._place(table)):
            self.keep_versions(table)
            self._delta.vacuum(self._place(table), keep)

    def writing(self) -> AbstractContextManager[None]:
        """Raise WarehouseBusyError if another writer is in the way."""
        if not is_connect(self.session):
            check_winutils()
        return self._delta.writing(self.location)

    def _own_place(self, table: str) -> str:
        self.require_own(table)
        return self._place(table)

    def _place(self, table: str) -> str:
        return f"{self._root}{'/' if is_path(self._root) else '.'}{table}"
