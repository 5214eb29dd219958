"""The premium job."""

from lossml_jobs.job import Outcome, PricingJob, publish_model
from lossml_spark import PremiumComparison
from lossml_spark.core.formatting import counted
from lossml_spark.warehouse.run import Run

_SHOWN = [
    "largest_gini",
    "gini",
    "deviance",
    "mae",
    "balance",
    "bootstrap_rmse_variance",
    "fit_seconds",
]


class PremiumJob(PremiumComparison, PricingJob):
    section = "premium"
    purpose = "Compare premium models, and fit the best."

    def run(self, run: Run) -> Outcome:
        model = self.fit(self.experience(run), self.claims)
        publish_model(run, model)
        test = model.summary.metrics.query("split == 'test'").pivot(
            index="model", columns="metric", values="value"
        )
        table = test.reindex(columns=_SHOWN).sort_values("largest_gini").dropna(axis=1, how="all")
        headline = (
            f"{model.name} is the model to use: its rivals gain least against it "
            f"(mini-max Gini, over {counted(self.repeats, 'test split')})."
        )
        return Outcome(headline, table.reset_index(), model.summary.findings)
