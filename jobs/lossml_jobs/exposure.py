"""The exposure job."""

from lossml_jobs.job import Job, Outcome
from lossml_spark import ExposureBuilder, Source
from lossml_spark.core.findings import metric_rows
from lossml_spark.core.formatting import counted, money
from lossml_spark.exposure.layout import EARNED_PREMIUM
from lossml_spark.exposure.refresh import refresh
from lossml_spark.exposure.steps import Extracts
from lossml_spark.exposure.totals import by_year
from lossml_spark.warehouse.run import Run


class ExposureJob(ExposureBuilder, Job):
    section = "exposure"
    purpose = "Build exposure records from policies and claims."

    policies: Source
    claims: Source | None = None
    claim_transactions: Source | None = None
    incremental: bool = True

    def run(self, run: Run) -> Outcome:
        extracts = Extracts(self.policies, self.claims, self.claim_transactions)
        findings, quarters = refresh(self, extracts, run, incremental=self.incremental)
        years = by_year(quarters)
        totals = years.drop(columns="year").sum()
        run.write("exposure_metrics", metric_rows({("exposure", "all"): totals.to_dict()}))
        claims = counted(totals["settled_claims"] + totals["open_claims"], "claim")
        headline = (
            f"{counted(totals['records'], 'record')} to {self.as_of}: {totals['days']:,.0f} days, "
            f"or {totals['exposure']:,.1f} years, and {claims}."
        )
        if EARNED_PREMIUM in years:
            headline += f" They earned {money(totals[EARNED_PREMIUM])}."
            years = years.drop(columns=["records", "days"])  # to leave room on a terminal
            if self.claims:
                premium = years[EARNED_PREMIUM].where(years[EARNED_PREMIUM] > 0)
                years["loss_ratio"] = years.get("incurred", years["paid"]) / premium
        return Outcome(headline, years.rename(columns={"paid": "settled_amount"}), findings)
