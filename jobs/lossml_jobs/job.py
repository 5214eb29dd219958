"""What the jobs share. A job is a section of the configuration with a method `run`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lossml_spark import InputError
from lossml_spark.session import environment
from lossml_spark.settings import Settings, as_list
from lossml_spark.sources.fingerprint import fingerprint, of_files
from lossml_spark.sources.source import Source
from lossml_spark.sources.table import Table
from lossml_spark.stored import StoredModel, table_state
from lossml_spark.summary import Summary
from lossml_spark.warehouse.run import Run

_LOGGED_ROWS = 200


@dataclass(frozen=True)
class Findings:
    """What the terminal shows when a job ends, and what the report opens with."""

    headline: str
    table: pd.DataFrame | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        table = pd.DataFrame() if self.table is None else self.table
        shown = table_state(table.head(_LOGGED_ROWS))
        return {"headline": self.headline, "notes": self.notes, "table": shown, "rows": len(table)}


def log_inputs(run: Run, job: Settings) -> None:
    """Fingerprint every source that the job's settings name, before any is read."""
    run.inputs["environment"] = environment(run.spark)
    given = [item for _, value in job for item in as_list(value)]
    for source in given:
        while isinstance(source, Source):
            name = source.path or f"table {source.table}"
            if run.inputs.get(name, "") is not None:
                run.inputs[name] = fingerprint(run.spark, source)
            source = source.join
    if saved := getattr(job, "saved_model", None):
        run.inputs[saved] = of_files(saved)


def publish_summary(run: Run, summary: Summary, own_names: Mapping[str, str] = {}) -> None:
    """Write each table as <job>_<name>, unless it has a name of its own."""
    for name, table in (
        {"metrics": summary.metrics, "rejects": summary.rejects} | summary.tables
    ).items():
        run.write(own_names.get(name, f"{run.job}_{name}"), table)


def publish_model(run: Run, model: StoredModel) -> None:
    run.write(f"{run.job}_model", pd.DataFrame({"model": [model.to_json()]}))
    publish_summary(run, model.summary)


def exposure_records(run: Run) -> Table:
    if "exposure_records" not in run.warehouse.tables():
        raise InputError(
            f"{run.job} names no records, and {run.warehouse.location} has no exposure_records: "
            "set records, or run the exposure job first."
        )
    return Table("exposure_records", run.read("exposure_records"))
