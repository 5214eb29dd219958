"""The rating plan on Spark: one job's run, its scores and exports, and an edit that comes back."""

import sqlite3
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from openpyxl import load_workbook

import lossml_jobs
from lossml_spark import (
    ConfigError,
    InputError,
    RatingPlan,
    RatingPlanModel,
    charts,
    write_rating_tables,
)
from lossml_spark.rating_plan import book as spark_book
from lossml_spark.rating_plan.reading import read
from lossml_udfs.rating_plan.blocks import EVERY
from plan_books import AWKWARD, awkward_plans, quotes_for, rates, simulate, true_frequency

CONFIG = """
report = false
[rating_plan]
records = "book.parquet"
features = ["age", "area", "car", "colour"]
offset = "discount"
cap = 4000
decimals = 3
expenses = { fixed = 10, variable = 0.2, claims = 0.1 }
profit = 0.05
max_premium_change = 0.3
columns = { annual_premium = "tariff" }
"""


@pytest.fixture(scope="module")
def job(spark, tmp_path_factory):
    folder, size = tmp_path_factory.mktemp("plan"), 20_000
    discount = np.resize([1.0, 0.5], size)
    book = simulate(size, 1, lambda own: 3 * true_frequency(own) * discount, discount=discount)
    book["tariff"] = 900 * discount
    book.to_parquet(folder / "book.parquet")
    (folder / "job.toml").write_text(CONFIG)
    warehouse = lossml_jobs.run(folder / "job.toml", folder / "warehouse")
    return folder, book, warehouse, RatingPlanModel.load(warehouse)


def test_the_job_publishes_a_balanced_plan_and_scores_with_it(job, lossml):
    folder, book, warehouse, model = job
    assert model.factors["table"].unique().tolist() == ["age", "area", "car", "age x car"]
    factors = warehouse.read("rating_plan_factors").toPandas()
    assert np.allclose(factors.groupby("table")["claims"].sum(), book["claim_count"].sum())
    metrics = (
        warehouse.read("rating_plan_metrics").toPandas().set_index(["split", "metric", "model"])
    )
    tested = metrics["value"].sort_index()["test", "deviance"]
    assert set(tested.index) == {"plan", "constant", "tariff", "glm", "booster"}
    assert tested["plan"] < min(tested["constant"], tested["tariff"])

    place = ["--warehouse", folder / "warehouse"]
    status, printed = lossml("score", folder / "book.parquet", "--model", "rating_plan", *place)
    assert status == 0, printed
    scores = warehouse.read("rating_plan_scores").toPandas().sort_values("policy_id")
    exposure, pure = scores["exposure"], scores["pure_premium"]
    assert np.allclose(pure, rates(model.plan, book) * book["discount"])
    assert np.allclose(
        pure, model.base_rate * scores.filter(like="factor_").prod(axis=1) * scores["discount"]
    )
    assert np.allclose(pure, scores["frequency"] * scores["severity"])
    assert exposure @ pure == pytest.approx(book["claim_amount"].sum())
    assert exposure @ scores["frequency"] == pytest.approx(book["claim_count"].sum())
    assert np.allclose(scores["indicated_premium"], (pure * 1.1 + 10) / 0.75)
    total = exposure @ scores["indicated_premium"]
    change = metrics["value"]["train", "indicated_change", "plan"]
    assert change == pytest.approx(total / (exposure @ scores["tariff"]) - 1)
    assert exposure @ scores["capped_premium"] == pytest.approx(total, rel=1e-5)
    assert (scores["capped_premium"] / scores["tariff"]).agg(
        ["min", "max"]
    ).tolist() == pytest.approx([0.7, 1.3])


def test_an_edited_workbook_comes_back_and_is_rebalanced(job, lossml):
    folder, book, _, model = job
    path = folder / "plan.xlsx"
    options = ["--as", "xlsx", "--output", path, "--warehouse", folder / "warehouse"]
    assert lossml("export", "rating_plan", *options)[0] == 0
    workbook = load_workbook(path)
    header, *rows = workbook["factors"].rows
    column = {cell.value: place for place, cell in enumerate(header)}
    (city,) = (row for row in rows if row[column["level"]].value == "city")
    city[column["relativity"]].value = 1.1
    workbook.save(path)

    edited = RatingPlanModel.load(path).rebalance(folder / "book.parquet")
    assert edited.factors.set_index("level")["relativity"]["city"] == 1.1
    charged = rates(edited.plan, book) * book["discount"]
    assert book["exposure"] @ charged == pytest.approx(book["claim_amount"].sum())
    assert edited.base_rate > 1.05 * model.base_rate
    assert "Where area is city" in edited.summary.warnings[0]
    assert len(charts(edited)) == 3
    with pytest.raises(ConfigError, match=r"offset is discount in .*plan.xlsx and unset"):
        RatingPlan(features=["age"], edited=str(path)).fit(folder / "book.parquet")


