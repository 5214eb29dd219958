"""A folder or catalog schema of Delta tables, read as the last complete run left them.

Delta commits one table at a time. So a job commits its results first and its row in `runs` last,
and readers load the table versions that this row names: a crash never shows half of a run.
"""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from lossml_spark.errors import (
    ConfigError,
    InputError,
    SetupError,
    TooManyRejectsError,
    first_line,
)
from lossml_spark.session import get_spark, has_delta
from lossml_spark.settings import suggestion
from lossml_spark.sources.paths import is_remote
from lossml_spark.summary import progress
from lossml_spark.versions import check_format
from lossml_spark.warehouse.delta import delta_access
from lossml_spark.warehouse.log import RUNS, Entry, complete_by_job, from_rows
from lossml_spark.warehouse.names import Mode, is_path
from lossml_spark.warehouse.retention import CLEAN, KEEP_DAYS, expired, expiring
from lossml_spark.warehouse.run import Run

# Work in hand, which belongs to no run and outlives a failed one.
PROGRESS = "severity_progress"


class Warehouse:
    """`location` is a folder or, in a session with Delta, an existing catalog schema."""

    def __init__(self, location: str | Path, spark: SparkSession | None = None) -> None:
        self._spark = spark or get_spark()
        self._delta = delta_access(self._spark)
        self.location = _locate(self._spark, location)
        self._seen: tuple[str | None, list[Entry]] = (None, [])

    def read(self, table: str, run_id: str | None = None) -> DataFrame:
        """A table as its job's last complete run wrote it, or as the run `run_id` did."""
        if table == RUNS and self._log():
            return self._at(RUNS, None).orderBy("finished_at")
        return self._at(table, self._version(table, run_id))

    def tables(self) -> list[str]:
        """The names of the tables that can be read."""
        return [RUNS, *sorted(self._versions(None))] if self._log() else []

    def clean(self, keep_days: float = KEEP_DAYS) -> int:
        """Delete the tables of runs older than `keep_days`, and return how many runs that was.

        Each job's last two complete runs are kept however old, and so are the runs they read.
        """
        if not keep_days >= 0:
            raise ConfigError(f"keep_days must be 0 or more, not {keep_days}.")
        if not self._log():
            return 0
        with self._writing():
            cutoff = datetime.now(UTC) - timedelta(min(keep_days, 36_500))
            going = expiring(self._log(), cutoff)
            # Logged first, so that a cleaning that is cut short leaves no run half readable.
            if going:
                with self._run(CLEAN, {"keep_days": keep_days}) as run:
                    run.findings = {"expired": sorted(going)}
            entries = self._log()
            gone = expired(entries)
            kept = [entry.outputs for entry in entries if entry.run_id not in gone]
            for table in sorted({table for entry in entries for table in entry.outputs}):
                progress(f"Cleaning {table}")
                self._delta.vacuum(self._place(table), {own[table] for own in kept if table in own})
            if self._kept(PROGRESS) is not None:
                self._delta.vacuum(self._place(PROGRESS), [])
        return len(going)

    def _writing(self) -> AbstractContextManager[None]:
        return self._delta.writing(self.location)

    @contextmanager
    def _run(self, job: str, configuration: Mapping[str, Any]) -> Iterator[Run]:
        """Log the block as one run of a job, complete only if the block ends well."""
        run = Run(self, job, configuration)
        try:
            yield run
        except Exception as error:
            run.status = "failed"
            with suppress(Exception):  # the first error is the one to tell
                if isinstance(error, TooManyRejectsError):
                    run.write(f"{job}_rejects", error.rejects)
                    where = f"--run {run.run_id} --warehouse {shlex.quote(self.location)}"
                    error.add_note(f"See them all: lossml show {job}_rejects {where}")
                run.commit(first_line(error))
            raise
        run.commit()

    def _log(self) -> list[Entry]:
        """Every run, oldest first."""
        stamp = self._delta.stamp(self._place(RUNS))
        if stamp != self._seen[0]:
            rows = self._fetch(RUNS, None) if stamp else None
            if rows is not None:
                check_format(rows["format_version"].max(), self.location)
            self._seen = stamp, [] if rows is None else from_rows(rows)
        return self._seen[1]

    def _kept(self, table: str) -> DataFrame | None:
        """The latest of a table that belongs to no run."""
        return None if self._delta.version(self._place(table)) is None else self._at(table, None)

    def _version(self, table: str, run_id: str | None = None) -> int:
        versions = self._versions(run_id)
        if table not in versions:
            writer = f"Run {run_id} wrote no" if run_id else "No complete run has written a"
            hint = f" {suggestion(table, [RUNS, *versions])}" if versions else ""
            raise InputError(f"{writer} table {table!r} in {self.location}.{hint}")
        return versions[table]

    def _versions(self, run_id: str | None) -> dict[str, int]:
        entries = self._log()
        if run_id is None:
            runs = [own[-1] for own in complete_by_job(entries).values()]
        elif run_id in expired(entries):
            raise InputError(f"The tables of run {run_id} were deleted by lossml clean.")
        else:
            runs = [entry for entry in entries if entry.run_id == run_id]
        return {table: version for run in runs for table, version in run.outputs.items()}

    def _at(self, table: str, version: int | None) -> DataFrame:
        return self._delta.read(self._place(table), version)

    def _fetch(self, table: str, version: int | None) -> pd.DataFrame:
        return self._delta.fetch(self._place(table), version)

    def _write(self, table: str, rows: DataFrame | pd.DataFrame, mode: Mode) -> int:
        return self._delta.write(self._place(table), rows, mode)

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
