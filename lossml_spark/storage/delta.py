"""Two ways to Delta behind one interface. A place is a path or, on delta-spark, a table name."""

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import pandas as pd
from pyspark.sql import DataFrame

from lossml_spark.core.session import Session, has_delta, started
from lossml_spark.storage.names import Mode
from lossml_spark.storage.package_delta import PackageDelta
from lossml_spark.storage.spark_delta import SparkDelta
from lossml_udfs.arrays import Ints
from lossml_udfs.parquet import Expired


class DeltaAccess(Protocol):
    def version(self, place: str) -> int | None:
        """The table's latest version, or None where there is no table."""

    def stamp(self, place: str) -> str | None:
        """Text that names the latest commit, even in a table that was dropped and made again."""

    def is_foreign(self, place: str) -> bool:
        """Whether there is a table, a view or a folder of files here that lossml did not make."""

    def lacks_retention(self, place: str) -> bool:
        """Whether there is a table whose old versions Delta itself may let go."""

    def retain(self, place: str) -> None:
        """Have Delta keep every version."""

    def read(self, place: str, version: int | None = None) -> DataFrame: ...

    def fetch(self, place: str, version: int | None = None) -> pd.DataFrame:
        """A small table that lossml wrote, whole. Times are in UTC."""

    def head(self, place: str, version: int | None, most: int) -> tuple[pd.DataFrame, int]:
        """Some rows of any table that lossml wrote, to be shown; and the count of them all."""

    def counts(self, place: str, version: int, columns: Sequence[str]) -> pd.DataFrame:
        """The `rows` for each value of these columns, whose names are plain."""

    def write(self, place: str, rows: DataFrame | pd.DataFrame, mode: Mode) -> int:
        """Commit the rows and return the version made. Overwriting may change the schema."""

    def merge(
        self,
        place: str,
        base: int,
        key: Sequence[str],
        stale: Ints,
        rows: DataFrame,
        expired: Expired | None = None,
    ) -> int:
        """Commit version `base` plus `rows`, less any expired or of a stale key (by xxhash64)."""

    def operations_since(self, place: str, version: int) -> list[str]:
        """What the commits after this version did, in Delta's words."""

    def vacuum(self, place: str, keep: Collection[int]) -> None:
        """Delete data files that neither these versions nor the latest need."""

    def writing(self, location: str) -> AbstractContextManager[None]:
        """Raise WarehouseBusyError, now or within the block, if another writer is in the way."""


def delta_access(spark: Session) -> DeltaAccess:
    return SparkDelta(started(spark)) if has_delta(spark) else PackageDelta(spark)
