"""The severity job."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from lossml_jobs.job import Job, Outcome, publish_model
from lossml_spark import SeverityCurves, Source
from lossml_spark.core.formatting import counted
from lossml_spark.core.settings import as_list
from lossml_spark.sources.source import Input
from lossml_spark.sources.table import Table
from lossml_spark.warehouse.run import Run


class SeverityJob(SeverityCurves, Job):
    section = "severity"
    purpose = "Fit severity curves over a universe of segments, and price limits."

    claims: Source
    universe: Annotated[list[Source], BeforeValidator(as_list)] = []
    prior: Annotated[Literal["last_run"] | Source, Field(union_mode="left_to_right")] | None = None

    def run(self, run: Run) -> Outcome:
        prior, notes = self._prior(run)
        model = self.fit(self.claims, self.universe, prior=prior, checkpoint=run)
        model.summary.findings.note(*notes, f"The basis is {model.basis}.")
        tables = model.rating_tables()
        publish_model(run, model, tables)
        table = model.clusters
        if (ilfs := tables.get("ilfs")) is not None:
            top = ilfs[ilfs["limit"] == ilfs["limit"].max()]
            name = f"ILF {top['base_limit'].iloc[0]:,.0f} to {top['limit'].iloc[0]:,.0f}"
            shown = {
                "curve": "curve",
                name: "ilf",
                "low": "ilf_low",
                "high": "ilf_high",
                "observed": "observed_ilf",
            }
            table = table.assign(**{title: top[own].to_numpy() for title, own in shown.items()})
        headline = (
            f"{counted(len(model.segments), 'segment')} in {counted(len(table), 'cluster')}, "
            f"from {counted(table['claims'].sum(), 'claim')}."
        )
        return Outcome(headline, table, model.summary.findings)

    def _prior(self, run: Run) -> tuple[Input | None, list[str]]:
        if self.prior != "last_run":
            return self.prior, []
        if not run.can_read("severity_segments"):
            return None, ["There is no last run to take a prior from, so one curve serves."]
        return Table("The last run", run.read("severity_segments")), []
