"""A folder or catalog schema of Delta tables, read as the last complete run left them.

Delta commits one table at a time. So a job commits its results first and its row in `runs` last,
and readers load the table versions that this row names: a crash never shows half of a run.
"""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame

from lossml_spark.core.errors import (
    ConfigError,
    TooManyRejectsError,
    first_line,
)
from lossml_spark.core.findings import progress
from lossml_spark.core.session import Session, get_spark
from lossml_spark.warehouse.location import Location
from lossml_spark.warehouse.log import CLEAN, RUNS, RunLog, expired
from lossml_spark.warehouse.retention import KEEP_DAYS, expiring
from lossml_spark.warehouse.run import Run
from lossml_spark.warehouse.store import PROGRESS, TableStore


class Warehouse:
    """`location` is a folder or, in a session with Delta, a URI or an existing catalog schema."""

    def __init__(self, location: str | Path | Location, spark: Session | None = None) -> None:
        self.store = TableStore(spark or get_spark(), location)
        self.log = RunLog(self.store)
        self.location = self.store.location

    def read(self, table: str, run_id: str | None = None) -> DataFrame:
        """A table as its job's last complete run wrote it, or as the run `run_id` did."""
        if table == RUNS and self.log.entries():
            return self.store.read(RUNS).orderBy("finished_at")
        return self.store.read(table, self.log.version(table, run_id))

    def tables(self) -> list[str]:
        """The names of the tables that can be read."""
        return [RUNS, *sorted(self.log.versions())] if self.log.entries() else []

    def clean(self, keep_days: float = KEEP_DAYS) -> int:
        """Delete the tables of runs older than `keep_days`, and return how many runs that was.

        Each job's last two complete runs are kept however old, and so are the runs they read.
        """
        if not keep_days >= 0:
            raise ConfigError(f"keep_days must be 0 or more, not {keep_days}.")
        if not self.log.entries():
            return 0
        with self.store.writing():
            cutoff = datetime.now(UTC) - timedelta(min(keep_days, 36_500))
            going = expiring(self.log.entries(), cutoff)
            # Logged first, so that a cleaning that is cut short leaves no run half readable.
            if going:
                with self.running(CLEAN, {"keep_days": keep_days}) as run:
                    run.findings = {"expired": sorted(going)}
            entries = self.log.entries()
            gone = expired(entries)
            kept = [entry.outputs for entry in entries if entry.run_id not in gone]
            progress("Deleting old files")
            for table in sorted({table for entry in entries for table in entry.outputs}):
                self.store.vacuum(table, {own[table] for own in kept if table in own})
            if self.store.stamp(PROGRESS):
                self.store.vacuum(PROGRESS, [])
        return len(going)

    @contextmanager
    def running(self, job: str, configuration: Mapping[str, Any]) -> Iterator[Run]:
        """Log the block as one run of a job, complete only if the block ends well."""
        run = Run(self.store, self.log, job, configuration)
        try:
            for table in run.last.outputs if run.last else ():
                self.store.keep_versions(table)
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
