"""The rows of the table `runs`."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, Literal

import pandas as pd

from lossml_spark.versions import FORMAT_VERSION, package_version

RUNS = "runs"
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


def as_rows(entries: Iterable[Entry]) -> pd.DataFrame:
    rows = pd.DataFrame(map(asdict, entries))
    return rows.assign(**{name: rows[name].map(json.dumps) for name in _JSON})


def from_rows(rows: pd.DataFrame) -> list[Entry]:
    """Oldest first."""
    rows = rows.sort_values("finished_at")[list(Entry.__dataclass_fields__)]
    rows = rows.assign(**{name: rows[name].map(json.loads) for name in _JSON})
    return [Entry(**row) for row in rows.to_dict("records")]


def complete_by_job(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    found: dict[str, list[Entry]] = {}
    for entry in entries:
        if entry.status == "complete":
            found.setdefault(entry.job, []).append(entry)
    return found
