"""The risk tree job: grow a tree, or recalibrate a saved one."""

from collections.abc import Iterator
from typing import Any

from pydantic import ValidationInfo, field_validator

from lossml_jobs.job import Outcome, PricingJob, publish_model
from lossml_spark import RiskTree, RiskTreeModel
from lossml_spark.core.formatting import counted, in_words, money
from lossml_spark.core.settings import config_folder
from lossml_spark.risk_tree.model import SHAPING_SETTINGS
from lossml_spark.storage.paths import locate
from lossml_spark.warehouse.run import Run

_SHOWN = ["group_id", "rule", "exposure", "claims", "frequency", "severity", "pure_premium", "fse"]


class RiskTreeJob(RiskTree, PricingJob):
    section = "risk_tree"
    purpose = "Find credible risk groups, or recalibrate them."

    recalibrate: bool | str = False

    @field_validator("recalibrate")
    @classmethod
    def _locate(cls, given: Any, info: ValidationInfo) -> Any:
        return locate(given, config_folder(info)) if isinstance(given, str) else given

    @property
    def saved_model(self) -> str | None:
        return self.recalibrate if isinstance(self.recalibrate, str) else None

    def logged_settings(self) -> dict[str, Any]:
        """A tree from a file keeps those of its own settings that the job leaves unset."""
        return self.model_dump(mode="json", exclude_unset=bool(self.saved_model))

    def run(self, run: Run) -> Outcome:
        records, saved = self.experience(run), self._saved_tree(run)
        if saved:
            changeable = RiskTree.model_fields.keys() - SHAPING_SETTINGS
            given = {
                name: own for name, own in self.logged_settings().items() if name in changeable
            }
            model = saved.recalibrate(records, self.claims, **given)
        else:
            model = self.fit(records, self.claims)
        publish_model(run, model, model.rating_tables(), {"groups": "risk_groups"})

        groups, metrics = model.groups, model.summary.metrics
        headline = (
            f"{counted(len(groups), 'risk group')} from {groups['exposure'].sum():,.1f} years of "
            f"exposure and {counted(groups['claims'].sum(), 'claim')}."
        )
        if len(groups) > 1:
            least, most = groups["pure_premium"].agg(["min", "max"])
            headline += f" Their pure premiums run from {money(least)} to {money(most)}."
        findings = model.summary.findings
        gini = metrics.query("split == 'test' and metric == 'gini'")
        if len(gini):
            scores = ", ".join(f"{row.model} {row.value:.3f}" for row in gini.itertuples())
            findings.note(f"Gini on the test data: {scores}.")
        table = groups[[*_SHOWN, *(["loss_ratio"] if "loss_ratio" in groups else [])]]
        if self.recalibrate and not saved:
            findings.note("There was no tree to recalibrate, so this one was grown.")
        if saved:
            findings.note(*self._differences(saved, model))
            table = table.assign(change=model.summary.tables["movement"]["change"])
        return Outcome(headline, table.sort_values("pure_premium", ascending=False), findings)

    def _differences(self, saved: RiskTreeModel, model: RiskTreeModel) -> Iterator[str]:
        before, used, asked = (dict(own) for own in (saved.settings, model.settings, self))
        for name, value in used.items():
            if value != before[name] and name != "columns":
                yield f"{name} is now {in_words(value)}; the tree had {in_words(before[name])}."
            elif value != asked[name] and name in SHAPING_SETTINGS & self.model_fields_set:
                yield f"{name} takes effect only when the tree is grown afresh."

    def _saved_tree(self, run: Run) -> RiskTreeModel | None:
        if self.saved_model:
            return RiskTreeModel.load(self.saved_model)
        if self.recalibrate and run.can_read("risk_tree_model"):
            return RiskTreeModel.from_table(run.read("risk_tree_model"))
        return None
