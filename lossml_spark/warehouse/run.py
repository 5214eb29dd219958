"""One run of one job: what it read, and the table versions it wrote."""

import json
import uuid
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.summary import progress
from lossml_spark.warehouse.log import RUNS, Entry, Status, as_rows, complete_by_job
from lossml_spark.warehouse.retention import as_input
from lossml_udfs.arrays import Ints

if TYPE_CHECKING:
    from lossml_spark.warehouse.warehouse import Warehouse

_UPKEEP = ("OPTIMIZE", "VACUUM", "SET TBLPROPERTIES")


class Run:
    def __init__(self, warehouse: "Warehouse", job: str, configuration: Mapping[str, Any]) -> None:
        self.warehouse = warehouse
        self.spark = warehouse._spark
        self.job = job
        self.status: Status = "complete"
        self.inputs: dict[str, str | None] = {}
        self.outputs: dict[str, int] = {}
        self.findings: dict[str, Any] = {}
        # What earlier jobs of the same command wrote, whatever another command has written since.
        self.pinned: Mapping[str, int] = {}
        # The job's last complete run, for this one to build on.
        earlier = complete_by_job(warehouse._log()).get(job)
        self.last = earlier[-1] if earlier else None
        self._configuration = json.loads(json.dumps(configuration))
        self._started = datetime.now(UTC)
        self.run_id = f"{self._started:%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}"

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
        place, version = self.warehouse._place(table), self._last_outputs[table]
        since = self.warehouse._delta.operations_since(place, version)
        return all(operation.startswith(_UPKEEP) for operation in since)

    def read(self, table: str) -> DataFrame:
        """Another job's result, logged as an input of this run."""
        version = self.pinned[table] if table in self.pinned else self.warehouse._version(table)
        self.inputs[table] = as_input(version)
        return self.warehouse._at(table, version).drop("run_id")

    def read_last(self, table: str) -> DataFrame | None:
        """What this job's last complete run wrote."""
        version = self._last_outputs.get(table)
        return None if version is None else self.warehouse._at(table, version)

    def write(self, table: str, rows: DataFrame | pd.DataFrame) -> None:
        """Replace a table's rows."""
        progress(f"Writing {table}")
        self.outputs[table] = self.warehouse._write(table, self._stamped(rows), "overwrite")

    def merge(self, table: str, key: Sequence[str], stale: Ints, rows: DataFrame) -> None:
        """In the last run's table, put `rows` for those whose key's xxhash64 is in `stale`."""
        progress(f"Merging {table}")
        self.outputs[table] = self.warehouse._delta.merge(
            self.warehouse._place(table),
            self._last_outputs[table],
            key,
            stale,
            self._stamped(rows),
        )

    def carry(self, table: str) -> None:
        """Take the last run's table as this run's."""
        self.outputs[table] = self._last_outputs[table]

    def written(self, table: str) -> DataFrame:
        """A table of this run, as stored."""
        return self.warehouse._at(table, self.outputs[table])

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
        self.warehouse._write(RUNS, as_rows([entry]), "append")

    @property
    def _last_outputs(self) -> dict[str, int]:
        return self.last.outputs if self.last else {}

    def _versions(self) -> dict[str, int]:
        return {**self.warehouse._versions(None), **self.pinned}

    def _stamped(self, rows: Any) -> Any:
        if isinstance(rows, pd.DataFrame):
            return rows.assign(run_id=self.run_id)
        return rows.withColumn("run_id", F.lit(self.run_id))
