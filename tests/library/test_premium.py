import json

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from lossml_spark import (
    ConfigError,
    InputError,
    PremiumComparison,
    PremiumModel,
    SetupError,
    write_rating_tables,
)
from lossml_spark.core import extras
from lossml_spark.core.frames import to_spark

SETTINGS = {
    "features": ["value", "area"],
    "log_features": ["value"],
    "power": 1.5,
    "competitors": {"cheat": {"column": "hindsight"}},
    "columns": {"tariff": "tariff", "offset": "fixed"},
}


@pytest.fixture(scope="module")
def records(spark):
    rng, size = np.random.default_rng(0), 4000
    value, area, years = (
        rng.lognormal(0, 0.7, size),
        rng.choice(["town", "farm"], size),
        rng.uniform(0.2, 1, size),
    )
    fixed = np.resize([1.0, 1.0, 0.7], size)
    mean = value * np.where(area == "town", 2, 1) * fixed
    loss = 100 * rng.gamma(rng.poisson(years * np.sqrt(mean)), np.sqrt(mean))
    rows = pd.DataFrame(
        {"value": value, "area": area, "exposure": years, "loss": loss, "tariff": 150.0}
    )
    rows = rows.assign(fixed=fixed, hindsight=1 + loss / years)
    rows.loc[6, "fixed"] = -0.1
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
    assert scores(model)["largest_gini"].drop("cheat").idxmax() == "tariff"
    assert (scores(model).loc[["glm", "xgboost"], "bootstrap_rmse_variance"] > 0).all()
    assert len(model.summary.tables["gini"]) == 12
    assert model.summary.tables["importance"]["feature"].tolist() == ["value", "area"]
    assert {row.reason for row in model.summary.rejects.collect()} == {
        "loss is negative",
        "loss is empty",
        "fixed is not above 0: an offset is a factor, not its log",
        "value is not above 0, so it has no log",
        "there is a loss but exposure is 0",
    }
    assert "records: 1 row with no exposure, not used." in model.summary.notes


def test_a_reloaded_model_scores_unseen_levels(spark, model):
    rows = spark.createDataFrame([(1.0, "town"), (1.0, "farm"), (1.0, "moon")], ["value", "area"])
    rows = rows.withColumn("fixed", F.lit(1))
    town, farm, moon = PremiumModel.from_json(model.to_json()).transform(rows).collect()
    assert (town.pure_premium, farm.pure_premium) == pytest.approx((200, 100), rel=0.1)
    assert farm.pure_premium < moon.pure_premium < town.pure_premium
    assert (town.fallback, moon.fallback) == (None, "area has an unseen level")


def test_the_distributed_path_agrees_with_one_worker_in_any_row_order(records, model):
    estimator = PremiumComparison(**SETTINGS, models=["glm", "xgboost"], max_worker_rows=3500)
    spread = estimator.fit(records.orderBy(F.rand(0)).repartition(3))
    figures = ["deviance", "gini", "mae"]
    for name, tolerance in (("tariff", 1e-9), ("cheat", 1e-3), ("glm", 3e-3), ("xgboost", 0.05)):
        expected = scores(model).loc[name, figures].tolist()
        assert scores(spread).loc[name, figures].tolist() == pytest.approx(
            expected, rel=tolerance, abs=1e-9
        )
    one, other = (own.summary.tables["relativities"] for own in (model, spread))
    for name in ("relativity", "standard_error", "exposure"):
        ours, theirs = (t[name][t["level"].isin(["town", "farm"])].tolist() for t in (one, other))
        assert ours == pytest.approx(theirs, rel=0.01)
    with pytest.raises(ConfigError, match="Only glm and xgboost can; not gam"):
        PremiumComparison(**SETTINGS, models=["gam"], max_worker_rows=3500).fit(records)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(SetupError, match=r"needs lightgbm\..*pip install '\.\[premium\]'"):
        PremiumComparison(models="gbm").fit("never read.csv")


def test_the_saved_model_charges_the_books_losses(records, model, tmp_path):
    usable = records.where("loss >= 0 AND exposure > 0 AND value > 0 AND fixed > 0")
    usable = usable.withColumn("by_area", F.expr("if(area = 'town', 1.1, 1)"))
    model.save(tmp_path / "last.json")
    competitors = {"last": {"model": tmp_path / "last.json", "out_of_sample": True}}
    changes = {"columns": {"offset": "by_area"}, "competitors": competitors}
    gbm = PremiumComparison(**SETTINGS | changes, models="gbm").fit(usable)
    balance = gbm.transform(usable).selectExpr("sum(pure_premium * exposure) / sum(loss)")
    assert (gbm.name, balance.first()[0]) == ("gbm", pytest.approx(1))
    # The last model knows of the fixed factors, and this one does not.
    assert scores(gbm)["deviance"].idxmin() == "last"
    assert warned(gbm) == {"competitor", "offset_refitted"}
    with pytest.raises(ConfigError, match=r'set models = \["glm"\]'):
        write_rating_tables(gbm, tmp_path / "rates.csv")


def warned(model):
    return set(model.summary.checks.query("level == 'warning'")["name"])


def test_a_price_that_has_seen_the_losses_is_scored_but_has_no_say(model):
    assert scores(model)["deviance"].idxmin() == "cheat"
    assert scores(model)["in_sample"].dropna().to_dict() == {"cheat": 1}
    assert scores(model)["largest_gini"]["glm"] < 0.1
    assert warned(model) == {"competitor_in_sample"}


def test_a_quote_is_its_factors_times_its_offset(spark, model):
    rows = [(2.0, "town", 3.0, 9), (2.0, "town", None, 9)]
    quotes = spark.createDataFrame(rows, "value double, area string, fixed double, base_rate int")
    quote, blank = model.transform(quotes).collect()
    parts = quote.premium_base_rate * quote.premium_factor_value * quote.premium_factor_area
    assert (quote.base_rate, quote.pure_premium) == (9, pytest.approx(3 * parts))
    assert (blank.pure_premium, blank.fallback) == (None, "fixed is empty")
    with pytest.raises(InputError, match="no column 'fixed' for the model's offset"):
        model.transform(quotes.drop("fixed"))


def test_a_quote_beyond_the_books_range_is_flagged(spark, records, model):
    least, most = records.where("value > 0").selectExpr("min(value)", "max(value)").first()
    rows = [(value, "town", 1.0) for value in (least / 2, least, most, most * 2)]
    scored = model.transform(spark.createDataFrame(rows, ["value", "area", "fixed"])).collect()
    held = "value is held to its training range"
    assert [row.fallback for row in scored] == [held, None, None, held]


def test_the_second_round_of_tuning_changes_the_best_of_the_first(model):
    trials = model.summary.tables["tuning"].query("model == 'xgboost'")
    settings = pd.DataFrame(map(json.loads, trials["setting"]))
    assert set(settings["max_depth"][3:]) == {
        settings["max_depth"][trials["deviance"][:3].argmin()]
    }
    assert (settings[["lambda", "subsample", "colsample_bytree"]].nunique() > 1).all()
    assert trials["chosen"].argmax() == trials["deviance"].argmin()
