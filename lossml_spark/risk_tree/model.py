"""A fitted risk tree: scoring, recalibration and export."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any, Literal, Self

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.findings import Summary, metric_rows, progress
from lossml_spark.core.formatting import counted
from lossml_spark.core.frames import lookup, with_columns
from lossml_spark.experience.basis import SETTLED_CLAIMS, cap_in_words
from lossml_spark.experience.dialects import DIALECTS, TrainedFeature, as_trained
from lossml_spark.experience.records import read_records
from lossml_spark.risk_tree.binned import centre_of, tally_tree
from lossml_spark.risk_tree.diagnostics import quantiles
from lossml_spark.risk_tree.groups import check_groups, check_open, group_table, listed, movement
from lossml_spark.risk_tree.rules import (
    Branch,
    case_sql,
    conditions,
    group_id,
    outline,
)
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.sources.features import fallback
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table
from lossml_spark.warehouse.models import Scored, StoredModel, table_from_state, table_state
from lossml_udfs.risk_tree.tree import Node

SHAPING_SETTINGS = {
    "features",
    "categorical",
    "bins",
    "thresholds",
    "min_evidence",
    "max_depth",
    "compare",
}
_RATES = ("frequency", "severity", "pure_premium", "loaded_pure_premium")


class RiskTreeModel(StoredModel):
    """`groups` has a row per risk group. `summary` tells of the fit, and is not saved."""

    kind = "risk_tree"
    forms = ("json", "xlsx", "csv", "rules", "sql", "ansi-sql")
    score_groups = ("group_id",)
    settings: TreeSettings

    def __init__(
        self,
        settings: TreeSettings,
        root: Node,
        features: list[TrainedFeature],
        groups: pd.DataFrame,
        summary: Summary | None = None,
    ) -> None:
        self.settings, self._root, self._features = settings, root, features
        self.fit_summary = summary
        self.groups = groups

    @property
    def basis(self) -> str:
        """What the rates rest on: which losses, at what cost level, and under what cap."""
        if "basis" in self.groups:
            return self.groups["basis"].iloc[0]
        # An older lossml had no other.
        return f"{SETTLED_CLAIMS}, {cap_in_words(self.settings.cap)}"

    def transform(self, policies: Input) -> DataFrame:
        """Add each row's `group_id`, rates and `fallback`, as native Spark expressions.

        A missing value goes the way that missing values went in training or, where a split met
        none, to its side with more exposure. So does an unseen level. `fallback` names such values.
        """
        table = self._open(policies)
        table.refuse_existing(["group_id", *_RATES, "fallback"])
        names = [f"_feature_{i}" for i in range(len(self._features))]
        used = {names[i]: feature.value(table) for i, feature in self._used().items()}
        group = F.col("group_id")
        return (
            with_columns(table.frame, used)
            .withColumn("group_id", group_id(self._root, names))
            .withColumns({rate: lookup(self.groups[rate], group - 1) for rate in _RATES})
            .withColumn("fallback", self._fallback(table))
            .drop(*names)
        )

    def recalibrate(
        self, records: Input, claims: Input | None = None, **changes: Any
    ) -> "RiskTreeModel":
        """Keep the branches and estimate the leaves again on all of the new data.

        `changes` replace settings of the fit, such as `columns` or `cap`.
        """
        if fixed := changes.keys() & SHAPING_SETTINGS:
            raise ConfigError(
                f"{', '.join(sorted(fixed))}: recalibration keeps the tree's branches."
            )
        settings = TreeSettings(**self.settings.model_dump() | changes)
        known = [self._used().get(i) for i in range(len(self._features))]
        with ExitStack() as cache:
            table = self._open(records, settings)
            book = read_records(table, claims, settings.layout, cache, known)
            routed = table.frame.groupBy(self._fallback(table)).count().dropna().collect()
            progress("Recalibrating")
            counts = tally_tree(book, centre_of(book, settings.cap), self._root, settings)
            check_open(book, counts, settings)
        groups = group_table(self._root, self._features, counts, settings, book.basis.words)
        moved = movement(self.groups, groups)
        level = groups["aggregate_mean"].sum() / (self.groups["pure_premium"] @ groups["exposure"])
        findings = book.screening.findings
        check_groups(findings, groups, counts, settings)
        for why, rows in sorted(routed):
            findings.note(f"{table.name}: {counted(rows, 'row')} where {why}.")
        findings.note(f"On the new data's exposure, the rates moved by {level - 1:+.1%} in all.")
        if lost := listed(groups, moved["lost_credibility"]):
            findings.note(f"No longer credible: {lost}.")
        figures = {
            "groups": len(groups),
            "exposure": groups["exposure"].sum(),
            "claims": groups["claims"].sum(),
            "rate_change": level - 1,
        }
        summary = Summary(
            self.kind,
            metric_rows({("probe", "train"): figures}),
            book.screening.rejects,
            findings,
            {"movement": moved, "qq": quantiles(counts, settings)},
        )
        return RiskTreeModel(settings, self._root, self._features, groups, summary)

    def rules(self) -> str:
        """The groups as plain text."""
        groups = [
            f"Group {group.group_id}: {group.rule}\n"
            f"  frequency {group.frequency:.4g}, severity {group.severity:,.2f}, "
            f"pure premium {group.pure_premium:,.2f}{'' if group.credible else ' (not credible)'}"
            for group in self.groups.itertuples()
        ]
        return "\n".join([*groups, f"The basis is {self.basis}."])

    def rating_table(self) -> pd.DataFrame:
        """A row for each condition of each group, with the group's rates."""
        rates = self.groups[["group_id", *_RATES, "relativity"]].assign(basis=self.basis)
        return conditions(self._root, self._features).merge(rates, on="group_id")

    def to_sql(self, dialect: Literal["spark", "ansi"] = "spark") -> str:
        """One CASE expression for `group_id`, over columns typed as they were in training."""
        if dialect not in DIALECTS:
            raise ConfigError(f"dialect must be 'spark' or 'ansi', not {dialect!r}.")
        chosen = DIALECTS[dialect]
        return case_sql(self._root, [chosen.operand(f) for f in self._features], chosen.text)

    def outline(self) -> list[Branch]:
        """The tree from the top down, in words."""
        return outline(self._root, self._features)

    def score(self, records: Input, **options: Any) -> Scored:
        table = self._open(records)
        faults = [fault for feature in self._used().values() for fault in feature.checks(table)]
        return Scored(table, self.transform(table), table.reason(faults))

    def as_text(self, form: str) -> str:
        if form == "rules":
            return self.rules()
        return (
            self.to_json() if form == "json" else self.to_sql("spark" if form == "sql" else "ansi")
        )

    def rating_tables(self) -> dict[str, pd.DataFrame]:
        return {"rating_table": self.rating_table(), "groups": self.groups.assign(basis=self.basis)}

    def _used(self) -> dict[int, TrainedFeature]:
        used = {node.split.feature for node in self._root.walk() if node.split}
        return {i: self._features[i] for i in sorted(used)}

    def _open(self, policies: Input, settings: TreeSettings | None = None) -> Table:
        used = self._used().values()
        keys = (settings or self.settings).columns.policy_id or ["policy_id"]
        text = [*keys, *(feature.name for feature in used if feature.is_text)]
        table = open_table(policies, "policies", text, [feature.name for feature in used])
        table.require("the model's features", *(feature.name for feature in used))
        return as_trained(table, used)

    def _fallback(self, table: Table) -> Column:
        return fallback(table, [(feature, feature.levels) for feature in self._used().values()])

    def _state(self) -> dict[str, Any]:
        return {
            "settings": self.settings.model_dump(mode="json"),
            "features": [asdict(feature) for feature in self._features],
            "tree": self._root.to_dict(),
            "groups": table_state(self.groups),
        }

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls(
            TreeSettings(**state["settings"]),
            Node.from_dict(state["tree"]),
            [TrainedFeature(**feature) for feature in state["features"]],
            table_from_state(state["groups"]),
        )
