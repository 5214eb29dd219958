"""The GLM's solver, offsets, credibility and relativities, against glum and known truths."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from glum import GeneralizedLinearRegressor, TweedieDistribution

from lossml_spark.premium.on_workers import rows_that_fit
from lossml_spark.premium.settings import PremiumSettings
from lossml_spark.report.results import Results
from lossml_spark.report.sections.premium import dependence
from lossml_udfs.premium import newton
from lossml_udfs.premium.credibility import credibility_constant
from lossml_udfs.premium.explanation import explain
from lossml_udfs.premium.lightgbm_trees import Gbm, RandomForest
from lossml_udfs.premium.linear import Gam, Glm
from lossml_udfs.premium.model import mean_deviance
from lossml_udfs.premium.relativities import Scale, Tabulation
from lossml_udfs.premium.rows import Input, Rows
from lossml_udfs.premium.study import MODELS, Fit, Study
from lossml_udfs.premium.xgboost_trees import XgBoost
from oracles.premium_books import TASK, book


def tabulated(rows, kind=Glm, smoothing=0.0, bases=(None, None, None)):
    model = kind.fit(rows, {"smoothing": smoothing}, TASK)
    scales = list(map(Scale.of, rows.inputs, rows.x.T, bases))
    tabulation = Tabulation(model, smoothing, 1.5, scales)
    halves = tabulation.sums(rows[::2]), tabulation.sums(rows[1::2])
    table, bases = tabulation.table({name: halves[0][name] + halves[1][name] for name in halves[0]})
    return table.set_index(["feature", "level"]), bases, model


def territories(spread, count=300, size=10_000):
    rng = np.random.default_rng(0)
    x, true = rng.integers(0, count, size), np.exp(spread * rng.normal(size=count))
    claims = rng.poisson(0.06 * true[x])
    inputs, ones = [Input("territory", list(map(str, range(count))), False)], np.ones(size)
    loss = rng.gamma(2 * claims, 1000)
    return Rows(inputs, 1.0 * x[:, None], loss, ones, claims, 120 * true[x], rng.random(size))


def test_relativities_errors_and_the_offset_agree_with_glum():
    rows = book()
    rows = replace(rows, x=rows.x[:, :2], inputs=rows.inputs[:2], offset=np.exp(rows.x[:, 0] ** 2))
    table, bases, _ = tabulated(rows, bases=(0.5, 2.0))
    x = np.column_stack([rows.x[:, 0] - 0.5, rows.x[:, 1] == 0, rows.x[:, 1] == 1])
    given = {"sample_weight": rows.exposure, "offset": np.log(rows.offset)}
    oracle = GeneralizedLinearRegressor(family=TweedieDistribution(1.5), gradient_tol=1e-9)
    oracle.fit(x, rows.rate, **given)
    own = table.loc[[("(base rate)", ""), ("age", "(per unit)"), ("area", "a"), ("area", "b")]]
    assert own["relativity"].tolist() == pytest.approx(
        np.exp([oracle.intercept_, *oracle.coef_]), rel=1e-3
    )
    errors = oracle.std_errors(x, rows.rate, **given, robust=True)
    assert own["standard_error"].tolist() == pytest.approx(errors, rel=0.06)
    assert bases == [0.5, 2.0]
    assert table.query("is_base")[["relativity", "standard_error"]].values.tolist() == [[1, 0]] * 2


def test_standard_errors_match_the_scatter_of_the_relativities():
    found = []
    for seed in range(60):
        rows = book(seed, 800)
        rows = replace(rows, x=rows.x[:, 1:2], inputs=rows.inputs[1:2], loss=rows.loss * 500)
        found.append(tabulated(rows, bases=[0.0])[0].loc["area", "b"])
    effect, error, lower, upper = (
        np.array([row[name] for row in found], float)
        for name in ("relativity", "standard_error", "lower", "upper")
    )
    assert error.mean() == pytest.approx(np.log(effect).std(), rel=0.15)
    assert np.log(upper / lower) == pytest.approx(2 * 1.96 * error, rel=1e-4)
    assert np.mean((lower < np.exp(0.8)) & (np.exp(0.8) < upper)) >= 0.9


@pytest.mark.parametrize(("kind", "smoothing"), [(Glm, 0.0), (Gam, 10.0)])
def test_the_table_multiplies_to_the_premium_and_adds_to_the_book(kind, smoothing):
    rows = book(size=1500)
    rows.x[:, 0] = rows.x[:, 0].round(1)
    table, bases, model = tabulated(rows, kind, smoothing)
    levels = [("(base rate)", ""), ("age", "-0.7"), ("area", "b"), ("noise", "(missing)")]
    assert table["relativity"][levels].prod() == pytest.approx(
        model.predict(np.array([[-0.7, 1, np.nan]]))[0]
    )
    assert bases[1] == np.bincount(rows.x[:, 1].astype(int), rows.exposure).argmax()
    assert table["exposure"]["age", "-0.7"] == pytest.approx(rows.exposure @ (rows.x[:, 0] == -0.7))
    assert table.groupby("feature")["claims"].sum().tolist() == [rows.claims.sum()] * 4
    assert table["credibility"].isna().all()


def test_blocks_that_are_made_again_give_the_same_fit(monkeypatch):
    rows = book(size=600)
    whole = Gam.fit(rows, {"smoothing": 1}, TASK).predict(rows.x)
    for name, value in {"_BLOCK_VALUES": 700, "_KEPT_VALUES": 0, "_DENSE_SHARE": 1}.items():
        monkeypatch.setattr(newton, name, value)
    assert Gam.fit(rows, {"smoothing": 1}, TASK).predict(rows.x) == pytest.approx(whole)


@pytest.mark.parametrize("power", [1.5, 1.99])
def test_a_class_ten_thousand_times_as_dear_is_reached(power):
    rows = territories(0, count=2, size=4000)
    dear = rows.x[:, 0] == 1
    rows = replace(rows, loss=np.where(dear, 1e4, 1.0))
    premium = Glm.fit(rows, {}, replace(TASK, power=power)).predict(np.array([[0.0], [1]]))
    assert premium == pytest.approx([1, 1e4], rel=0.02)


def test_an_offset_keeps_every_premiums_deviance():
    rows = book(size=200)
    rows = replace(rows, offset=rows.tariff)
    net, premium = rows.net_of_offset(1.3), np.linspace(0.5, 2, 200)
    assert mean_deviance(net, premium, 1.3) * net.exposure.sum() == pytest.approx(
        mean_deviance(rows, premium * rows.offset, 1.3) * rows.exposure.sum()
    )


@pytest.mark.parametrize("name", ["glm", "gbm", "risk_tree"])
def test_with_the_truth_as_its_offset_a_model_has_nothing_left_to_find(name):
    rows, study = book(), Study(0.3, has_tariff=True)
    rows = replace(rows, offset=rows.tariff / 7)
    fit = Fit(name, study.tune(Fit(name, MODELS[name].grid[0], TASK), rows)[1], TASK)
    saved = MODELS[name].from_dict(study.final(fit, rows)).predict(rows.x)
    assert np.quantile(saved, [0.1, 0.9]) == pytest.approx(7, rel=0.1)
    scores = study.assess(0, [study.test(fit, rows)[0][1]])["scores"].set_index("model")
    assert scores["deviance"].tolist() == pytest.approx([scores["deviance"]["tariff"]] * 3, 0.01)
    assert study.profile((0, [1.5]), rows)[0][2] == pytest.approx(2, rel=0.06)


def test_the_credibility_constant_is_the_ratio_of_known_variances():
    rng = np.random.default_rng(0)
    level, size = rng.integers(0, 2000, 40_000), rng.uniform(0.1, 2, 40_000)
    miss = size * rng.normal(0, 0.3, 2000)[level] + rng.normal(0, np.sqrt(1.8 * size))
    assert credibility_constant(level, miss, size) == pytest.approx(1.8 / 0.3**2, rel=0.1)
    assert credibility_constant(np.arange(40_000), miss, size) == 0


def test_thin_levels_are_priced_alike_when_they_are_alike():
    rows = territories(spread=0)
    table, _, model = tabulated(rows)
    assert model.predict(rows.x) == pytest.approx(rows.mean, rel=0.2)
    assert table["credibility"].max() < 0.1


def test_thin_levels_that_differ_beat_both_a_flat_rate_and_their_own_experience():
    rows = territories(spread=0.6)
    code = rows.x[:, 0].astype(int)
    raw = (np.bincount(code, rows.loss) / np.bincount(code))[code]
    table, _, model = tabulated(rows)
    own, *others = (np.std(p - rows.tariff) for p in (model.predict(rows.x), raw, rows.mean))
    assert own < 0.85 * min(others)
    assert 0.25 < table["credibility"].median() < 0.55


@pytest.mark.parametrize("kind", [XgBoost, RandomForest])
def test_every_tuned_setting_reaches_its_learner(kind):
    rows, usual = book(size=500), {**kind.grid[0], "rounds": 5}
    fits = [kind.fit(rows, usual | change, TASK) for change in ({}, *kind.changes)]
    assert len({fit.predict(rows.x).tobytes() for fit in fits}) == len(fits)
    wanted = {"lambda", "subsample", "colsample_bytree"} if kind is XgBoost else {"mtry"}
    assert wanted <= {name for change in kind.changes for name in change}


@pytest.mark.parametrize("kind", [XgBoost, Gbm])
def test_a_planted_interaction_is_the_strongest_and_colours_the_plot(kind):
    rows = book(size=1500)
    rows = replace(
        rows, loss=rows.exposure * np.exp(rows.x[:, 0] * (rows.x[:, 2] > 0) + rows.x[:, 1])
    )
    model = kind.fit(rows, {**kind.grid[1], "gamma": 0, "rounds": 150}, TASK)
    metrics = pd.DataFrame({"model": ["m"], "metric": "chosen", "value": 1})
    tables = explain("m", model, rows[:200]) | {"metrics": metrics}
    panels = dependence(Results("premium", tables.get, {})).figure.axes
    keys = {axes.get_title("left"): axes.get_legend() for axes in panels}
    assert [keys[name].get_title().get_text() for name in ("age", "noise")] == ["noise", "age"]
    assert keys["age"].get_texts()[-1].get_text() == "(missing)"


def test_the_rows_have_one_order_however_they_were_parted():
    rows = book(size=200)
    rows = replace(rows, draw=rows.draw.round(1), prices=rows.x[:, :2]).compact()
    first, second = Rows.in_order([rows]), Rows.in_order([rows[:120:-1], rows[:0], rows[:121]])
    assert (np.diff(first.draw) >= 0).all()
    np.testing.assert_equal(first.arrays(), second.arrays())
    assert first.loss @ first.x[:, 0] == pytest.approx(rows.loss @ rows.x[:, 0])
    added_otherwise = replace(rows, exposure=np.nextafter(rows.exposure, 9))
    np.testing.assert_equal(Rows.in_order([added_otherwise]).x, first.x)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_every_model_fits_the_default_rows_in_a_worker_of_1_gb():
    """At a tenth of the size, scaled up. benchmarks/premium.py measures real workers in full."""
    rows, script = PremiumSettings().max_worker_rows, Path(__file__).with_name("premium_worker.py")
    assert rows_that_fit(features=9, others=0) >= rows > rows_that_fit(features=10, others=0)
    printed = subprocess.check_output([sys.executable, script, str(rows), "9", "10"], text=True)
    idle, peak = map(float, printed.split()[-2:])
    assert 400 < idle + 10 * (peak - idle) < 1000
