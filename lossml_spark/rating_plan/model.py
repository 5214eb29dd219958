"""A fitted or edited rating plan: scoring, rebalancing and export."""

from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Summary
from lossml_spark.core.frames import quote, with_columns
from lossml_spark.experience.dialects import DIALECTS, as_trained
from lossml_spark.rating_plan import front_sheet, sheets
from lossml_spark.rating_plan.checks import check_fit
from lossml_spark.rating_plan.features import PlanFeature
from lossml_spark.rating_plan.filing import Filing
from lossml_spark.rating_plan.fitting import rebalance
from lossml_spark.rating_plan.formulas import (
    Listed,
    Renewal,
    factor_names,
    factor_sql,
    fallback_sql,
    rate_sql,
)
from lossml_spark.rating_plan.reading import Reading, offset_checks, read
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.rating_plan.study import Footing
from lossml_spark.sources.features import fallback
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table
from lossml_spark.storage.paths import suffix_of
from lossml_spark.warehouse.models import Scored, StoredModel, table_from_state, table_state
from lossml_spark.warehouse.warehouse import Warehouse
from lossml_udfs.rating_plan.axes import Bands, Levels
from lossml_udfs.rating_plan.plan import FactorTable, Plan

_LEVEL_SETTINGS = {"cap", "open_claims", "expenses", "profit", "max_premium_change"}
_LEVEL_SETTINGS |= {"columns", "max_reject_share"}
_KEPT_SETTINGS = _LEVEL_SETTINGS | {"model", "offset"}


