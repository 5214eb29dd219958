"""Reduce claims to per-segment sums on executors. Nothing after this step grows with the claims."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import progress
from lossml_spark.severity.claims import Claims, trended
from lossml_spark.severity.settings import SeveritySettings, Trend
from lossml_udfs.severity import trend
from lossml_udfs.severity.cells import ENTRY_SCHEMA, TEST_PART, TRAIN_PART, Cells, Outliers, entries
from lossml_udfs.severity.family import ACTUAL, VOLUME, Family
from lossml_udfs.severity.grid import Grid
from lossml_udfs.severity.lognormal import GRID_POINTS, Lognormal
from lossml_udfs.severity.poisson import Poisson


@dataclass(frozen=True)
class Book:
    claims: DataFrame  # trended and capped
    family: Family
    cells: dict[Outliers, Cells]
    trend: dict[str, float]


def reduce_claims(claims: Claims, settings: SeveritySettings) -> Book:
    frame, figures = claims.frame, {}
    family: Family
    if settings.family == "poisson":
        count, exposure = _learnable(frame).agg(F.sum("count"), F.sum("exposure")).collect()[0]
        if not count:
            raise InputError(f"{claims.name} has no claims outside its test split.")
        family = Poisson(float(f"{count / exposure:.6g}"))
    else:
        figures = _trend(claims, settings.trend, settings) if settings.trend else {}
        frame = trended(frame, figures.get("trend_rate", 0.0), int(figures.get("trend_to_year", 0)))
        family = _lognormal(frame, settings.treatments)
    progress("Summing claims by segment")
    return Book(frame, family, cells_of(frame, family, settings.treatments), figures)


def _learnable(claims: DataFrame) -> DataFrame:
    return claims.where(F.col("part") != TEST_PART)


def cells_of(
    claims: DataFrame, family: Family, treatments: Sequence[Outliers]
) -> dict[Outliers, Cells]:
    parts = claims.mapInPandas(partial(entries, family=family, treatments=treatments), ENTRY_SCHEMA)
    sums = parts.groupBy("treatment", "segment", "part", "column").agg(
        F.sum("value").alias("value")
    )
    found = sums.toPandas()
    return {
        t: Cells.of(found[found["treatment"] == i], family.width) for i, t in enumerate(treatments)
    }


def _lognormal(claims: DataFrame, treatments: Sequence[Outliers]) -> Lognormal:
    """Survey where claims are truncated, censored and limited, to lay out their sums."""
    amount, truncation, censored = F.col("amount"), F.col("truncation"), F.col("censored")
    points = [("tails", truncation), ("tails", F.when(censored, amount))]
    points += [
        ("tails", F.when(amount > t.above, t.above)) for t in treatments if t.action == "censor"
    ]
    points += [("truncations", truncation), ("limits", F.col("limit"))]
    points += [("truncations", F.when(censored & (amount < F.col("limit")), amount))]
    pairs = [F.struct(F.lit(grid).alias("grid"), point.alias("point")) for grid, point in points]
    point = F.col("point")
    distinct = (
        claims.select(F.inline(F.array(*pairs))).where((point > 0) & (point < np.inf)).distinct()
    )
    spans = distinct.groupBy("grid").agg(F.count("*"), F.min(point), F.max(point)).collect()
    grids = {
        g: Grid.between(low, high, GRID_POINTS[g])
        for g, n, low, high in spans
        if n > GRID_POINTS[g]
    }
    few = (
        distinct.where(~F.col("grid").isin(*grids, "")).collect() if len(spans) > len(grids) else []
    )
    for name in GRID_POINTS.keys() - grids.keys():
        grids[name] = Grid.at([value for grid, value in few if grid == name])
    centre = claims.agg(F.avg(F.log(amount))).collect()[0][0]
    return Lognormal(round(centre, 1), **grids)


def _trend(claims: Claims, wanted: Trend, settings: SeveritySettings) -> dict[str, float]:
    first, last = claims.frame.agg(F.min("year"), F.max("year")).collect()[0]
    figures = {"trend_to_year": wanted.to_year or last}
    if wanted.rate is not None:
        return figures | {"trend_rate": wanted.rate}
    progress("Estimating trend")
    training = (
        _learnable(claims.frame)
        if settings.sweep.folds
        else claims.frame.where(f"part = {TRAIN_PART}")
    )
    by_year = trended(training, 0.0, 0).withColumn("segment", F.col("year") - first)
    family = _lognormal(trended(claims.frame, 0.0, 0), [])
    sums = cells_of(by_year, family, [Outliers()])[Outliers()].by_segment(
        last - first + 1, family.fit_width
    )
    years = np.flatnonzero(sums[:, VOLUME])
    if len(years) < 2:
        raise InputError(f"{claims.name}: estimating trend needs claims of at least two years.")
    sums = sums[years]
    return figures | {
        "trend_rate": round(trend.likeliest_rate(family, years, sums), 5),
        "trend_error": trend.rate_error(family, years, sums),
        "trend_slope_of_averages": trend.log_linear_slope(years, sums[:, ACTUAL] / sums[:, VOLUME]),
    }


def content_hash(claims: DataFrame) -> str:
    """The same for the same claims, in any order."""
    return str(claims.agg(F.sum(F.xxhash64(*claims.columns).cast("decimal(38,0)"))).collect()[0][0])
