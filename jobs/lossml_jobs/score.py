"""The score job: apply a fitted model to new rows."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import ValidationInfo, field_validator
from pyspark.sql import functions as F

from lossml_jobs.job import Findings
from lossml_spark import (
    ClaimReserveModel,
    ConfigError,
    InputError,
    PremiumModel,
    RiskTreeModel,
    SeverityModel,
    Source,
)
from lossml_spark.frames import col
from lossml_spark.settings import Settings, config_folder
from lossml_spark.sources.screening import REASON, REMARK, ROW, RejectShare, Screening
from lossml_spark.summary import counted, metric_rows
from lossml_spark.warehouse.run import Run

MODELS: dict[str, type[RiskTreeModel | SeverityModel | PremiumModel | ClaimReserveModel]] = {
    "risk_tree": RiskTreeModel,
    "severity": SeverityModel,
    "premium": PremiumModel,
    "claim_reserve": ClaimReserveModel,
}
_GROUPED_BY = {"risk_tree": ["group_id"], "severity": ["cluster"]}


class ScoreJob(Settings):
    """`model` is a job whose last model is in the warehouse, or the file of a saved one."""

    model: str = "risk_tree"
    records: Source
    dated_payments: Source | None = None
    as_of_year: int | None = None
    max_reject_share: RejectShare = None

    @field_validator("model")
    @classmethod
    def _locate(cls, given: str, info: ValidationInfo) -> Any:
        job = given.replace("-", "_")
        return job if job in MODELS else str((config_folder(info) / given).resolve())

    @cached_property
    def kind(self) -> str:
        try:
            kind = (
                self.model
                if self.model in MODELS
                else json.loads(Path(self.model).read_bytes())["model"]
            )
            return MODELS[kind]._kind
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"model must be {', '.join(MODELS)} or a saved model's file, not {self.model}."
            ) from None

    @property
    def logged_as(self) -> str:
        return f"{self.kind}_score"

    @property
    def saved_model(self) -> str | None:
        return None if self.model in MODELS else self.model

    def run(self, run: Run) -> Findings:
        if self.model in MODELS:
            model = MODELS[self.kind].from_json(
                run.read(f"{self.kind}_model").collect()[0]["model"]
            )
        else:
            model = MODELS[self.kind].load(self.model)
        table = model._open(self.records)
        if isinstance(model, ClaimReserveModel):
            scored = model.transform(table, self.dated_payments, as_of_year=self.as_of_year)
        elif self.dated_payments or self.as_of_year:
            raise ConfigError("score: dated_payments and as_of_year are for a claim_reserve model.")
        else:
            scored = model.transform(table)
        marked = scored.withColumns(
            {
                REASON: model._unscorable(table),
                REMARK: F.concat(F.lit("where "), "fallback"),
                ROW: table.row(),
            }
        )
        screening = Screening(self.max_reject_share)
        accepted, rows = screening.screen(table, marked)
        kept = [
            name
            for name in scored.columns
            if name in table.dtypes or name not in table.frame.columns
        ]
        run.write(f"{self.kind}_scores", accepted.select(*map(col, kept)))
        run.write(f"{run.job}_rejects", screening.rejects)

        group = _GROUPED_BY.get(self.kind, [])
        counts = (
            run.written(f"{self.kind}_scores")
            .groupBy(*group)
            .agg(F.count("*").alias("rows"), F.count("fallback").alias("fallbacks"))
        )
        by_group = counts.toPandas().sort_values(group)
        figures = {
            "rows": rows,
            "fallbacks": by_group["fallbacks"].sum(),
            "rejects": screening.rejected,
        }
        run.write(f"{run.job}_metrics", metric_rows({(self.kind, "all"): figures}))
        return Findings(f"{counted(rows, 'row')} scored.", by_group, screening.notes)
