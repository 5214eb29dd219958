"""Delta through the session's own delta-spark."""

import math
import random
import re
import time
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import pandas as pd
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.errors import WarehouseBusyError
from lossml_spark.core.frames import col, numbers, quote, to_spark, with_columns
from lossml_spark.storage.commits import (
    FILE_RETENTION,
    KEEP_EVERY_VERSION,
    RECENT,
    Commit,
    is_upkeep,
    made_by_lossml,
    new_tag,
)
from lossml_spark.storage.listing import listed_by_spark
from lossml_spark.storage.names import (
    STALE,
    Mode,
    as_given,
    is_path,
    merged,
    storable,
    stored_names,
)
from lossml_spark.storage.paths import as_pattern
from lossml_udfs.arrays import Ints
from lossml_udfs.parquet import Expired

_CONFLICT = re.compile(
    r"DELTA_CONCURRENT|Concurrent(Append|Delete\w+|Write|Transaction)Exception"
    r"|DELTA_(PROTOCOL|METADATA)_CHANGED|(Protocol|Metadata)ChangedException"
    r"|TABLE_OR_VIEW_ALREADY_EXISTS|DELTA_CREATE_TABLE_WITH_NON_EMPTY_LOCATION"
)
_TRIES = 8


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

    def is_foreign(self, place: str) -> bool:
        try:
            return not made_by_lossml(partial(self._commits, place))
        except AnalysisException:  # nothing, or not Delta
            pass
        if not is_path(place):
            # Another run may have made it just now.
            return self._spark.catalog.tableExists(place) and self.stamp(place) is None
        # A write makes its log's folder before any file, and may have been killed since.
        folder = as_pattern(place)
        has_files = bool(listed_by_spark(self._spark, folder))
        return has_files and listed_by_spark(self._spark, f"{folder}/_delta_log") is None

    def lacks_retention(self, place: str) -> bool:
        try:
            shown = self._spark.sql(f"SHOW TBLPROPERTIES {_name(place)}").collect()
        except AnalysisException:
            return False
        return not KEEP_EVERY_VERSION.items() <= set(map(tuple, shown))

    def retain(self, place: str) -> None:
        self._set(place, KEEP_EVERY_VERSION)

    def read(self, place: str, version: int | None = None) -> DataFrame:
        if version is None:
            reader = self._spark.read.format("delta")
            return as_given(reader.load(place) if is_path(place) else reader.table(place))
        # With the reader's option, older Delta gives a catalog table's latest columns.
        return as_given(self._spark.sql(f"SELECT * FROM {_name(place)} VERSION AS OF {version}"))

    def fetch(self, place: str, version: int | None = None) -> pd.DataFrame:
        frame = self.read(place, version)
        times = [name for name, dtype in frame.dtypes if dtype == "timestamp"]
        rows = with_columns(frame, {name: F.unix_micros(col(name)) for name in times}).toPandas()
        return rows.assign(**{n: pd.to_datetime(rows[n], unit="us", utc=True) for n in times})

    def head(self, place: str, version: int | None, most: int) -> tuple[pd.DataFrame, int]:
        frame = self.read(place, version)
        return frame.limit(most).toPandas(), frame.count()

    def counts(self, place: str, version: int, columns: Sequence[str]) -> pd.DataFrame:
        groups = self.read(place, version).groupBy(*columns)
        return groups.agg(F.count("*").alias("rows")).toPandas()

    def write(self, place: str, rows: DataFrame | pd.DataFrame, mode: Mode) -> int:
        """A run names the versions that it made, so the loser of a clash may just write again."""
        frame = to_spark(self._spark, rows).coalesce(1) if isinstance(rows, pd.DataFrame) else rows
        for attempt in range(_TRIES):
            try:
                if (version := self._try_write(place, frame, mode)) is not None:
                    return version
            except Exception as error:
                if not _is_conflict(error):
                    raise
            time.sleep(random.uniform(0, 1 + attempt))
        raise WarehouseBusyError(place)

    def merge(
        self,
        place: str,
        base: int,
        key: Sequence[str],
        stale: Ints,
        rows: DataFrame,
        expired: Expired | None = None,
    ) -> int:
        """If other rows lie on the base, overwrite: RESTORE would undo a user's properties too."""
        if all(map(is_upkeep, self.operations_since(place, base))):
            try:
                if (version := self._try_merge(place, base, key, stale, rows, expired)) is not None:
                    return version
            except Exception as error:
                if not _is_conflict(error):
                    raise
        whole = merged(self.read(place, base), key, stale, rows, expired)
        return self.write(place, whole, "overwrite")

    def operations_since(self, place: str, version: int) -> list[str]:
        return [commit.operation for commit in self._since(place, version)]

    def vacuum(self, place: str, keep: Collection[int]) -> None:
        """VACUUM goes by age, so every version since the oldest of `keep` stays."""
        commits = self._history(place).select("version", F.unix_seconds("timestamp")).collect()
        oldest = min([*keep, commits[0][0]])
        if oldest == 0:
            return
        since = min(seconds for version, seconds in commits if version >= oldest)
        hours = math.ceil((time.time() - since) / 3600) + 1
        self._set(place, {FILE_RETENTION: f"interval {hours} hours"})
        try:
            self._spark.sql(f"VACUUM {_name(place)}").collect()
        finally:
            self.retain(place)

    @contextmanager
    def writing(self, location: str) -> Iterator[None]:
        """Object stores have no lock that dies with its holder. Delta refuses clashing commits."""
        try:
            yield
        except Exception as error:
            if _is_conflict(error):
                raise WarehouseBusyError(location) from error
            raise

    def _try_write(self, place: str, frame: DataFrame, mode: Mode) -> int | None:
        """None where the version is in doubt."""
        tag, schema_change = new_tag(), "overwriteSchema" if mode == "overwrite" else "mergeSchema"
        writer = storable(frame).write.format("delta").mode(mode).options(**KEEP_EVERY_VERSION)
        writer = writer.option(schema_change, True).option("userMetadata", tag)
        if is_path(place):
            writer.save(place)
        else:
            writer.saveAsTable(place)
        for most in (RECENT, None):
            commits = self._commits(place, most)
            for commit in commits:
                if commit.tag == tag:
                    return commit.version
        # Delta commits nothing for no rows over no rows. Another run may have written since.
        last = commits[0].version
        return last if mode == "append" or self.read(place, last).isEmpty() else None

    def _try_merge(
        self,
        place: str,
        base: int,
        key: Sequence[str],
        stale: Ints,
        rows: DataFrame,
        expired: Expired | None,
    ) -> int | None:
        """None where another run's commit came first."""
        new, view = storable(rows), f"lossml_{uuid.uuid4().hex}"
        hashed = ", ".join(f"old.{quote(name)}" for name in stored_names(new.schema, key))
        names = [quote(name) for name in new.columns]
        # SQL cannot tag a commit, but the history has its condition, and so this column's name.
        gone = numbers(self._spark, mark := f"{view}{STALE}", stale)
        new.unionByName(gone, allowMissingColumns=True).createTempView(view)
        expiry = ""
        if expired:
            is_expired = f"old.{quote(expired.column)} >= DATE'{expired.since}'"
            expiry = f" WHEN NOT MATCHED BY SOURCE AND {is_expired} THEN DELETE"
        try:
            self._spark.sql(
                f"MERGE INTO {_name(place)} old USING {view} new "
                f"ON xxhash64({hashed}) = new.{mark} WHEN MATCHED THEN DELETE "
                f"WHEN NOT MATCHED AND new.{mark} IS NULL THEN INSERT ({', '.join(names)}) "
                f"VALUES ({', '.join(f'new.{name}' for name in names)}){expiry}"
            ).collect()
        finally:
            self._spark.catalog.dropTempView(view)
        changes = [own for own in self._since(place, base) if not is_upkeep(own.operation)]
        if not changes:
            return base
        first = changes[-1]
        return first.version if mark in first.parameters else None

    def _set(self, place: str, properties: Mapping[str, str]) -> None:
        pairs = ", ".join(f"'{name}' = '{value}'" for name, value in properties.items())
        self._spark.sql(f"ALTER TABLE {_name(place)} SET TBLPROPERTIES ({pairs})").collect()

    def _since(self, place: str, version: int) -> list[Commit]:
        for most in (RECENT, None):
            if (commits := self._commits(place, most))[-1].version <= version:
                break
        return [commit for commit in commits if commit.version > version]

    def _commits(self, place: str, most: int | None) -> list[Commit]:
        """Newest first."""
        columns = ["version", "operation", "userMetadata", "operationParameters"]
        rows = self._history(place, most).select(*columns).collect()
        return [Commit(version, done, tag, str(given)) for version, done, tag, given in rows]

    def _history(self, place: str, most: int | None = None) -> DataFrame:
        return self._spark.sql(f"DESCRIBE HISTORY {_name(place)}{f' LIMIT {most}' if most else ''}")


def _is_conflict(error: Exception) -> bool:
    return _CONFLICT.search(f"{type(error).__name__} {error}") is not None


def _name(place: str) -> str:
    return f"delta.{quote(place)}" if is_path(place) else place
