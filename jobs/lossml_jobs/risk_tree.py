"""The risk tree job: grow a tree, or recalibrate a saved one."""

from typing import Any

from pydantic import ValidationInfo, field_validator

from lossml_jobs.job import Findings, exposure_records, log_inputs, publish_model
from lossml_spark import RiskTree, RiskTreeModel, Source
from lossml_spark.risk_tree.model import SHAPING_SETTINGS
from lossml_spark.settings import config_folder
from lossml_spark.sources.source import Input
from lossml_spark.summary import counted
from lossml_spark.warehouse.warehouse import Run

_SHOWN = ["group_id", "rule", "exposure", "claims", "frequency", "severity", "pure_premium", "fse"]


class RiskTreeJob(RiskTree):
    records: Source | None = None
    claims: Source | None = None
    recalibrate: bool | str = False

    @field_validator("recalibrate")
    @classmethod
    def _locate(cls, given: Any, info: ValidationInfo) -> Any:
        return str(config_folder(info) / given) if isinstance(given, str) else given

    def run(self, run: Run) -> Findings:
        log_inputs(run, self.records, self.claims)
        records = self.records or exposure_records(run)
        model = (
            self._recalibrated(run, records) if self.recalibrate else self.fit(records, self.claims)
        )
        run.write("risk_groups", model.groups)
        run.write("risk_tree_rating_table", model.rating_table())
        publish_model(run, model)

        groups, metrics = model.groups, model.summary.metrics
        headline = (
            f"{counted(len(groups), 'risk group')} from {groups['exposure'].sum():,.1f} years of "
            f"exposure and {counted(groups['claims'].sum(), 'claim')}."
        )
        notes = list(model.summary.notes)
        gini = metrics.query("split == 'test' and metric == 'gini'")
        if len(gini):
            scores = ", ".join(f"{row.model} {row.value:.3f}" for row in gini.itertuples())
            notes.append(f"Gini on the test data: {scores}.")
        table = groups[[*_SHOWN, *(["loss_ratio"] if "loss_ratio" in groups else [])]]
        if self.recalibrate:
            table = table.assign(change=model.summary.tables["movement"]["change"])
        return Findings(headline, table.sort_values("pure_premium", ascending=False), notes)

    def _recalibrated(self, run: Run, records: Input) -> RiskTreeModel:
        if isinstance(self.recalibrate, str):
            saved = RiskTreeModel.load(self.recalibrate)
        else:
            saved = RiskTreeModel.from_json(run.read("risk_tree_model").collect()[0]["model"])
        given = self.model_fields_set & set(RiskTree.model_fields) - SHAPING_SETTINGS
        return saved.recalibrate(records, self.claims, **self.model_dump(include=given))
