"""Fitted severity curves: scoring, limit factors and territory relativities."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Summary
from lossml_spark.core.frames import col, to_spark
from lossml_spark.severity import costs, factors
from lossml_spark.severity.predictor import Predictor
from lossml_spark.severity.settings import Layer, SeveritySettings
from lossml_spark.severity.universe import feature_checks
from lossml_spark.sources.features import Feature
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table, key_names
from lossml_spark.warehouse.models import Scored, StoredModel, table_from_state, table_state
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.lognormal import limited_mean
from lossml_udfs.severity.pricing.prices import Prices


class SeverityModel(StoredModel):
    """`segments` and `clusters` hold the lognormals. `summary` tells of the fit, and is not saved.

    `prices` has the curves that price limits. A model saved without them prices by its lognormals.
    """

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
        *,
        prices: Prices | None = None,
        open_claims: str | None = None,
    ) -> None:
        self.settings, self._predictor, self.fit_summary = settings, predictor, summary
        self.segments, self.clusters = segments, clusters
        self.prices, self._open_claims = prices, open_claims

    @property
    def one_curve(self) -> Floats:
        """The parameters that fit all the segments together."""
        return self._predictor.training.curve

    @property
    def basis(self) -> str:
        if self.settings.family == "poisson":
            return "claims as counted"
        claims, level = "settled claims", "their day"
        if self._open_claims:
            claims += f", and open ones at their {self._open_claims} amounts,"
        if trend := self.settings.trend:
            level = str(trend.to_year or "the latest year")
        basis = f"{claims} at the cost level of {level}"
        if self.prices and self.prices.condition:
            basis += f", conditional on a loss above {self.prices.condition:,.15g}"
        return basis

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
        """Each cluster's increased limit factors, with intervals, beside the claims' own."""
        if self.settings.family == "poisson":
            raise ConfigError("The poisson family has no limit factors.")
        wanted, base = self.limits_and_base(limits, base_limit)
        condition = self.prices.condition if self.prices else 0.0
        lognormal = factors.increased_limits(self.segments, self.clusters, wanted, base, condition)
        if not self.prices:
            return lognormal
        table = self._by_cluster(lambda own: self._costs.factors(own, np.array(wanted), base))
        return table.assign(
            curve=np.repeat([curve.name for curve in self.prices.curves], len(wanted)),
            lognormal_ilf=lognormal["ilf"],
            lognormal_least=lognormal["ilf_low"],
            lognormal_most=lognormal["ilf_high"],
        )

    def book_ilfs(
        self, limits: Sequence[float] | None = None, base_limit: float | None = None
    ) -> pd.DataFrame:
        """The same for the whole book, which is the mix of its clusters."""
        own = self._costs
        wanted, base = self.limits_and_base(limits, base_limit)
        lognormals = own.prices.with_lognormals(self.clusters[["mu", "sigma"]].to_numpy())
        at_base, *means = lognormals.limited_mean(None, np.array([base, *wanted]))
        return own.factors(None, np.array(wanted), base).assign(lognormal_ilf=means / at_base)

    def layers(self, layers: Sequence[Mapping[str, float]] | None = None) -> pd.DataFrame:
        """The cost per loss of each `limit` over an `attachment`. The book's cluster is null."""
        wanted = self.settings.layers if layers is None else [Layer(**own) for own in layers]
        if not wanted:
            raise ConfigError("Give layers, each with an attachment and a limit.")
        return self._by_cluster(lambda own: self._costs.layers(own, wanted), with_book=True)

    def deductible_credits(
        self, deductibles: Sequence[float] | None = None, base_limit: float | None = None
    ) -> pd.DataFrame:
        """The share of the base limit's cost that each removes. The book's cluster is null."""
        given = self.settings.deductibles if deductibles is None else deductibles
        wanted = factors.checked_amounts([] if given is None else given, "deductible")
        base = self.limits_and_base(None, base_limit)[1]
        return self._by_cluster(
            lambda own: self._costs.credits(own, np.array(wanted), base), with_book=True
        )

    def territories(
        self, limits: Sequence[float] | None = None, base_limit: float | None = None
    ) -> pd.DataFrame:
        """Each territory's cost relative to the whole book, on the book's mix of the other keys."""
        keys = self.settings.segments
        territory = self.settings.territory or keys[0]
        if self.settings.family == "poisson":
            return factors.frequency_relativities(self.segments, keys, territory)
        wanted, base = self.limits_and_base(limits, base_limit)
        amounts = np.array([base, *wanted])
        means = limited_mean(self.segments[["mu", "sigma"]].to_numpy(), amounts)
        if self.prices:
            by_cluster = np.array([curve.limited_mean(amounts) for curve in self.prices.curves])
            means = by_cluster[self.segments["cluster"] - 1]
        return factors.severity_relativities(self.segments, keys, territory, wanted, means)

    def score(self, records: Input, **options: Any) -> Scored:
        table = self._open(records)
        no_curve = F.when(F.col("cluster").isNull(), F.col("fallback"))
        return Scored(table, self.transform(table), F.coalesce(table.reason([]), no_curve))

    def rating_tables(self) -> dict[str, pd.DataFrame]:
        ilfs = {} if self.settings.family == "poisson" else {"ilfs": self.ilfs()}
        if self.prices:
            ilfs |= {"book_ilfs": self.book_ilfs(), "curves": costs.curve_table(self.prices)}
        if self.settings.layers:
            ilfs["layers"] = self.layers()
        if self.settings.deductibles:
            ilfs["deductible_credits"] = self.deductible_credits()
        places = {"territories": self.territories(), "segments": self.segments}
        tables = {"clusters": self.clusters, **ilfs, **places}
        return {
            name: table if name == "segments" else table.assign(basis=self.basis)
            for name, table in tables.items()
        }

    def limits_and_base(
        self, limits: Sequence[float] | None = None, base: float | None = None
    ) -> tuple[list[float], float]:
        """Those given, or else the settings', or else round ones that suit the claims."""
        base = (
            self.settings.base_limit
            if base is None
            else factors.checked_amounts([base], "limit")[0]
        )
        if limits is None:
            limits = self.settings.limits or (
                costs.default_limits(self.prices, base)
                if self.prices
                else factors.usual_limits(self.one_curve)
            )
        wanted = factors.checked_amounts(limits, "limit")
        return wanted, base or wanted[0]

    @property
    def _costs(self) -> costs.Costs:
        if not self.prices:
            raise ConfigError(
                "This model has no priced curves: it is of the poisson family, or was saved by an "
                "earlier lossml and must be fitted again."
            )
        return costs.Costs(self.prices, self.settings.confidence, self.settings.loads)

    def _by_cluster(
        self, table: Callable[[int | None], pd.DataFrame], with_book: bool = False
    ) -> pd.DataFrame:
        tables = [table(own).assign(cluster=own + 1) for own in range(len(self.clusters))]
        rows = pd.concat([*tables, table(None)] if with_book else tables, ignore_index=True)
        rows.insert(0, "cluster", rows.pop("cluster").astype("Int64" if with_book else int))
        return rows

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
            "prices": self.prices.to_dict() if self.prices else None,
            "open_claims": self._open_claims,
        }

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        settings = SeveritySettings(**state["settings"])
        tables = [table_from_state(state[name]) for name in ("segments", "clusters")]
        return cls(
            settings,
            Predictor.from_dict(state["predictor"], settings),
            tables[0],
            tables[1],
            prices=Prices.from_dict(state["prices"]) if state.get("prices") else None,
            open_claims=state.get("open_claims"),
        )
