"""Delta through the session's own delta-spark."""

import math
import re
import time
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import pandas as pd
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.errors import WarehouseBusyError
from lossml_spark.core.frames import col, numbers, quote, to_spark, with_columns
from lossml_spark.storage.names import (
    STALE,
    Mode,
    as_given,
    is_path,
    storable,
    stored_names,
)
from lossml_udfs.arrays import Ints

# The last complete run may name an old version, so Delta's own expiry must never act.
_RETENTION = "delta.deletedFileRetentionDuration"
KEEP_EVERY_VERSION = {
    "delta.logRetentionDuration": "interval 36500 days",
    _RETENTION: "interval 36500 days",
}
_CONFLICT = re.compile(
    r"DELTA_CONCURRENT|Concurrent(Append|Delete\w+|Write|Transaction)Exception"
    r"|DELTA_(PROTOCOL|METADATA)_CHANGED|TABLE_OR_VIEW_ALREADY_EXISTS"
)


class SparkDelta:
    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def version(self, place: str) -> int | None:
        try:
            return self._history(place, 1).collect()[0]["version"]
        except AnalysisException as error:
            absent = ("NOT_FOUND", "MISSING_DELTA_TABLE", "PATH_DOES_NOT_EXIST", "DELTA_ONLY")
            if any(sign in str(error) for sign in absent):
                return None
            raise

    def stamp(self, place: str) -> str | None:
        try:
            last = self._history(place, 1).select("version", F.unix_millis("timestamp")).collect()
        except AnalysisException:  # a view, or a table of another format
            return None
        return f"delta version {last[0][0]}, at {last[0][1]}"

    def read(self, place: str, version: int | None = None) -> DataFrame:
        reader = self._spark.read.format("delta")
        if version is not None:
            reader = reader.option("versionAsOf", version)
        return as_given(reader.load(place) if is_path(place) else reader.table(place))

    def fetch(self, place: str, version: int | None = None) -> pd.DataFrame:
        frame = self.read(place, version)
        times = [name for name, dtype in frame.dtypes if dtype == "timestamp"]
        rows = with_columns(frame, {name: F.unix_micros(col(name)) for name in times}).toPandas()
        return rows.assign(**{n: pd.to_datetime(rows[n], unit="us", utc=True) for n in times})

    def write(self, place: str, rows: DataFrame | pd.DataFrame, mode: Mode) -> int:
        frame = to_spark(self._spark, rows).coalesce(1) if isinstance(rows, pd.DataFrame) else rows
        # The tag finds this commit even if another writer commits just after it.
        tag = f"lossml {uuid.uuid4().hex}"
        schema_change = "overwriteSchema" if mode == "overwrite" else "mergeSchema"
        writer = storable(frame).write.format("delta").mode(mode).options(**KEEP_EVERY_VERSION)
        writer = writer.option(schema_change, True).option("userMetadata", tag)
        if is_path(place):
            writer.save(place)
        else:
            writer.saveAsTable(place)
        commits = self._history(place, 20).select("version", "userMetadata").collect()
        return next((version for version, said in commits if said == tag), commits[0][0])

    def merge(self, place: str, base: int, key: Sequence[str], stale: Ints, rows: DataFrame) -> int:
        start = self.version(place) or 0
        if start != base:  # a failed run, a vacuum or a compaction has committed since
            self._spark.sql(f"RESTORE TABLE {_name(place)} TO VERSION AS OF {base}").collect()
            start += 1
        new, view = storable(rows), f"lossml_{uuid.uuid4().hex}"
        hashed = ", ".join(f"old.{quote(name)}" for name in stored_names(new.schema, key))
        names = [quote(name) for name in new.columns]
        gone = numbers(self._spark, STALE, stale)
        new.unionByName(gone, allowMissingColumns=True).createTempView(view)
        try:
            self._spark.sql(
                f"MERGE INTO {_name(place)} old USING {view} new "
                f"ON xxhash64({hashed}) = new.{STALE} WHEN MATCHED THEN DELETE "
                f"WHEN NOT MATCHED AND new.{STALE} IS NULL THEN INSERT ({', '.join(names)}) "
                f"VALUES ({', '.join(f'new.{name}' for name in names)})"
            ).collect()
        finally:
            self._spark.catalog.dropTempView(view)
        # Only this merge may lie on the base. A compaction after it changes no row.
        commits = self._history(place, 20).select("version", "operation").collect()
        since = [c for c in commits if c["version"] > start and c["operation"] != "OPTIMIZE"]
        if [commit["operation"] for commit in since] not in ([], ["MERGE"]):
            raise WarehouseBusyError(place)
        return since[0]["version"] if since else start

    def operations_since(self, place: str, version: int) -> list[str]:
        later = (self.version(place) or 0) - version
        commits = self._history(place, later).select("operation").collect() if later else []
        return [operation for (operation,) in commits]

    def vacuum(self, place: str, keep: Collection[int]) -> None:
        """VACUUM goes by age, so every version since the oldest of `keep` stays."""
        commits = self._history(place).select("version", F.unix_seconds("timestamp")).collect()
        oldest = min([*keep, commits[0][0]])
        if oldest == 0:
            return
        since = min(seconds for version, seconds in commits if version >= oldest)
        hours = math.ceil((time.time() - since) / 3600) + 1
        self._retain(place, f"interval {hours} hours")
        try:
            self._spark.sql(f"VACUUM {_name(place)}").collect()
        finally:
            self._retain(place, KEEP_EVERY_VERSION[_RETENTION])

    @contextmanager
    def writing(self, location: str) -> Iterator[None]:
        """Object stores have no lock that dies with its holder. Delta refuses clashing commits."""
        try:
            yield
        except Exception as error:
            if _CONFLICT.search(f"{type(error).__name__} {error}"):
                raise WarehouseBusyError(location) from error
            raise

    def _retain(self, place: str, time: str) -> None:
        self._spark.sql(f"ALTER TABLE {_name(place)} SET TBLPROPERTIES ('{_RETENTION}' = '{time}')")

    def _history(self, place: str, most: int | None = None) -> DataFrame:
        return self._spark.sql(f"DESCRIBE HISTORY {_name(place)}{f' LIMIT {most}' if most else ''}")


def _name(place: str) -> str:
    return f"delta.{quote(place)}" if is_path(place) else place
