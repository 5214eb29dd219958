"""The demo's results beside the truth of its simulation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from lossml_jobs.rating_plan import RatingPlanJob
from lossml_spark import PremiumModel, RatingPlanModel, RiskTreeModel, Warehouse
from lossml_spark.simulate.insurer import INFLATION, Insurer, planted_group, true_pure_premium
from lossml_spark.simulate.liability import true_limit_factor

Figure = tuple[str, str, float, float]  # its job and name, lossml's value and the true one


def figures(
    warehouse: Warehouse, insurer: Insurer, segments: pd.DataFrame, plan: RatingPlanJob
) -> pd.DataFrame:
    """`segments` is the liability book's truth."""
    rows = [
        *_pricing(warehouse, insurer, plan),
        *_reserves(warehouse, insurer.reserve),
        *_limit_factors(warehouse, segments),
    ]
    table = pd.DataFrame(rows, columns=["job", "figure", "lossml", "truth"])
    gaps = [f"{gap:+z.1%}" for gap in table["lossml"] / table["truth"] - 1]
    return table.assign(gap=gaps)


def pure_premiums(warehouse: Warehouse, renewals: DataFrame) -> pd.DataFrame:
    """Each model's mean for the policies in force, by the groups that were planted."""
    risks = renewals.toPandas().set_index("policy_id")
    rates = pd.DataFrame({"truth": true_pure_premium(risks)}, risks.index)
    for model in (RiskTreeModel, RatingPlanModel, PremiumModel):
        if f"{model.kind}_model" in warehouse.tables():
            scored = model.load(warehouse).transform(renewals).toPandas()
            rates[model.kind] = scored.set_index("policy_id")["pure_premium"]
    means = rates.groupby(planted_group(risks).rename("planted group")).mean()
    return means.sort_values("truth").round().reset_index()


def _table(warehouse: Warehouse, name: str) -> pd.DataFrame:
    return warehouse.store.fetch(name, warehouse.log.version(name))


def _metric(warehouse: Warehouse, job: str, name: str) -> float:
    return _table(warehouse, f"{job}_metrics").set_index("metric")["value"][name]


def _pricing(warehouse: Warehouse, insurer: Insurer, plan: RatingPlanJob) -> Iterator[Figure]:
    years, earned = (_metric(warehouse, "exposure", own) for own in ("exposure", "earned_premium"))
    yield "exposure", "years of exposure", years, insurer.exposure
    yield "exposure", "earned premium", earned, insurer.earned_premium
    trend = _table(warehouse, "ultimate_trends").set_index("measure")["used"]["severity"]
    yield "ultimate", "yearly inflation, as a factor", 1 + trend, 1 + INFLATION
    level = _metric(warehouse, "ultimate", "pure_premium")
    yield "ultimate", "pure premium in 2026", level, insurer.pure_premium
    change = _metric(warehouse, "rating_plan", "indicated_change")
    multiplier, fee = plan.loadings
    needed = (multiplier * insurer.pure_premium + fee) / insurer.annual_premium
    yield "rating_plan", "indicated change, as a factor", 1 + change, needed


def _reserves(warehouse: Warehouse, paid_later: float) -> Iterator[Figure]:
    totals = {
        "reserve_review": ("reserve_review_selected", "origin.isna()", "reserve"),
        "triangle_reserve": ("triangle_reserves", "origin.isna() and selected", "mean"),
        "claim_reserve": ("claim_reserve_totals", "origin.isna()", "total"),
    }
    for job, (name, rows, column) in totals.items():
        if name in warehouse.tables():
            yield job, "reserve", _table(warehouse, name).query(rows)[column].sum(), paid_later


def _limit_factors(warehouse: Warehouse, segments: pd.DataFrame) -> Iterator[Figure]:
    factors = _table(warehouse, "severity_book_ilfs").query("limit > base_limit")
    for base, limit, factor in np.array(factors[["base_limit", "limit", "ilf"]]):
        truth = true_limit_factor(segments, base, limit)
        yield "severity", f"limit factor, {base:,.0f} to {limit:,.0f}", factor, truth
