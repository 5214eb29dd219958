"""The rating plan job."""

import pandas as pd

from lossml_jobs.job import Outcome, PricingJob, publish_model
from lossml_spark import RatingPlan, RatingPlanModel
from lossml_spark.core.formatting import counted, money
from lossml_spark.rating_plan.sheets import files_of
from lossml_spark.sources.fingerprint import of_files
from lossml_spark.warehouse.run import Run


class RatingPlanJob(RatingPlan, PricingJob):
    section = "rating_plan"
    purpose = "Fit a base rate and tables of factors, to file."

    def log_inputs(self, run: Run) -> None:
        super().log_inputs(run)
        for plan in filter(None, (self.current_plan, self.edited)):
            run.inputs |= {str(file): of_files(str(file)) for file in files_of(plan)}

    def run(self, run: Run) -> Outcome:
        model = self.fit(self.experience(run), self.claims)
        publish_model(run, model, {"factors": model.factors})
        return Outcome(_headline(model), _tables(model.factors), model.summary.findings)


def _headline(model: RatingPlanModel) -> str:
    plan, is_counts = model.plan, model.settings.model == "frequency"
    rate = (
        f"frequency of {plan.base_rate:.4g}"
        if is_counts
        else f"pure premium of {money(plan.base_rate)}"
    )
    words = f"A flat {rate}: no feature predicts beyond chance."
    if plan.tables:
        factors = counted(plan.distinct_factors, "distinct factor")
        words = f"A base {rate}, times {counted(len(plan.tables), 'table')} with {factors}."
    if is_counts:
        words += " The plan is of claim counts alone, with no amounts."
    for change in model.summary.metrics.query("metric == 'indicated_change'")["value"]:
        words += f" The indicated change is {change:+.1%}."
    return words


def _tables(factors: pd.DataFrame) -> pd.DataFrame:
    by_table = factors.groupby("table", sort=False)["relativity"]
    return by_table.agg(factors="nunique", lowest="min", highest="max").reset_index()
