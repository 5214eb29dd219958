"""The score job: apply a fitted model to new rows."""

import json
from functools import cached_property
from typing import Any

from pydantic import ValidationInfo, field_validator
from pyspark.sql import functions as F

from lossml_jobs.job import Job, Outcome
from lossml_spark import (
    ConfigError,
    InputError,
    RatingPlanModel,
    Source,
)
from lossml_spark.core.findings import metric_rows
from lossml_spark.core.formatting import counted
from lossml_spark.core.frames import col
from lossml_spark.core.settings import config_folder
from lossml_spark.rating_plan.sheets import WORKBOOKS, files_of
from lossml_spark.sources.accounts import REASON, REMARK, Measures
from lossml_spark.sources.fingerprint import of_files
from lossml_spark.sources.screening import ROW, RejectShare, Screening
from lossml_spark.storage.paths import locate, read_file, suffix_of
from lossml_spark.warehouse.models import StoredModel
from lossml_spark.warehouse.run import Run

MODELS = StoredModel.kinds


class ScoreJob(Job):
    """`model` is a job whose last model is in the warehouse, or the file of a saved one."""

    section = "score"
    purpose = "Apply a fitted model to new rows. The options can also be a [score] section."

    model: str = "risk_tree"
    records: Source
    dated_payments: Source | None = None
    as_of_year: int | None = None
    max_reject_share: RejectShare = None

    @field_validator("model")
    @classmethod
    def _locate(cls, given: str, info: ValidationInfo) -> Any:
        job = given.replace("-", "_")
        return job if job in MODELS else locate(given, config_folder(info))

    @cached_property
    def kind(self) -> str:
        if self.saved_model and suffix_of(self.model) in WORKBOOKS:
            return RatingPlanModel.kind
        try:
            kind = (
                self.model if self.model in MODELS else json.loads(read_file(self.model))["model"]
            )
            return MODELS[kind].kind
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"model must be {', '.join(MODELS)} or a saved model's file, not {self.model}."
            ) from None

    @property
    def logged_as(self) -> str:
        return f"{self.kind}_score"

    @property
    def saved_model(self) -> str | None:
        return None if self.model in MODELS else self.model

    def log_inputs(self, run: Run) -> None:
        super().log_inputs(run)
        if suffix_of(self.model) == ".csv":  # which stands for two files
            run.inputs |= {str(file): of_files(str(file)) for file in files_of(self.model)}

    def run(self, run: Run) -> Outcome:
        kind = MODELS[self.kind]
        if self.saved_model:
            model = kind.load(self.saved_model)
        else:
            model = kind.from_table(run.read(f"{self.kind}_model"))
        given = {"dated_payments": self.dated_payments, "as_of_year": self.as_of_year}
        options = {name: value for name, value in given.items() if value}
        for name in options.keys() - set(model.score_options):
            raise ConfigError(f"score: {name} is not for a {self.kind} model.")
        table, scored, fault = model.score(self.records, **options)
        marked = scored.withColumns(
            {
                REASON: fault,
                REMARK: F.concat(F.lit("where "), "fallback"),
                ROW: table.row(),
            }
        )
        screening = Screening(self.max_reject_share)
        accepted, rows = screening.screen(table, marked, Measures(still_used=None))
        kept = [
            name
            for name in scored.columns
            if name in table.dtypes or name not in table.frame.columns
        ]
        run.write_checks(screening.findings)
        run.write(f"{self.kind}_scores", accepted.select(*map(col, kept)))
        run.write(f"{run.job}_rejects", screening.rejects)

        group = list(model.score_groups)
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
        return Outcome(f"{counted(rows, 'row')} scored.", by_group, screening.findings)