def test_listed_claims_are_added_to_their_policy_on_any_number_of_tasks(spark, monkeypatch):
    monkeypatch.setattr(spark_book, "_FEW_TASKS", 0)
    policies = [(i, "ab"[i % 2], 0.5, 2 * (i == 3)) for i in range(20)]
    policies = spark.createDataFrame(policies, ["policy_id", "area", "exposure", "count"])
    claims = spark.createDataFrame(
        [(1, 100.0), (1, 700.0), (2, 200.0)], ["policy_id", "claim_amount"]
    )
    plan = RatingPlan(features=["area"], cap=500, columns={"claim_count": "count"})
    with ExitStack() as cache:
        experience = read(policies, claims, plan, cache).experience
    totals = experience.totals(EVERY)
    assert (totals.records, totals.exposure, totals.claims, totals.valued) == (20, 10, 5, 3)
    assert (totals.loss, totals.excess) == (800, 200)
    assert experience.margins("area", EVERY).tolist() == [[5, 5, 0, 0], [1, 4, 0, 0]]


def test_counts_alone_in_cells_give_a_plan_of_frequency(spark, tmp_path):
    """The engine is a 32-bit number, whose values lie just past the edges that name them."""
    cells = [(1.2, 1e4, 1000), (1.6, 1e4, 2000), (2.0, 1e4, 4000)]
    cells = spark.createDataFrame(cells, "engine float, exposure double, claim_count int")
    model = RatingPlan(features=["engine"], bands={"engine": [1.2, 1.6]}).fit(cells)
    assert model.factors["claims"].tolist() == [1000, 2000, 4000, 0]
    scores = model.transform(cells).toPandas()
    assert scores["frequency"].tolist() == pytest.approx([0.1, 0.2, 0.4], rel=0.02)
    assert scores["pure_premium"].isna().all()

    (tmp_path / "typed_plan.csv").write_text("name,value\nbase_rate,100\n")
    (tmp_path / "typed_factors.csv").write_text("feature,level,relativity\nengine,1-2,1.5\n")
    with pytest.raises(InputError, match="engine is a number, and the plan has levels"):
        RatingPlanModel.load(tmp_path / "typed.csv").transform(cells)


@settings(max_examples=3)
@given(model=awkward_plans(AWKWARD))
def test_transform_agrees_with_every_export(spark, tmp_path_factory, model):
    quotes = quotes_for(model.plan)
    schema = ", ".join(
        f"`{name.replace('`', '``')}` {'string' if own.kind == 'O' else 'double'}"
        for name, own in quotes.dtypes.items()
    )
    frame = spark.createDataFrame(
        quotes.astype(object).where(quotes.notna(), None).to_numpy().tolist(), schema
    )
    scored = model.transform(frame).toPandas()
    expected = scored["pure_premium"].to_numpy()
    assert np.allclose(expected, rates(model.plan, quotes), rtol=1e-12)
    assert scored["fallback"].str.contains("has an unseen level").any()

    frame.createOrReplaceTempView("quotes")
    in_spark = spark.sql(model.to_sql()).toPandas()
    spark.catalog.dropTempView("quotes")
    assert in_spark.pop("fallback").isna().equals(scored.pop("fallback").isna())
    pd.testing.assert_frame_equal(in_spark, scored)
    with sqlite3.connect(":memory:") as database:
        quotes.to_sql("quotes", database, index=False)
        assert np.allclose(pd.read_sql(model.to_sql("ansi"), database)["pure_premium"], expected)
    for name in ("plan.xlsx", "plan.csv"):
        write_rating_tables(model, path := tmp_path_factory.mktemp("export") / name)
        assert np.allclose(rates(RatingPlanModel.load(path).plan, quotes), expected, rtol=1e-12)
