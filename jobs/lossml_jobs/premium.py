"""The premium job."""

from lossml_jobs.job import Outcome, PricingJob, publish_model
from lossml_spark import InputError, PremiumComparison, PremiumModel
from lossml_spark.core.formatting import counted
from lossml_spark.premium.settings import Competitor
from lossml_spark.sources.fingerprint import of_files
from lossml_spark.warehouse.models import StoredModel
from lossml_spark.warehouse.run import Run
from lossml_udfs.premium.assessment import CONSTANT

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

    def log_inputs(self, run: Run) -> None:
        super().log_inputs(run)
        for own in self.competitors.values():
            if isinstance(own.model, str) and own.model not in StoredModel.kinds:
                run.inputs[own.model] = of_files(own.model)

    def run(self, run: Run) -> Outcome:
        competitors = {name: _from_warehouse(run, own) for name, own in self.competitors.items()}
        comparison = self.model_copy(update={"competitors": competitors})
        model = comparison.fit(self.experience(run), self.claims)
        publish_model(run, model)
        test = model.summary.metrics.query("split == 'test'").pivot(
            index="model", columns="metric", values="value"
        )
        seen = [name for name, own in self.competitors.items() if not own.out_of_sample]
        table = test.reindex(columns=_SHOWN).sort_values("largest_gini").dropna(axis=1, how="all")
        order = sorted(table.index, key=lambda name: (name != model.name, name in seen))
        table = table.loc[order].rename({name: f"{name} (in sample)" for name in seen})
        return Outcome(self._headline(model), table.reset_index(), model.summary.findings)

    def _headline(self, model: PremiumModel) -> str:
        splits = counted(self.repeats, "test split")
        if model.name == CONSTANT:
            rate = model.rating_tables()["factors"]["relativity"][0]
            charge = f"times {self.columns.offset}" if self.columns.offset else "for everyone"
            shown = f"{rate:,.2f}" if rate >= 10 else f"{rate:.4g}"
            return (
                "No model beats a constant by more than chance, so the premium is "
                f"{shown} {charge}."
            )
        if "test_deviance" in set(model.summary.checks.query("level == 'warning'")["name"]):
            return f"{model.name} is published, though no model clearly beats a constant."
        if len(self.models) == 1:
            return f"{model.name} beats a constant by more than chance, over {splits}."
        return (
            f"{model.name} is the model to use: of those that beat a constant, its rivals gain "
            f"least against it (mini-max Gini, over {splits})."
        )


def _from_warehouse(run: Run, competitor: Competitor) -> Competitor:
    job = competitor.model
    if not isinstance(job, str) or job not in StoredModel.kinds:
        return competitor
    if not run.can_read(f"{job}_model"):
        raise InputError(
            f"competitors: {run.store.location} has no {job} model: run that job first."
        )
    model = StoredModel.kinds[job].from_table(run.read(f"{job}_model"))
    return competitor.model_copy(update={"model": model})
