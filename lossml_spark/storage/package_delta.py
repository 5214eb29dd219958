"""Delta with no JARs: Spark reads and writes the Parquet files, and `deltalake` keeps the log."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pandas as pd
import pyarrow.parquet as pq
from filelock import FileLock, Timeout
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from lossml_spark.core.errors import InputError, SetupError, WarehouseBusyError
from lossml_spark.core.frames import col, small_schema
from lossml_spark.core.session import Session, started
from lossml_spark.storage import data_files
from lossml_spark.storage.commits import KEEP_EVERY_VERSION, RECENT, Commit, made_by_lossml, new_tag
from lossml_spark.storage.names import (
    Mode,
    as_given,
    given_names,
    is_path,
    merged,
    storable,
    stored_names,
    stored_schema,
)
from lossml_spark.storage.paths import driver_uri, files_under, is_remote, spark_path
from lossml_udfs.arrays import Ints
from lossml_udfs.parquet import Expired

if TYPE_CHECKING:  # a session with Delta does without the package
    from deltalake import DeltaTable


class PackageDelta:
    def __init__(self, session: Session) -> None:
        self._session = session

    @property
    def _spark(self) -> SparkSession:
        return started(self._session)

    def version(self, place: str) -> int | None:
        return _open(place).version() if _exists(place) else None

    def stamp(self, place: str) -> str | None:
        if not (is_path(place) and _exists(place)):
            return None
        last = next(iter(_open(place).history(1)))
        return f"delta version {last['version']}, at {last['timestamp']}"

    def is_foreign(self, place: str) -> bool:
        if _exists(place):
            return not made_by_lossml(partial(_commits, _open(place)))
        is_begun = Path(place, "_delta_log").is_dir()  # by a write that was killed
        return Path(place).exists() and not is_begun and bool(files_under(place))

    def lacks_retention(self, place: str) -> bool:
        if not _exists(place):
            return False
        return not KEEP_EVERY_VERSION.items() <= _open(place).metadata().configuration.items()

    def retain(self, place: str) -> None:
        _open(place).alter.set_table_properties(KEEP_EVERY_VERSION)

    def read(self, place: str, version: int | None = None) -> DataFrame:
        table = _open(place, version)
        files = [file.as_posix() for file in _plain_files(place, table)]
        partitions = table.metadata().partition_columns
        schema = _schema(table)
        if not files:
            return as_given(self._spark.createDataFrame([], schema))
        reader = self._spark.read.schema(schema)
        if partitions:
            reader = reader.option("basePath", driver_uri(Path(place)))
        return as_given(reader.parquet(*map(spark_path, files)).select(*map(col, schema.names)))

    def fetch(self, place: str, version: int | None = None) -> pd.DataFrame:
        table = _open(place, version)
        if table.protocol().min_reader_version > 1:
            return self.read(place, version).toPandas()
        schema = _schema(table)
        rows = data_files.read_small(_files(place, table), schema)
        return rows.set_axis(given_names(schema), axis=1)

    def head(self, place: str, version: int | None, most: int) -> tuple[pd.DataFrame, int]:
        table = _open(place, version)
        files, names = _plain_files(place, table), _schema(table).names
        rows = data_files.first_rows(files, names, most)
        total = sum(pq.read_metadata(file).num_rows for file in files)
        return rows.set_axis(given_names(_schema(table)), axis=1), total

    def counts(self, place: str, version: int, columns: Sequence[str]) -> pd.DataFrame:
        return data_files.counts(_plain_files(place, _open(place, version)), columns)

    def write(self, place: str, rows: DataFrame | pd.DataFrame, mode: Mode) -> int:
        is_new = not _exists(place)
        Path(place, "_delta_log").mkdir(parents=True, exist_ok=True)
        if isinstance(rows, pd.DataFrame):
            schema = stored_schema(small_schema(rows))
            files = [data_files.write_small(rows, schema, Path(place))]
        else:
            schema = stored_schema(rows.schema)
            files = data_files.write(storable(rows), Path(place))
        return _commit(place, None if is_new else _open(place), schema, mode, files)

    def merge(
        self,
        place: str,
        base: int,
        key: Sequence[str],
        stale: Ints,
        rows: DataFrame,
        expired: Expired | None = None,
    ) -> int:
        table = _open(place)
        if table.version() != base or not (files := _files(place, table)):
            whole = merged(self.read(place, base), key, stale, rows, expired)
            return self.write(place, whole, "overwrite")
        schema = _schema(table)
        with ThreadPoolExecutor() as beside:  # the copy keeps executors busy while Spark plans
            stored = stored_names(schema, key)
            copying = beside.submit(
                data_files.without_keys, self._spark, files, stored, stale, expired
            )
            added = data_files.write(storable(rows), Path(place))
            removed, copies = copying.result()
        added += copies
        version = _commit(place, table, schema, "append", added, removed)
        if version != base + 1:
            raise WarehouseBusyError(place)
        return version

    def operations_since(self, place: str, version: int) -> list[str]:
        later = (table := _open(place)).version() - version
        return [commit.operation for commit in _commits(table, later)] if later > 0 else []

    def vacuum(self, place: str, keep: Collection[int]) -> None:
        needed = {file for v in [*keep, None] for file in _files(place, _open(place, v))}
        data_files.delete_others(Path(place), needed)

    @contextmanager
    def writing(self, location: str) -> Iterator[None]:
        """The system frees the lock when its holder dies, so a killed run blocks no other."""
        _exists(location)
        try:
            Path(location).mkdir(parents=True, exist_ok=True)
            lock = FileLock(Path(location, ".lock")).acquire(timeout=0)
        except Timeout:
            raise WarehouseBusyError(location) from None
        except OSError as error:
            raise InputError(f"Cannot write to {location}: {error.strerror}.") from None
        with lock:
            yield


def _exists(place: str) -> bool:
    if is_remote(place) or not is_path(place):
        raise SetupError(f"{place} needs a Spark session with Delta: add --delta-jars.")
    if unquote(place) != place:
        raise SetupError(f"deltalake misreads the % in {place}: use another folder.")
    return any(Path(place, "_delta_log").glob("*.json"))


def _open(place: str, version: int | None = None) -> "DeltaTable":
    from deltalake import DeltaTable

    if not _exists(place):
        raise InputError(f"There is no Delta table at {place}.")
    return DeltaTable(place, version=version)


def _schema(table: "DeltaTable") -> T.StructType:
    return T.StructType.fromJson(json.loads(table.schema().to_json()))


def _files(place: str, table: "DeltaTable") -> list[Path]:
    logged = table.get_add_actions().column("path").to_pylist()
    return [Path(place, unquote(path).removeprefix("file:")) for path in logged]


def _plain_files(place: str, table: "DeltaTable") -> list[Path]:
    """Some features change what the files mean, so that plain Parquet would give wrong rows."""
    features = set(table.protocol().reader_features or []) - {"timestampNtz", "columnMapping"}
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    files, partitions = _files(place, table), table.metadata().partition_columns
    if any(f"/{name}=" not in file.as_posix() for name in partitions for file in files):
        features.add("partitions that are not folders")
    if features:
        raise SetupError(f"{place} uses {', '.join(sorted(features))}: add --delta-jars.")
    return files


def _commit(
    place: str,
    table: "DeltaTable | None",
    schema: T.StructType,
    mode: Mode,
    added: Iterable[Path],
    removed: Iterable[Path] = (),
) -> int:
    from deltalake import CommitProperties, Schema
    from deltalake.transaction import AddAction, RemoveAction, create_table_with_add_actions

    actions: list[Any] = [
        AddAction(
            path=file.name,
            size=file.stat().st_size,
            partition_values={},
            modification_time=int(file.stat().st_mtime * 1000),
            data_change=True,
            stats=json.dumps({"numRecords": pq.read_metadata(file).num_rows}),
        )
        for file in added
    ]
    now = pd.Timestamp.now("UTC").value // 10**6
    actions += [RemoveAction(f.name, data_change=True, deletion_timestamp=now) for f in removed]
    tag, logged = new_tag(), Schema.from_json(schema.json())
    tagged = CommitProperties(custom_metadata={"userMetadata": tag})
    if table is None:
        create_table_with_add_actions(
            place, logged, actions, configuration=KEEP_EVERY_VERSION, commit_properties=tagged
        )
        return 0
    table.create_write_transaction(actions, mode, logged, commit_properties=tagged)
    return next(commit.version for commit in _commits(_open(place), RECENT) if commit.tag == tag)


def _commits(table: "DeltaTable", most: int | None) -> list[Commit]:
    return [
        Commit(own["version"], own.get("operation", ""), own.get("userMetadata"))
        for own in table.history(most)
    ]
