"""Fitted severity curves: scoring, limit factors and territory relativities."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Summary
from lossml_spark.core.frames import col, to_spark
from lossml_spark.experience.basis import SETTLED_CLAIMS
from lossml_spark.severity import factors
from lossml_spark.severity.results import Curves
from lossml_spark.severity.settings import SeveritySettings
from lossml_spark.severity.sweep import predict
from lossml_spark.severity.universe import feature_checks
from lossml_spark.sources.features import Feature
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table, key_names
from lossml_spark.warehouse.models import Scored, StoredModel, table_from_state, table_state
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.cells import Outliers
from lossml_udfs.severity.clustering import Clusterer
from lossml_udfs.severity.lognormal import Lognormal
from lossml_udfs.severity.poisson import Poisson
from lossml_udfs.severity.scenarios import Regression, Scenario, stretched
from lossml_udfs.severity.space import Scale, standardise
from lossml_udfs.severity.training import Segments, Training


@dataclass(frozen=True)
class Predictor:
    """What it takes to give a curve to a segment that was not in the universe."""

    scales: list[Scale]
    stretch: Floats
    training: Training
    scenario: Scenario
    centres: Floats

    def curves(self, spark: SparkSession, features: pd.DataFrame) -> Curves:
        points = stretched(standardise(features, self.scales), self.stretch)
        probes = Segments(points, np.tile(self.training.curve, (len(points), 1)))
        estimates = predict(spark, self.training, self.scenario.regression, probes)
        label = Clusterer(self.training.family, estimates, self.scenario.distance).nearest(
            self.centres
        )
        return Curves(self.training.family, estimates, self.centres, label)

    def to_dict(self) -> dict[str, Any]:
        training, count = self.training, self.scenario.regression.prior_claims
        arrays = {
            "stretch": self.stretch,
            "centres": self.centres,
            "points": training.segments.points,
            "prior": training.segments.prior,
            "sums": training.sums,
            "curve": training.curve,
        }
        if count in training.simulated:
            arrays["simulated"] = training.simulated[count]
        return {
            "scales": [asdict(scale) for scale in self.scales],
            "scenario": asdict(self.scenario),
            "family": asdict(training.family),  # type: ignore[call-overload]
            "arrays": {name: array.tolist() for name, array in arrays.items()},
        }

    @classmethod
    def from_dict(cls, state: Mapping[str, Any], settings: SeveritySettings) -> Self:
        arrays = {name: np.array(values, float) for name, values in state["arrays"].items()}
        given = state["scenario"]["regression"]
        parts = {"weights": tuple(given["weights"]), "outliers": Outliers(**given["outliers"])}
        regression = Regression(**given | parts)
        is_poisson = settings.family == "poisson"
        training = Training(
            Poisson(**state["family"]) if is_poisson else Lognormal.from_dict(state["family"]),
            Segments(arrays["points"], arrays["prior"]),
            arrays["sums"],
            arrays["curve"],
            settings.min_effective_claims,
            {regression.prior_claims: arrays["simulated"]} if "simulated" in arrays else {},
        )
        scenario = Scenario(**state["scenario"] | {"regression": regression})
        scales = [Scale(**scale) for scale in state["scales"]]
        return cls(scales, arrays["stretch"], training, scenario, arrays["centres"])


class SeverityModel(StoredModel):
    """`segments` and `clusters` hold the curves. `summary` tells of the fit, and is not saved."""

    kind = "severity"
    forms = ("json", "xlsx", "csv")
    score_groups = ("cluster",)
    settings: SeveritySettings

    def __init__(
        self,
        settings: SeveritySettings,
        predictor: Predictor,
        segments: pd.DataFrame,
        clusters: pd.DataFrame,
        summary: Summary | None = None,
    ) -> None:
        self.settings, self._predictor, self.fit_summary = settings, predictor, summary
        self.segments, self.clusters = segments, clusters

    @property
    def one_curve(self) -> Floats:
        """The parameters that fit all the segments together."""
        return self._predictor.training.curve

    @property
    def basis(self) -> str:
        if self.settings.family == "poisson":
            return "claims as counted"
        if (trend := self.settings.trend) is None:
            return SETTLED_CLAIMS
        return f"settled claims at the cost level of {trend.to_year or 'the latest year'}"

    def transform(self, segments: Input) -> DataFrame:
        """Add each row's `cluster`, its parameters, the segment's own estimates and `fallback`.

        A segment of the universe is found by its keys. A new one is fitted from its features; if
        one of them is missing, its results are null. `fallback` says so in both cases.
        """
        table, keys = self._open(segments), self.settings.segments
        results = list(self.segments.loc[:, "cluster":].columns)
        table.refuse_existing([*results, "fallback"])
        spark, key = table.frame.sparkSession, [f"_{name}" for name in key_names(len(keys))]
        known = self.segments[[*keys, *results]].set_axis([*key, *results], axis=1)
        rows = table.frame.withColumns(dict(zip(key, map(table.text, keys), strict=True)))
        rows = rows.join(F.broadcast(to_spark(spark, known)), key, "left")
        rows = rows.withColumn("_is_new", F.col("cluster").isNull())
        rows, why_not = self._fit_new(rows, table, results)
        fallback = F.when(F.col("cluster").isNull(), F.concat(F.lit("new segment, and "), why_not))
        fallback = fallback.when(F.col("_is_new"), "new segment, fitted from its features")
        return rows.select(*map(col, table.frame.columns), *results, fallback.alias("fallback"))

    def ilfs(
        self, limits: Sequence[float] | None = None, base_limit: float | None = None
    ) -> pd.DataFrame:
        """Each cluster's increased limit factors, and their range over its segments."""
        if self.settings.family == "poisson":
            raise ConfigError("The poisson family has no limit factors.")
        return factors.increased_limits(
            self.segments, self.clusters, *self._limits(limits, base_limit)
        )

    def territories(
        self, limits: Sequence[float] | None = None, base_limit: float | None = None
    ) -> pd.DataFrame:
        """Each territory's cost relative to the whole book, on the book's mix of the other keys."""
        keys = self.settings.segments
        territory = self.settings.territory or keys[0]
        if self.settings.family == "poisson":
            return factors.frequency_relativities(self.segments, keys, territory)
        return factors.severity_relativities(
            self.segments, keys, territory, *self._limits(limits, base_limit)
        )

    def score(self, records: Input, **options: Any) -> Scored:
        table = self._open(records)
        no_curve = F.when(F.col("cluster").isNull(), F.col("fallback"))
        return Scored(table, self.transform(table), F.coalesce(table.reason([]), no_curve))

    def rating_tables(self) -> dict[str, pd.DataFrame]:
        ilfs = {} if self.settings.family == "poisson" else {"ilfs": self.ilfs()}
        places = {"territories": self.territories(), "segments": self.segments}
        tables = {"clusters": self.clusters, **ilfs, **places}
        return {
            name: table if name == "segments" else table.assign(basis=self.basis)
            for name, table in tables.items()
        }

    def _limits(
        self, limits: Sequence[float] | None, base: float | None
    ) -> tuple[Sequence[float], float]:
        if limits is None:
            limits = self.settings.limits or factors.usual_limits(self.one_curve)
        return limits, (self.settings.base_limit or min(limits)) if base is None else base

    def _open(self, segments: Input) -> Table:
        levels = [scale.name for scale in self._predictor.scales if scale.levels]
        table = open_table(segments, "segments", [*self.settings.segments, *levels])
        table.require("the model's segments", *self.settings.segments)
        return table

    def _fit_new(
        self, rows: DataFrame, table: Table, results: list[str]
    ) -> tuple[DataFrame, Column]:
        """Fill in the results of new segments, and say why any cannot be."""
        scales, weights = self._predictor.scales, self._predictor.scenario.regression.weights
        used = [scale for scale, weight in zip(scales, weights, strict=True) if weight]
        for scale in used:
            if not table.find(scale.name):
                return rows, F.lit(f"there is no column {scale.name}")
        features = [Feature(scale.name, scale.levels is None) for scale in used]
        checks = feature_checks(table, features)
        checks += [
            (~table.text(s.name).isin(s.levels), f"{s.name} has an unseen level")
            for s in used
            if s.levels
        ]
        why_not = table.reason(checks)
        own = {f"_f{i}": feature.value(table) for i, feature in enumerate(features)}
        own["_fits"] = F.col("_is_new") & why_not.isNull()
        rows = rows.withColumns(own)
        limit = self.settings.max_segments
        new = rows.where("_fits").select(*own).distinct().limit(limit + 1).toPandas()
        if len(new) > limit:
            raise InputError(f"{table.name} has more than max_segments ({limit:,}) new segments.")
        if new.empty:
            return rows, why_not
        values = pd.DataFrame(0.0, new.index, [scale.name for scale in scales])
        values = values.assign(**{scale.name: new[f"_f{i}"] for i, scale in enumerate(used)})
        fitted = self._predictor.curves(rows.sparkSession, values).table(self.settings.confidence)
        found = to_spark(rows.sparkSession, pd.concat([new, fitted.add_prefix("_new_")], axis=1))
        rows = rows.join(F.broadcast(found), list(own), "left")
        return rows.withColumns(
            {name: F.coalesce(name, f"_new_{name}") for name in results}
        ), why_not

    def _state(self) -> dict[str, Any]:
        return {
            "settings": self.settings.model_dump(mode="json"),
            "predictor": self._predictor.to_dict(),
            "segments": table_state(self.segments),
            "clusters": table_state(self.clusters),
        }

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        settings = SeveritySettings(**state["settings"])
        tables = [table_from_state(state[name]) for name in ("segments", "clusters")]
        return cls(
            settings, Predictor.from_dict(state["predictor"], settings), tables[0], tables[1]
        )
