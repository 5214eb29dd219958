"""Two ways to Delta behind one interface. A place is a path or, on delta-spark, a table name."""

import json
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, Protocol
from urllib.parse import unquote

import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from lossml_spark.errors import InputError, SetupError
from lossml_spark.frames import col, quote
from lossml_spark.session import has_delta
from lossml_spark.sources.paths import is_remote, spark_path

Mode = Literal["append", "overwrite"]


class DeltaAccess(Protocol):
    def version(self, place: str) -> int | None:
        """The table's latest version, or None where there is no table."""

    def read(self, place: str, version: int | None = None) -> DataFrame: ...

    def write(self, place: str, frame: DataFrame, mode: Mode) -> int:
        """Commit the rows and return the version made. Overwriting may change the schema."""


def delta_access(spark: SparkSession) -> DeltaAccess:
    return _SparkDelta(spark) if has_delta(spark) else _PackageDelta(spark)


def is_path(place: str) -> bool:
    return "/" in place or "\\" in place


class _SparkDelta:
    """The session's own delta-spark."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def version(self, place: str) -> int | None:
        try:
            return self._history(place).select("version").first()[0]  # type: ignore[index]
        except AnalysisException as error:
            absent = ("NOT_FOUND", "MISSING_DELTA_TABLE", "PATH_DOES_NOT_EXIST", "DELTA_ONLY")
            if any(sign in str(error) for sign in absent):
                return None
            raise

    def read(self, place: str, version: int | None = None) -> DataFrame:
        reader = self._spark.read.format("delta")
        if version is not None:
            reader = reader.option("versionAsOf", version)
        return reader.load(place) if is_path(place) else reader.table(place)

    def write(self, place: str, frame: DataFrame, mode: Mode) -> int:
        # The tag finds this commit even if another writer commits just after it.
        tag = f"lossml {uuid.uuid4().hex}"
        schema_change = "overwriteSchema" if mode == "overwrite" else "mergeSchema"
        writer = frame.write.format("delta").mode(mode)
        writer = writer.option(schema_change, True).option("userMetadata", tag)
        if is_path(place):
            writer.save(place)
        else:
            writer.saveAsTable(place)
        commits = self._history(place).select("version", "userMetadata").collect()
        return next((version for version, said in commits if said == tag), commits[0][0])

    def _history(self, place: str) -> DataFrame:
        name = f"delta.{quote(place)}" if is_path(place) else place
        return self._spark.sql(f"DESCRIBE HISTORY {name} LIMIT 20")


class _PackageDelta:
    """No JARs: Spark reads and writes the Parquet files, and `deltalake` keeps the log."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def version(self, place: str) -> int | None:
        from deltalake import DeltaTable

        if is_remote(place) or not is_path(place):
            raise SetupError(f"{place} needs a Spark session with Delta: add --delta-jars.")
        if unquote(place) != place:
            raise SetupError(f"deltalake misreads the % in {place}: use another folder.")
        exists = any(Path(place, "_delta_log").glob("*.json"))
        return DeltaTable(place).version() if exists else None

    def read(self, place: str, version: int | None = None) -> DataFrame:
        from deltalake import DeltaTable

        if self.version(place) is None:
            raise InputError(f"There is no Delta table at {place}.")
        table = DeltaTable(place, version=version)
        # Such features change what the files mean, so plain Parquet would give wrong rows.
        features = set(table.protocol().reader_features or []) - {"timestampNtz", "columnMapping"}
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            features.add("columnMapping")
        files = _data_files(place, table.get_add_actions().column("path").to_pylist())
        partitions = table.metadata().partition_columns
        if any(f"/{name}=" not in file for name in partitions for file in files):
            features.add("partitions that are not folders")
        if features:
            raise SetupError(f"{place} uses {', '.join(sorted(features))}: add --delta-jars.")

        schema = T.StructType.fromJson(json.loads(table.schema().to_json()))
        if not files:
            return self._spark.createDataFrame([], schema)
        reader = self._spark.read.schema(schema)
        if partitions:
            reader = reader.option("basePath", place)
        return reader.parquet(*map(spark_path, files)).select(*map(col, schema.names))

    def write(self, place: str, frame: DataFrame, mode: Mode) -> int:
        from deltalake import CommitProperties, DeltaTable, Schema
        from deltalake.transaction import AddAction, create_table_with_add_actions

        is_new = self.version(place) is None
        tag = uuid.uuid4().hex
        actions = [
            AddAction(
                path=file.name,
                size=file.stat().st_size,
                partition_values={},
                modification_time=int(file.stat().st_mtime * 1000),
                data_change=True,
                stats=json.dumps({"numRecords": pq.read_metadata(file).num_rows}),
            )
            for file in _write_files(frame, Path(place), tag)
        ]
        fields = [T.StructField(f.name, f.dataType, True, f.metadata) for f in frame.schema]
        schema = Schema.from_json(T.StructType(fields).json())
        tagged = CommitProperties(custom_metadata={"userMetadata": tag})
        if is_new:
            create_table_with_add_actions(place, schema, actions, commit_properties=tagged)
            return 0
        table = DeltaTable(place)
        table.create_write_transaction([*actions], mode, schema, commit_properties=tagged)
        commits = DeltaTable(place).history(20)
        return next(commit["version"] for commit in commits if commit.get("userMetadata") == tag)


def _data_files(place: str, logged: Iterable[str]) -> list[str]:
    return [Path(place, unquote(path).removeprefix("file:")).as_posix() for path in logged]


def _write_files(frame: DataFrame, table: Path, tag: str) -> list[Path]:
    """Have executors write Parquet files into the table's folder; no reader sees them yet."""
    staging = table / f"_staging-{tag}"
    try:
        frame.write.parquet(str(staging))
        if not (staging / "_SUCCESS").exists() and not any(staging.glob("*.parquet")):
            raise SetupError(
                f"The driver cannot see the files written to {table}: use delta-spark."
            )
        return [file.rename(table / file.name) for file in sorted(staging.glob("*.parquet"))]
    finally:
        shutil.rmtree(staging, ignore_errors=True)
