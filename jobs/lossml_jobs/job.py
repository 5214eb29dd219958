"""What the jobs share. A job is a section of the configuration with a method `run`."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from lossml_spark import InputError
from lossml_spark.sources.source import Source, fingerprint
from lossml_spark.sources.table import Table
from lossml_spark.stored import StoredModel
from lossml_spark.summary import Summary
from lossml_spark.warehouse.warehouse import Run


@dataclass(frozen=True)
class Findings:
    """What the terminal shows when a job ends."""

    headline: str
    table: pd.DataFrame | None
    notes: list[str]


def log_inputs(run: Run, *sources: Source | None) -> None:
    for source in filter(None, sources):
        run.inputs[source.path or source.table or ""] = fingerprint(run.spark, source)
        log_inputs(run, source.join)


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
