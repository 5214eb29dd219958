"""The risk tree job: grow a tree, or recalibrate a saved one."""

from collections.abc import Iterator
from typing import Any

from pydantic import ValidationInfo, field_validator

from lossml_jobs.job import Findings, exposure_records, publish_model
from lossml_spark import RiskTree, RiskTreeModel, Source
from lossml_spark.risk_tree.model import SHAPING_SETTINGS
from lossml_spark.settings import config_folder
from lossml_spark.summary import counted
from lossml_spark.warehouse.run import Run

_SHOWN = ["group_id", "rule", "exposure", "claims", "frequency", "severity", "pure_premium", "fse"]


class RiskTreeJob(RiskTree):
    records: Source | None = None
    claims: Source | None = None
    recalibrate: bool | str = False

    @field_validator("recalibrate")
    @classmethod
    def _locate(cls, given: Any, info: ValidationInfo) -> Any:
        return str((config_folder(info) / given).resolve()) if isinstance(given, str) else given

    @property
    def saved_model(self) -> str | None:
        return self.recalibrate if isinstance(self.recalibrate, str) else None

    def run(self, run: Run) -> Findings:
        records, saved = self.records or exposure_records(run), self._saved_tree(run)
        if saved:
            given = self.model_dump(include=self._asked() - SHAPING_SETTINGS)
            model = saved.recalibrate(records, self.claims, **given)
        else:
            model = self.fit(records, self.claims)
        run.write("risk_groups", model.groups)
        run.write("risk_tree_rating_table", model.rating_table())
        publish_model(run, model)

        groups, metrics = model.groups, model.summary.metrics
        headline = (
            f"{counted(len(groups), 'risk group')} from {groups['exposure'].sum():,.1f} years of "
            f"exposure and {counted(groups['claims'].sum(), 'claim')}."
        )
        if len(groups) > 1:
            least, most = groups["pure_premium"].agg(["min", "max"])
            headline += f" Their pure premiums run from {least:,.2f} to {most:,.2f}."
        notes = list(model.summary.notes)
        gini = metrics.query("split == 'test' and metric == 'gini'")
        if len(gini):
            scores = ", ".join(f"{row.model} {row.value:.3f}" for row in gini.itertuples())
            notes.append(f"Gini on the test data: {scores}.")
        table = groups[[*_SHOWN, *(["loss_ratio"] if "loss_ratio" in groups else [])]]
        if self.recalibrate and not saved:
            notes.append("There was no tree to recalibrate, so this one was grown.")
        if saved:
            notes += self._differences(saved, model)
            table = table.assign(change=model.summary.tables["movement"]["change"])
        return Findings(headline, table.sort_values("pure_premium", ascending=False), notes)

    def _asked(self) -> set[str]:
        """A tree from a file keeps those of its own settings that the job leaves unset."""
        names = set(RiskTree.model_fields)
        return names & self.model_fields_set if self.saved_model else names

    def _differences(self, saved: RiskTreeModel, model: RiskTreeModel) -> Iterator[str]:
        before, used, asked = (dict(own) for own in (saved._settings, model._settings, self))
        for name, value in used.items():
            if value != before[name] and name != "columns":
                yield f"{name} is now {value}; the tree had {before[name]}."
            elif value != asked[name] and name in SHAPING_SETTINGS & self.model_fields_set:
                yield f"{name} takes effect only when the tree is grown afresh."

    def _saved_tree(self, run: Run) -> RiskTreeModel | None:
        if self.saved_model:
            return RiskTreeModel.load(self.saved_model)
        if self.recalibrate and "risk_tree_model" in run.warehouse.tables():
            return RiskTreeModel.from_json(run.read("risk_tree_model").collect()[0]["model"])
        return None
