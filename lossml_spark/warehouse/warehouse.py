"""A folder or catalog schema of Delta tables, read as the last complete run left them.

Delta commits one table at a time. So a job commits its results first and its row in `runs` last,
and readers load the table versions that this row names: a crash never shows half of a run.
"""

import json
import re
import shlex
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F

from lossml_spark.errors import InputError, SetupError, TooManyRejectsError, first_line
from lossml_spark.frames import to_spark
from lossml_spark.session import get_spark, has_delta
from lossml_spark.settings import suggestion
from lossml_spark.sources.paths import is_remote
from lossml_spark.summary import progress
from lossml_spark.versions import FORMAT_VERSION, check_format, package_version
from lossml_spark.warehouse.delta import Mode, delta_access, is_path
from lossml_spark.warehouse.names import as_given, storable, with_run_id

_RUNS = "runs"


class Warehouse:
    """`location` is a folder or, in a session with Delta, an existing catalog schema."""

    def __init__(self, location: str | Path, spark: SparkSession | None = None) -> None:
        self._spark = spark or get_spark()
        self._delta = delta_access(self._spark)
        self.location = _locate(self._spark, location)

    def read(self, table: str, run_id: str | None = None) -> DataFrame:
        """A table as its job's last complete run wrote it, or as the run `run_id` did."""
        if table == _RUNS and self._has(_RUNS):
            return self._latest(_RUNS).orderBy("finished_at")
        return self._at(table, self._version(table, run_id))

    def tables(self) -> list[str]:
        """The names of the tables that can be read."""
        return [_RUNS, *sorted(self._versions(None))] if self._has(_RUNS) else []

    @contextmanager
    def _run(self, job: str, configuration: Mapping[str, Any]) -> Iterator["Run"]:
        """Log the block as one run of a job, complete only if the block ends well."""
        run = Run(self, job, configuration)
        try:
            yield run
        except Exception as error:
            with suppress(Exception):  # the first error is the one to tell
                if isinstance(error, TooManyRejectsError):
                    run.write(f"{job}_rejects", error.rejects)
                    where = f"--run {run.run_id} --warehouse {shlex.quote(self.location)}"
                    error.add_note(f"See them all: lossml show {job}_rejects {where}")
                run.commit("failed", first_line(error))
            raise
        run.commit("complete")

    def _keep(self, table: str, rows: pd.DataFrame) -> None:
        """Add to a table of work in hand, which belongs to no run and outlives a failed one."""
        self._write(table, _as_frame(self._spark, rows), "append")

    def _kept(self, table: str) -> DataFrame | None:
        return self._latest(table) if self._has(table) else None

    def _version(self, table: str, run_id: str | None = None) -> int:
        versions = self._versions(run_id)
        if table not in versions:
            writer = f"Run {run_id} wrote no" if run_id else "No complete run has written a"
            hint = f" {suggestion(table, [_RUNS, *versions])}" if versions else ""
            raise InputError(f"{writer} table {table!r} in {self.location}.{hint}")
        return versions[table]

    def _versions(self, run_id: str | None) -> dict[str, int]:
        wanted = F.col("run_id") == run_id if run_id else F.col("status") == "complete"
        runs: list[Row] = []
        if self._has(_RUNS):
            log = self._latest(_RUNS).where(wanted)
            runs = log.select("finished_at", "job", "outputs", "format_version").collect()
        last = {run["job"]: run for run in sorted(runs)}
        for run in last.values():
            check_format(run["format_version"], self.location)
        return {name: v for run in last.values() for name, v in json.loads(run["outputs"]).items()}

    def _has(self, table: str) -> bool:
        return self._delta.version(self._place(table)) is not None

    def _latest(self, table: str) -> DataFrame:
        return self._at(table, None)

    def _at(self, table: str, version: int | None) -> DataFrame:
        return as_given(self._delta.read(self._place(table), version))

    def _write(self, table: str, frame: DataFrame, mode: Mode) -> int:
        return self._delta.write(self._place(table), storable(frame), mode)

    def _place(self, table: str) -> str:
        return f"{self.location}{'/' if is_path(self.location) else '.'}{table}"


class Run:
    """One run of one job: what it read, and the table versions it wrote."""

    def __init__(self, warehouse: Warehouse, job: str, configuration: Mapping[str, Any]) -> None:
        self.warehouse = warehouse
        self.spark = warehouse._spark
        self.job = job
        self.inputs: dict[str, str | None] = {}
        self.outputs: dict[str, int] = {}
        self._configuration = configuration
        self._started = datetime.now(UTC)
        self.run_id = f"{self._started:%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}"

    def read(self, table: str) -> DataFrame:
        """Another job's result, logged as an input of this run."""
        version = self.warehouse._version(table)
        self.inputs[table] = f"delta version {version}"
        return self.warehouse._at(table, version).drop("run_id")

    def write(self, table: str, rows: DataFrame | pd.DataFrame) -> DataFrame:
        """Replace a table's rows, and return them as stored."""
        progress(f"Writing {table}")
        frame = with_run_id(_as_frame(self.spark, rows), self.run_id)
        self.outputs[table] = self.warehouse._write(table, frame, "overwrite")
        return self.warehouse._at(table, self.outputs[table])

    def commit(self, status: str, error: str | None = None) -> None:
        row = {
            "run_id": F.lit(self.run_id),
            "job": F.lit(self.job),
            "status": F.lit(status),
            "started_at": F.lit(self._started.isoformat()).cast("timestamp"),
            "finished_at": F.lit(datetime.now(UTC).isoformat()).cast("timestamp"),
            "configuration": F.lit(json.dumps(self._configuration)),
            "inputs": F.lit(json.dumps(self.inputs)),
            "outputs": F.lit(json.dumps(self.outputs)),
            "error": F.lit(error).cast("string"),
            "package_version": F.lit(package_version()),
            "format_version": F.lit(FORMAT_VERSION),
        }
        frame = self.spark.range(0, 1, 1, 1).select(*(v.alias(k) for k, v in row.items()))
        self.warehouse._write(_RUNS, frame, "append")


def _as_frame(spark: SparkSession, rows: DataFrame | pd.DataFrame) -> DataFrame:
    return to_spark(spark, rows).coalesce(1) if isinstance(rows, pd.DataFrame) else rows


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
