"""One run of one job: what it read, and the table versions it wrote."""

import json
import uuid
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.errors import StrictError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.core.secrets import loggable
from lossml_spark.warehouse.log import Entry, RunLog, Status, as_input
from lossml_spark.warehouse.store import TableStore
from lossml_udfs.arrays import Ints
from lossml_udfs.parquet import Expired


class Run:
    def __init__(
        self, store: TableStore, log: RunLog, job: str, configuration: Mapping[str, Any]
    ) -> None:
        self.store = store
        self.log = log
        self.strict = False
        self.sections: Collection[str] = ()  # the jobs that the configuration has
        self.job = job
        self.status: Status = "complete"
        self.inputs: dict[str, str | None] = {}
        self.outputs: dict[str, int] = {}
        self.findings: dict[str, Any] = {}
        # What earlier jobs of the same command wrote, whatever another command has written since.
        self.pinned: Mapping[str, int] = {}
        # The job's last complete run, for this one to build on.
        self.last = log.last_complete(job)
        self._configuration = json.loads(json.dumps(loggable(configuration)))
        self._started = datetime.now(UTC)
        self.run_id = f"{self._started:%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}"

    @property
    def spark(self) -> SparkSession:
        return self.store.spark

    def repeats_last(self) -> bool:
        """Whether the settings, the `inputs` so far and the tables read are the last run's."""
        last = self.last
        if (
            last is None
            or last.configuration != self._configuration
            or None in self.inputs.values()
        ):
            return False
        now = {name: as_input(version) for name, version in self._versions().items()} | self.inputs
        # A job that starts from its own last result has not been given anything new by that.
        read = (last.inputs.keys() | self.inputs.keys()) - last.outputs.keys()
        is_same = all(now.get(name) == last.inputs.get(name) for name in read)
        return is_same and all(map(self.is_intact, last.outputs))

    def is_intact(self, table: str) -> bool:
        """Whether other Delta readers get the last complete run's rows, and not a failed run's."""
        return self.store.is_unchanged_since(table, self._last_outputs[table])

    def can_read(self, table: str) -> bool:
        return table in self._versions()

    def read(self, table: str) -> DataFrame:
        """Another job's result, logged as an input of this run."""
        version = self.pinned[table] if table in self.pinned else self.log.version(table)
        self.inputs[table] = as_input(version)
        return self.store.read(table, version).drop("run_id")

    def writer_of(self, table: str) -> Entry:
        """The last complete run that left the table as this one reads it."""
        version = self._versions()[table]
        complete = (entry for entry in reversed(self.log.entries()) if entry.status == "complete")
        return next(entry for entry in complete if entry.outputs.get(table) == version)

    def is_current(self, table: str) -> bool:
        """Whether what the table was made from is still as it was then."""
        versions, inputs = self._versions(), self.writer_of(table).inputs
        return all(
            inputs[own] == as_input(versions[own]) for own in inputs.keys() & versions.keys()
        )

    def read_last(self, table: str) -> DataFrame | None:
        """What this job's last complete run wrote."""
        version = self._last_outputs.get(table)
        return None if version is None else self.store.read(table, version)

    def write(self, table: str, rows: DataFrame | pd.DataFrame) -> None:
        """Replace a table's rows."""
        self.outputs[table] = self.store.write(table, self._stamped(rows), "overwrite")

    def merge(
        self,
        table: str,
        key: Sequence[str],
        stale: Ints,
        rows: DataFrame,
        expired: Expired | None = None,
    ) -> None:
        """In the last run's table, put `rows` for those expired or whose key's hash is stale."""
        base = self._last_outputs[table]
        self.outputs[table] = self.store.merge(
            table, base, key, stale, self._stamped(rows), expired
        )

    def write_checks(self, findings: Findings) -> None:
        """This comes before any result is written, since a strict run ends here on a warning."""
        self.write(f"{self.job}_checks", findings.table())
        if self.strict and findings.warnings:
            self.findings = {"warnings": findings.warnings}
            count = counted(len(findings.warnings), "warning")
            error = StrictError(f"{self.job} is not published: the run is strict, and has {count}.")
            for warning in findings.warnings:
                error.add_note(f"Warning: {warning}")
            raise error
        self.write(f"{self.job}_reconciliation", findings.reconciliation())

    def carry(self, table: str) -> None:
        """Take the last run's table as this run's."""
        self.outputs[table] = self._last_outputs[table]

    def written(self, table: str) -> DataFrame:
        """A table of this run, as stored."""
        return self.store.read(table, self.outputs[table])

    def commit(self, error: str | None = None) -> None:
        entry = Entry(
            self.run_id,
            self.job,
            self.status,
            self._started,
            datetime.now(UTC),
            self._configuration,
            self.inputs,
            self.outputs,
            self.findings,
            error,
        )
        self.log.append(entry)

    @property
    def _last_outputs(self) -> dict[str, int]:
        return self.last.outputs if self.last else {}

    def _versions(self) -> dict[str, int]:
        return {**self.log.versions(), **self.pinned}

    def _stamped(self, rows: Any) -> Any:
        if isinstance(rows, pd.DataFrame):
            return rows.assign(run_id=self.run_id)
        return rows.withColumn("run_id", F.lit(self.run_id))
