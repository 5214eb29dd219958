"""The contract of a job, and what jobs share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import pandas as pd
from pyspark.sql import DataFrame

from lossml_spark import InputError
from lossml_spark.core.findings import Findings, Summary
from lossml_spark.core.session import environment
from lossml_spark.core.settings import Settings, as_list
from lossml_spark.exposure.layout import RECORDS
from lossml_spark.sources.fingerprint import fingerprint, of_files
from lossml_spark.sources.source import Source
from lossml_spark.sources.table import Table
from lossml_spark.warehouse.models import StoredModel, table_state
from lossml_spark.warehouse.run import Run

ULTIMATE_RECORDS = "ultimate_records"
_LOGGED_ROWS = 200
Rows: TypeAlias = DataFrame | pd.DataFrame


@dataclass(frozen=True)
class Outcome:
    """What the terminal shows when a job ends, and what the report opens with."""

    headline: str
    table: pd.DataFrame
    findings: Findings

    def to_dict(self) -> dict[str, Any]:
        return {
            "headline": self.headline,
            "warnings": self.findings.warnings,
            "notes": self.findings.notes,
            "reconciliation": list(map(str, self.findings.accounts)),
            "table": table_state(self.table.head(_LOGGED_ROWS)),
            "rows": len(self.table),
        }


class Job(Settings):
    """A section of the configuration that can be run. `purpose` is its command's help."""

    section: ClassVar[str]
    purpose: ClassVar[str]

    @abstractmethod
    def run(self, run: Run) -> Outcome:
        """Read, compute, and publish: the checks first, and then the results."""

    @property
    def logged_as(self) -> str:
        """A run replaces the last of its name, so scores and studies have names of their own."""
        return self.section

    @property
    def saved_model(self) -> str | None:
        """The file of a model that the job starts from."""
        return None

    def logged_settings(self) -> dict[str, Any]:
        """A run with the same of these, and the same inputs, can be skipped."""
        return self.model_dump(mode="json")

    def sources(self) -> Iterator[Source]:
        """Those that the settings name, and those that they join."""
        for source in (item for _, value in self for item in as_list(value)):
            while isinstance(source, Source):
                yield source
                source = source.join

    def log_inputs(self, run: Run) -> None:
        """Fingerprint every source, before any is read."""
        run.inputs["environment"] = environment(run.store.session)
        for source in self.sources():
            name = source.path or f"table {source.table}"
            if run.inputs.get(name, "") is not None:
                run.inputs[name] = fingerprint(run.store.session, source)
        if self.saved_model:
            run.inputs[self.saved_model] = of_files(self.saved_model)


def publish(
    run: Run, summary: Summary, more: Mapping[str, Rows] = {}, own_names: Mapping[str, str] = {}
) -> None:
    """Write each table as <job>_<name>, unless it has a name of its own."""
    run.write_checks(summary.findings)
    tables = {**more, "metrics": summary.metrics, "rejects": summary.rejects, **summary.tables}
    for name, rows in tables.items():
        run.write(own_names.get(name, f"{run.job}_{name}"), rows)


def publish_model(
    run: Run, model: StoredModel, more: Mapping[str, Rows] = {}, own_names: Mapping[str, str] = {}
) -> None:
    stored = pd.DataFrame({"model": [model.to_json()]})
    publish(run, model.summary, {**more, "model": stored}, own_names)


class PricingJob(Job):
    """With no records of its own it reads the ultimate job's, or else the exposure job's."""

    records: Source | None = None
    claims: Source | None = None

    def log_inputs(self, run: Run) -> None:
        super().log_inputs(run)
        if self.records is None:
            run.inputs["records"] = _records_in(run)

    def experience(self, run: Run) -> Source | Table:
        if self.records:
            return self.records
        records = exposure_table(run, _records_in(run))
        if records.name == ULTIMATE_RECORDS and not run.is_current(ULTIMATE_RECORDS):
            raise InputError(f"{ULTIMATE_RECORDS} is out of date: run the ultimate job again.")
        if records.name == RECORDS and run.can_read(ULTIMATE_RECORDS):
            records.findings.note(
                f"{ULTIMATE_RECORDS} is not used, since the configuration has no [ultimate]."
            )
        return records


def _records_in(run: Run) -> str:
    return ULTIMATE_RECORDS if "ultimate" in run.sections else RECORDS


def exposure_table(run: Run, name: str) -> Table:
    if not run.can_read(name):
        raise InputError(
            f"{run.job} needs {name}, and {run.store.location} has none: "
            f"run the {name.partition('_')[0]} job first."
        )
    return Table(name, run.read(name))
