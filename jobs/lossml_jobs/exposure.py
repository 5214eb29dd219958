"""The exposure job."""

from pyspark.sql import functions as F

from lossml_jobs.job import Findings, log_inputs
from lossml_spark import ExposureBuilder, Source
from lossml_spark.summary import counted, metric_rows
from lossml_spark.warehouse.warehouse import Run


class ExposureJob(ExposureBuilder):
    policies: Source
    claims: Source | None = None

    def run(self, run: Run) -> Findings:
        log_inputs(run, self.policies, self.claims)
        with self.build(self.policies, self.claims) as exposure:
            records = run.write("exposure_records", exposure.records)
            run.write("exposure_rejects", exposure.rejects)

        status = F.col("claim_status")
        by_year = (
            records.groupBy(F.substring("period", 1, 4).alias("year"))
            .agg(
                F.count("*").alias("records"),
                F.sum("days").alias("days"),
                F.sum("exposure").alias("exposure"),
                F.count_if(status == "settled").alias("settled_claims"),
                F.count_if(status == "open").alias("open_claims"),
                F.coalesce(F.sum("claim_amount"), F.lit(0.0)).alias("paid"),
            )
            .toPandas()
            .sort_values("year")
        )
        totals = by_year.drop(columns="year").sum()
        run.write("exposure_metrics", metric_rows({("exposure", "all"): totals.to_dict()}))
        claims = counted(totals["settled_claims"] + totals["open_claims"], "claim")
        headline = (
            f"{counted(totals['records'], 'record')} to {self.as_of}: {totals['days']:,.0f} days, "
            f"or {totals['exposure']:,.1f} years, and {claims}."
        )
        return Findings(headline, by_year, exposure.notes)
