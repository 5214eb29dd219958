import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from lossml_spark import ConfigError, PremiumComparison, PremiumModel, SetupError
from lossml_spark.core import extras
from lossml_spark.core.frames import to_spark

SETTINGS = {
    "features": ["value", "area"],
    "log_features": ["value"],
    "power": 1.5,
    "columns": {"tariff": "tariff"},
}


@pytest.fixture(scope="module")
def records(spark):
    rng, size = np.random.default_rng(0), 4000
    value, area, years = (
        rng.lognormal(0, 0.7, size),
        rng.choice(["town", "farm"], size),
        rng.uniform(0.2, 1, size),
    )
    mean = value * np.where(area == "town", 2, 1)
    loss = 100 * rng.gamma(rng.poisson(years * np.sqrt(mean)), np.sqrt(mean))
    rows = pd.DataFrame(
        {"value": value, "area": area, "exposure": years, "loss": loss, "tariff": 150.0}
    )
    rows.loc[0, "loss"], rows.loc[1, "loss"], rows.loc[2, "value"] = -5, np.nan, 0
    rows.loc[3, ["exposure", "loss"]], rows.loc[4, ["exposure", "loss"]] = (0, 9), (0, 0)
    rows.loc[5, ["value", "area"]] = np.nan, None
    return to_spark(spark, rows)


@pytest.fixture(scope="module")
def model(records):
    return PremiumComparison(**SETTINGS, models=["glm", "xgboost"], bootstrap=3).fit(records)


def scores(model):
    return model.summary.metrics.query("split == 'test'").pivot(
        index="model", columns="metric", values="value"
    )


def test_the_true_form_wins_and_bad_rows_are_accounted_for(model):
    assert model.name == "glm"
    assert scores(model)["largest_gini"].idxmax() == "tariff"
    assert (scores(model).loc[["glm", "xgboost"], "bootstrap_rmse_variance"] > 0).all()
    assert len(model.summary.tables["gini"]) == 6
    assert model.summary.tables["importance"]["feature"].tolist() == ["value", "area"]
    assert {row.reason for row in model.summary.rejects.collect()} == {
        "loss is negative",
        "loss is empty",
        "value is not above 0, so it has no log",
        "there is a loss but exposure is 0",
    }
    assert "records: 1 row with no exposure, not used." in model.summary.notes


def test_a_reloaded_model_scores_unseen_levels(spark, model):
    rows = spark.createDataFrame([(1.0, "town"), (1.0, "farm"), (1.0, "moon")], ["value", "area"])
    town, farm, moon = PremiumModel.from_json(model.to_json()).transform(rows).collect()
    assert (town.pure_premium, farm.pure_premium) == pytest.approx((200, 100), rel=0.1)
    assert farm.pure_premium < moon.pure_premium < town.pure_premium
    assert (town.fallback, moon.fallback) == (None, "area has an unseen level")


def test_the_distributed_path_agrees_with_one_worker_in_any_row_order(records, model):
    estimator = PremiumComparison(**SETTINGS, models=["glm", "xgboost"], max_worker_rows=3500)
    spread = estimator.fit(records.orderBy(F.rand(0)).repartition(3))
    figures = ["deviance", "gini", "mae"]
    for name, tolerance in (("tariff", 1e-9), ("glm", 3e-3), ("xgboost", 0.05)):
        expected = scores(model).loc[name, figures].tolist()
        assert scores(spread).loc[name, figures].tolist() == pytest.approx(
            expected, rel=tolerance, abs=1e-9
        )
    with pytest.raises(ConfigError, match="Only glm and xgboost can; not gam"):
        PremiumComparison(**SETTINGS, models=["gam"], max_worker_rows=3500).fit(records)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(SetupError, match=r"needs glum, lightgbm\..*pip install '\.\[premium\]'"):
        PremiumComparison(models="gbm").fit("never read.csv")


def test_the_saved_model_charges_the_books_losses(records):
    usable = records.where("loss >= 0 AND exposure > 0 AND value > 0")
    model = PremiumComparison(**SETTINGS | {"columns": {}}, models="gbm").fit(usable)
    balance = model.transform(usable).selectExpr("sum(pure_premium * exposure) / sum(loss)")
    assert balance.first()[0] == pytest.approx(1)
