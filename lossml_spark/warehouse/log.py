"""The table `runs`: what each run read, and the versions that it wrote."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, Literal

import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.core.settings import suggestion
from lossml_spark.core.versions import FORMAT_VERSION, check_format, package_version
from lossml_spark.warehouse.location import RUNS
from lossml_spark.warehouse.store import TableStore

CLEAN = "clean"  # the job under which each cleaning is logged
Status = Literal["complete", "failed", "skipped"]
_JSON = ("configuration", "inputs", "outputs", "findings")


@dataclass(frozen=True)
class Entry:
    run_id: str
    job: str
    status: Status
    started_at: datetime
    finished_at: datetime
    configuration: dict[str, Any]
    inputs: dict[str, str | None]
    outputs: dict[str, int]
    findings: dict[str, Any]
    error: str | None
    package_version: str = field(default_factory=package_version)
    format_version: int = FORMAT_VERSION

    @property
    def warnings(self) -> list[str]:
        return self.findings.get("warnings", [])  # an older lossml logged none


class RunLog:
    def __init__(self, store: TableStore) -> None:
        self._store = store
        self._stamp: str | None = None
        self._entries: list[Entry] = []

    def entries(self) -> list[Entry]:
        """Every run, oldest first."""
        stamp = self._store.stamp(RUNS)
        if stamp != self._stamp:
            self._entries = self._read() if stamp else []
            self._stamp = stamp
        return self._entries

    def append(self, entry: Entry) -> None:
        row = asdict(entry) | {name: json.dumps(getattr(entry, name)) for name in _JSON}
        self._store.write(RUNS, pd.DataFrame([row]), "append")

    def last_complete(self, job: str) -> Entry | None:
        runs = complete_by_job(self.entries()).get(job)
        return runs[-1] if runs else None

    def versions(self, run_id: str | None = None) -> dict[str, int]:
        """By table: as each job's last complete run left it, or as the run `run_id` did."""
        entries = self.entries()
        if run_id is None:
            runs = [own[-1] for own in complete_by_job(entries).values()]
        elif run_id in expired(entries):
            raise InputError(f"The tables of run {run_id} were deleted by lossml clean.")
        else:
            runs = [entry for entry in entries if entry.run_id == run_id]
        return {table: version for run in runs for table, version in run.outputs.items()}

    def version(self, table: str, run_id: str | None = None) -> int:
        versions = self.versions(run_id)
        if table not in versions:
            writer = f"Run {run_id} wrote no" if run_id else "No job's last complete run wrote a"
            hint = f" {suggestion(table, [RUNS, *versions])}" if versions else ""
            raise InputError(f"{writer} table {table!r} in {self._store.location}.{hint}")
        return versions[table]

    def _read(self) -> list[Entry]:
        if not self._entries:
            self._store.require_own(RUNS)
        rows = self._store.fetch(RUNS)
        check_format(rows["format_version"].max(), self._store.location)
        rows = rows.sort_values("finished_at")[list(Entry.__dataclass_fields__)]
        rows = rows.assign(**{name: rows[name].map(json.loads) for name in _JSON})
        return [Entry(**row) for row in rows.to_dict("records")]


def complete_by_job(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    found: dict[str, list[Entry]] = {}
    for entry in entries:
        if entry.status == "complete":
            found.setdefault(entry.job, []).append(entry)
    return found


def newer_sources(run: Entry, latest: Sequence[Entry]) -> Iterator[str]:
    """The jobs that have run again since this run read their tables, at first or second hand."""
    for other in latest:
        read = other.outputs.keys() & run.inputs.keys() if other is not run else set()
        if any(run.inputs[table] != as_input(other.outputs[table]) for table in read):
            yield other.job
        elif read and other.finished_at < run.finished_at:
            yield from newer_sources(other, latest)


def expired(entries: Sequence[Entry]) -> set[str]:
    """The runs that a cleaning has given up."""
    return {run for entry in entries if entry.job == CLEAN for run in entry.findings["expired"]}


def as_input(version: int) -> str:
    """How a run logs a table of the warehouse that it read."""
    return f"delta version {version}"
