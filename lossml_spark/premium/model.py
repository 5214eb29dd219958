"""The chosen premium model."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, Self

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.extras import require_extra
from lossml_spark.core.findings import Summary
from lossml_spark.experience.basis import SETTLED_CLAIMS
from lossml_spark.premium.settings import PremiumSettings
from lossml_spark.sources.features import Feature, fallback
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table
from lossml_spark.warehouse.models import Scored, StoredModel
from lossml_udfs.premium import rows
from lossml_udfs.premium.study import MODELS


class PremiumModel(StoredModel):
    """`name` is the kind of model that won. `summary` tells of the comparison, and is not saved."""

    kind = "premium"
    settings: PremiumSettings

    def __init__(
        self,
        settings: PremiumSettings,
        inputs: list[rows.Input],
        name: str,
        fitted: dict[str, Any],
        rebase: float,
        basis: str,
        summary: Summary | None = None,
    ) -> None:
        self.settings, self._inputs, self._fitted, self.fit_summary = (
            settings,
            inputs,
            fitted,
            summary,
        )
        self._features = [Feature(one.name, one.levels is None) for one in inputs]
        self._rebase, self.name, self.basis = rebase, name, basis

    def transform(self, policies: Input) -> DataFrame:
        """Add `pure_premium`, for one unit of exposure, and `fallback`.

        `fallback` names the row's missing values and unseen levels.
        """
        table, inputs, kind, fitted = (
            self._open(policies),
            self._inputs,
            MODELS[self.name],
            self._fitted,
        )
        table.refuse_existing(["pure_premium", "fallback"])
        require_extra("premium", set(kind.packages) - {"glum"})

        def predict(batches: Iterator[pd.DataFrame]) -> Iterator[pd.Series]:
            model = kind.from_dict(fitted)
            for batch in batches:
                yield pd.Series(model.predict(rows.matrix(batch, inputs)))

        values = F.struct(*(f.value(table).alias(f"f{i}") for i, f in enumerate(self._features)))
        known = [(f, one.levels or []) for f, one in zip(self._features, inputs, strict=True)]
        premium = F.pandas_udf(predict, "double")(values)  # type: ignore[call-overload]
        return table.frame.withColumns(
            {
                "pure_premium": premium * self._rebase,
                "fallback": fallback(table, known, self._log_checks(table)),
            }
        )

    def score(self, records: Input, **options: Any) -> Scored:
        table = self._open(records)
        faults = [fault for feature in self._features for fault in feature.checks(table)]
        fault = table.reason([*faults, *self._log_checks(table)])
        return Scored(table, self.transform(table), fault)

    def _open(self, policies: Input) -> Table:
        keys = self.settings.columns.policy_id or ["policy_id"]
        table = open_table(
            policies, "policies", [*keys, *(f.name for f in self._features if not f.numeric)]
        )
        table.require("the model's features", *(feature.name for feature in self._features))
        return table

    def _log_checks(self, table: Table) -> list[Fault]:
        return [
            (table.number(one.name) <= 0, f"{one.name} is not above 0")
            for one in self._inputs
            if one.log
        ]

    def _state(self) -> dict[str, Any]:
        return {
            "settings": self.settings.model_dump(mode="json"),
            "inputs": [asdict(one) for one in self._inputs],
            "name": self.name,
            "fitted": self._fitted,
            "rebase": self._rebase,
            "basis": self.basis,
        }

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        inputs = [rows.Input(**one) for one in state["inputs"]]
        return cls(
            PremiumSettings(**state["settings"]),
            inputs,
            state["name"],
            state["fitted"],
            state["rebase"],
            state.get("basis", SETTLED_CLAIMS),  # the only one that an older lossml had
        )