class RatingPlanModel(StoredModel):
    """`factors` has a row for each factor. `dtypes` are those that the columns had in the fit."""

    kind = "rating_plan"
    forms = ("json", "xlsx", "csv", "sql", "ansi-sql")
    settings: PlanSettings

    def __init__(
        self,
        settings: PlanSettings,
        plan: Plan,
        factors: pd.DataFrame,
        dtypes: Mapping[str, str],
        basis: str,
        renewal: Renewal | None = None,
        summary: Summary | None = None,
    ) -> None:
        self.settings, self.plan, self.factors, self.basis = settings, plan, factors, basis
        self._dtypes, self._renewal, self.fit_summary = dict(dtypes), renewal, summary

    @classmethod
    def of(cls, filing: Filing, reading: Reading) -> Self:
        records, moved, renewal = reading.records, filing.dislocation, None
        if moved and filing.settings.max_premium_change:
            renewal = Renewal(reading.current_premium, moved.level, moved.off_balance)
        screening = records.screening
        summary = Summary(
            cls.kind, filing.metrics, screening.rejects, screening.findings, filing.tables
        )
        basis = "claim counts" if filing.settings.model == "frequency" else records.basis.words
        return cls(
            filing.settings, filing.plan, filing.factors, reading.dtypes, basis, renewal, summary
        )

    @property
    def base_rate(self) -> float:
        """The pure premium, or the frequency, of a unit of exposure whose factors are all 1."""
        return self.plan.base_rate

    def transform(self, policies: Input) -> DataFrame:
        """Add each table's factor, the rates and `fallback`, as native Spark expressions.

        An unseen level takes its table's row (other), and a missing value its row (missing).
        """
        table = self._open(policies)
        has_premium = self._renewal and all(map(table.find, self._renewal.columns))
        renewal = self._renewal if has_premium else None
        features = self._features(renewal)
        operands = {feature.name: f"_feature_{i}" for i, feature in enumerate(features)}
        factors, severities = self._factor_sql(operands, "spark")
        # Inside a lambda Spark walks a long CASE, which is faster than the method it would compile.
        walked = {
            name: F.expr(f"transform(array(0), _ -> {sql})[0]")
            for name, sql in (factors | severities).items()
        }
        rates = rate_sql(
            self.plan, self.settings, list(map(quote, factors)), list(severities), operands, renewal
        )
        table.refuse_existing([*factors, *rates, "fallback"])
        values = {operands[feature.name]: feature.value(table) for feature in features}
        rated = [(own, list(chain(*own.spellings().values()))) for own in self._rated()]
        return (
            with_columns(with_columns(table.frame, values), walked)
            .withColumns({name: F.expr(sql) for name, sql in rates.items()})
            .withColumn(
                "fallback", fallback(table, rated, offset_checks(table, self.settings.offset))
            )
            .drop(*values, *severities)
        )

    def score(self, records: Input, **options: Any) -> Scored:
        table = self._open(records)
        features = [
            feature for feature in self._features(self._renewal) if table.find(feature.name)
        ]
        faults = [fault for feature in features for fault in feature.checks(table)]
        faults += offset_checks(table, self.settings.offset)
        return Scored(table, self.transform(table), table.reason(faults))

    def rebalance(self, records: Input, claims: Input | None = None, **changes: Any) -> Self:
        """Keep the factors, and set the base rate so that the plan gives back this book's losses.

        `changes` replace settings of the rate level or the layout, such as `profit` or `columns`.
        """
        if fitted := changes.keys() - _LEVEL_SETTINGS:
            raise ConfigError(f"{', '.join(sorted(fitted))}: rebalancing keeps the plan's factors.")
        settings = PlanSettings(**self.settings.model_dump(include=_KEPT_SETTINGS) | changes)
        with ExitStack() as cache:
            reading = read(records, claims, settings, cache, edited=self.plan.tables, is_fit=False)
            footing = Footing(reading.experience, settings, reading.records.table.name)
            findings = reading.records.screening.findings
            filing = rebalance(footing, self.plan, settings, findings)
            check_fit(findings, footing, filing.plan)
        return self.of(filing, reading)

    def to_sql(self, dialect: Literal["spark", "ansi"] = "spark", table: str = "quotes") -> str:
        """A query that adds the factors and rates to `table`, whose types are those of the fit."""
        if dialect not in DIALECTS:
            raise ConfigError(f"dialect must be 'spark' or 'ansi', not {dialect!r}.")
        chosen = DIALECTS[dialect]
        operands = {own.name: own.operand(dialect) for own in self._features(self._renewal)}
        factors, severities = self._factor_sql(operands, dialect)
        names = list(map(chosen.name, factors))
        rates = rate_sql(
            self.plan, self.settings, names, list(severities.values()), operands, self._renewal
        )
        rates["fallback"] = fallback_sql(operands, self._listed(dialect), chosen.text)
        inner = "".join(f",\n    {sql} AS {chosen.name(name)}" for name, sql in factors.items())
        outer = "".join(f",\n  {sql} AS {name}" for name, sql in rates.items())
        source = ".".join(map(chosen.name, table.split(".")))
        rated = f"  SELECT given.*{inner}\n  FROM {source} given"
        return f"SELECT rated.*{outer}\nFROM (\n{rated}\n) rated"

    def as_text(self, form: str) -> str:
        return (
            self.to_json() if form == "json" else self.to_sql("spark" if form == "sql" else "ansi")
        )

    def rating_tables(self) -> dict[str, pd.DataFrame]:
        """With no frequency relativity, which follows from the others and so cannot be edited."""
        rows = sheets.rows_of(self.plan.tables, sheets.spelled)
        factors = self.factors.assign(**rows.select_dtypes(object))
        factors = factors.reindex(range(len(factors) or 1))  # a flat plan's sheet has a blank row
        front = front_sheet.write(self.plan, self.settings, self._dtypes, self.basis, self._renewal)
        return {
            "plan": front,
            "factors": factors.drop(columns="frequency_relativity", errors="ignore"),
        }

    @classmethod
    def load(cls, path: str | Path | Warehouse) -> Self:
        """Also from an export as xlsx or CSV, as it has been edited. That is not yet rebalanced."""
        if isinstance(path, Warehouse) or suffix_of(path) not in sheets.WORKBOOKS:
            return super().load(path)
        try:
            given = sheets.read_sheets(path)
            tables = tuple(sheets.tables_from(given["factors"]))
            front = front_sheet.read(given["plan"])
        except (InputError, ConfigError) as error:
            raise InputError(f"Cannot load {path}: {error}") from None
        plan = Plan(front.base_rate, front.base_severity, tables)
        return cls(
            front.settings, plan, sheets.rows_of(tables), front.dtypes, front.basis, front.renewal
        )

    def _rated(self) -> list[PlanFeature]:
        levels: dict[str, dict[str, None] | None] = {}
        for axis in (axis for table in self.plan.tables for axis in table.axes):
            known = levels.get(axis.feature) or {}
            levels[axis.feature] = (
                known | dict.fromkeys(axis.levels) if isinstance(axis, Levels) else None
            )
        return [self._feature(name, own) for name, own in levels.items()]

    def _feature(self, name: str, levels: Collection[str] | None) -> PlanFeature:
        plain = PlanFeature.of(name, levels is None)
        return replace(plain, dtype=self._dtypes.get(name, plain.dtype), levels=list(levels or ()))

    def _features(self, renewal: Renewal | None) -> list[PlanFeature]:
        """The tables' features, and then the other numbers that the premium needs."""
        features = {feature.name: feature for feature in self._rated()}
        for name in filter(None, [self.settings.offset, *(renewal.columns if renewal else [])]):
            features.setdefault(name, self._feature(name, None))
        return list(features.values())

    def _listed(self, dialect: str) -> Listed:
        text = DIALECTS[dialect].text
        return {
            feature.name: {
                level: ", ".join(map(text, own)) for level, own in feature.spellings().items()
            }
            for feature in self._rated()
        }

    def _factor_sql(
        self, operands: Mapping[str, str], dialect: str
    ) -> tuple[dict[str, str], dict[str, str]]:
        """Each table's factor, and its severity where it has one, by the name of a column."""
        sql = partial(factor_sql, operands=operands, listed=self._listed(dialect))
        tables = dict(zip(factor_names(self.plan), self.plan.tables, strict=True))
        factors = {name: sql(table.axes, table.relativity) for name, table in tables.items()}
        severities = {
            f"_severity_{place}": sql(table.axes, table.severity)
            for place, table in enumerate(self.plan.tables)
            if (table.severity != 1).any()
        }
        return factors, severities

    def _open(self, policies: Input) -> Table:
        features = self._features(None)
        names = [feature.name for feature in features]
        # Where a typed plan has only words, a column of numbers must show itself as one.
        text = [
            f.name
            for f in features
            if f.is_text and (f.name in self._dtypes or not f.has_only_words)
        ]
        keys = self.settings.columns.policy_id or ["policy_id"]
        table = open_table(policies, "policies", [*keys, *text], names)
        table.require("the plan's features", *names)
        for feature in features:
            feature.refuse_numbers(table)
        return as_trained(table, features)

    def _state(self) -> dict[str, Any]:
        tables = [
            {
                "axes": list(map(asdict, table.axes)),
                "relativity": table.relativity.tolist(),
                "severity": table.severity.tolist(),
            }
            for table in self.plan.tables
        ]
        return {
            "settings": self.settings.model_dump(mode="json"),
            "base_rate": self.plan.base_rate,
            "base_severity": self.plan.base_severity,
            "tables": tables,
            "factors": table_state(self.factors),
            "dtypes": self._dtypes,
            "basis": self.basis,
            "renewal": self._renewal and asdict(self._renewal),
        }

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        tables = [
            FactorTable(
                tuple(
                    Bands(own["feature"], tuple(own["edges"]))
                    if "edges" in own
                    else Levels(own["feature"], tuple(own["levels"]))
                    for own in table["axes"]
                ),
                np.array(table["relativity"]),
                np.array(table["severity"]),
            )
            for table in state["tables"]
        ]
        return cls(
            PlanSettings(**state["settings"]),
            Plan(state["base_rate"], state["base_severity"], tuple(tables)),
            table_from_state(state["factors"]),
            state["dtypes"],
            state["basis"],
            state["renewal"] and Renewal(**state["renewal"]),
        )
