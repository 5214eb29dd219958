"""The exposure job."""

import pandas as pd
from pyspark.sql import functions as F

from lossml_jobs.job import Job, Outcome
from lossml_spark import ExposureBuilder, Source
from lossml_spark.core.findings import metric_rows
from lossml_spark.core.formatting import counted
from lossml_spark.exposure.layout import DAYS_PER_YEAR
from lossml_spark.exposure.refresh import RECORDS, refresh
from lossml_spark.exposure.steps import no_cover
from lossml_spark.warehouse.run import Run


class ExposureJob(ExposureBuilder, Job):
    section = "exposure"
    purpose = "Build exposure records from policies and claims."

    policies: Source
    claims: Source | None = None
    incremental: bool = True

    def run(self, run: Run) -> Outcome:
        if self.incremental:
            findings = refresh(self, self.policies, self.claims, run)
        else:
            with self.build(self.policies, self.claims) as exposure:
                run.write_checks(exposure.findings)
                run.write(RECORDS, exposure.records)
                run.write("exposure_rejects", exposure.rejects)
            findings = exposure.findings

        # A day is far cheaper to group by than a period's name. A record's last is in its period.
        by_day = (
            run.written(RECORDS)
            .groupBy(F.unix_date("end_date").alias("end"))
            .agg(
                F.count("*").alias("records"),
                F.sum("days").alias("days"),
                F.count("claim_amount").alias("settled_claims"),
                F.count_if(F.col("claim_status") == "open").alias("open_claims"),
                F.coalesce(F.sum("claim_amount"), F.lit(0.0)).alias("paid"),
            )
            .toPandas()
        )
        last_day = (by_day.pop("end").to_numpy(int) - 1).astype("datetime64[D]")
        year = pd.Index(last_day.astype("datetime64[Y]").astype(str), name="year")
        by_year = by_day.groupby(year).sum().reset_index()
        by_year.insert(3, "exposure", by_year["days"] / DAYS_PER_YEAR)
        if by_year.empty:
            raise no_cover(self, self.policies.name)
        totals = by_year.drop(columns="year").sum()
        run.write("exposure_metrics", metric_rows({("exposure", "all"): totals.to_dict()}))
        claims = counted(totals["settled_claims"] + totals["open_claims"], "claim")
        headline = (
            f"{counted(totals['records'], 'record')} to {self.as_of}: {totals['days']:,.0f} days, "
            f"or {totals['exposure']:,.1f} years, and {claims}."
        )
        return Outcome(headline, by_year, findings)
