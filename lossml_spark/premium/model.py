"""The chosen premium model."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.extras import require_extra
from lossml_spark.core.findings import Summary
from lossml_spark.experience.basis import SETTLED_CLAIMS
from lossml_spark.premium.relativities import Relativities
from lossml_spark.premium.settings import PremiumSettings
from lossml_spark.sources.features import Feature, fallback
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table
from lossml_spark.warehouse.models import Scored, StoredModel, table_from_state, table_state
from lossml_udfs.premium import rows
from lossml_udfs.premium.assessment import CONSTANT
from lossml_udfs.premium.linear import Glm
from lossml_udfs.premium.relativities import BASE_RATE
from lossml_udfs.premium.study import KINDS

_ROUNDING = 1e-6  # the range was found in single precision


class PremiumModel(StoredModel):
    """`name` is the kind of model that won, or "constant" if none did.

    `summary` tells of the comparison, and is not saved.
    """

    kind = "premium"
    forms = ("json", "xlsx", "csv")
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
        relativities: Relativities | None = None,
    ) -> None:
        self.settings, self._inputs, self._fitted, self.fit_summary = (
            settings,
            inputs,
            fitted,
            summary,
        )
        self._features = [Feature(one.name, one.levels is None) for one in inputs]
        self._rebase, self.name, self.basis = rebase, name, basis
        self._relativities = relativities

    def transform(self, policies: Input) -> DataFrame:
        """Add `pure_premium`, for one unit of exposure, and `fallback`.

        `fallback` names the row's missing values and unseen levels. A GLM or a GAM also names a
        number outside its range, and adds `base_rate` and each `factor_<feature>`, whose product
        with any offset is the premium.
        """
        table, inputs = self._open(policies), self._inputs
        table.refuse_existing(["pure_premium", "fallback"])
        kind, fitted = KINDS[self.name], self._fitted
        require_extra("premium", kind.packages)

        def predict(batches: Iterator[pd.DataFrame]) -> Iterator[pd.Series]:
            model = kind.from_dict(fitted)
            for batch in batches:
                yield pd.Series(model.predict(rows.matrix(batch, inputs)))

        values = F.struct(*(f.value(table).alias(f"f{i}") for i, f in enumerate(self._features)))
        known = [(f, one.levels or []) for f, one in zip(self._features, inputs, strict=True)]
        premium = F.pandas_udf(predict, "double")(values)  # type: ignore[call-overload]
        if offset := self.settings.columns.offset:
            premium *= F.when(table.number(offset) > 0, table.number(offset))
        return table.frame.withColumns(
            {
                "pure_premium": premium * self._rebase,
                "fallback": fallback(table, known, self._checks(table) + self._out_of_range(table)),
                **self._factors(table, values),
            }
        )

    def score(self, records: Input, **options: Any) -> Scored:
        table = self._open(records)
        faults = [fault for feature in self._features for fault in feature.checks(table)]
        fault = table.reason([*faults, *self._checks(table)])
        return Scored(table, self.transform(table), fault)

    def rating_tables(self) -> dict[str, pd.DataFrame]:
        """The relativities that give its premiums. Trees have none."""
        if self._relativities:
            table = self._relativities.table
        elif self.name == CONSTANT:
            rate = self._fitted["rate"] * self._rebase
            table = pd.DataFrame({"feature": [BASE_RATE], "level": "", "relativity": rate})
        else:
            return {}
        if offset := self.settings.columns.offset:
            reminder = pd.DataFrame({"feature": ["(offset)"], "level": f"times {offset}"})
            table = pd.concat([table, reminder], ignore_index=True)
        return {"factors": table}

    def _factors(self, table: Table, values: Column) -> dict[str, Column]:
        if self._relativities is None:
            return {}
        model, inputs = Glm.from_dict(self._fitted), self._inputs
        at_base = model.effects(np.array([self._relativities.bases]))

        def factors(batch: pd.DataFrame) -> pd.DataFrame:
            each = np.exp(model.effects(rows.matrix(batch, inputs)) - at_base)
            return pd.DataFrame(each, columns=batch.columns)

        schema = ", ".join(f"f{i} double" for i in range(len(inputs)))
        found = F.pandas_udf(factors, schema)(values)  # type: ignore[call-overload]
        columns = {"base_rate": F.lit(float(self._relativities.table["relativity"][0]))}
        columns |= {f"factor_{one.name}": found[f"f{i}"] for i, one in enumerate(inputs)}
        if any(map(table.find, columns)):  # a current tariff's are apt to have these names
            columns = {f"premium_{name}": column for name, column in columns.items()}
            table.refuse_existing(columns)
        return columns

    def _open(self, policies: Input) -> Table:
        keys = self.settings.columns.policy_id or ["policy_id"]
        table = open_table(
            policies, "policies", [*keys, *(f.name for f in self._features if not f.numeric)]
        )
        table.require("the model's features", *(feature.name for feature in self._features))
        if offset := self.settings.columns.offset:
            table.require("the model's offset", offset)
        return table

    def _checks(self, table: Table) -> list[Fault]:
        positive, checks = [one.name for one in self._inputs if one.log], []
        if offset := self.settings.columns.offset:
            positive, checks = [*positive, offset], table.number_checks(offset)
        return checks + [(table.number(name) <= 0, f"{name} is not above 0") for name in positive]

    def _out_of_range(self, table: Table) -> list[Fault]:
        terms = Glm.from_dict(self._fitted).terms if self._relativities else []
        checks: list[Fault] = []
        for one, feature, term in zip(self._inputs, self._features, terms, strict=False):
            if feature.numeric:
                ends = np.array(term.knots)[[0, -1]]
                ends += _ROUNDING * np.abs(ends) * [-1, 1]
                least, most = map(float, np.exp(ends) if one.log else ends)
                is_outside = ~feature.value(table).between(least, most)
                checks.append((is_outside, f"{one.name} is held to its training range"))
        return checks

    def _state(self) -> dict[str, Any]:
        own = self._relativities
        return {
            "settings": self.settings.model_dump(mode="json"),
            "inputs": [asdict(one) for one in self._inputs],
            "name": self.name,
            "fitted": self._fitted,
            "rebase": self._rebase,
            "basis": self.basis,
            "relativities": own and {"table": table_state(own.table), "bases": own.bases},
        }

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        inputs = [rows.Input(**one) for one in state["inputs"]]
        own = state.get("relativities")
        return cls(
            PremiumSettings(**state["settings"]),
            inputs,
            state["name"],
            state["fitted"],
            state["rebase"],
            state.get("basis", SETTLED_CLAIMS),  # the only one that an older lossml had
            relativities=own and Relativities(table_from_state(own["table"]), own["bases"]),
        )
