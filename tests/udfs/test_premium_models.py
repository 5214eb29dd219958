import json

import numpy as np
import pandas as pd
import pytest
from glum import TweedieDistribution
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from lossml_udfs.premium import assessment, tweedie
from lossml_udfs.premium.lightgbm_trees import TdBoost
from lossml_udfs.premium.linear import Gam, Glm
from lossml_udfs.premium.model import mean_deviance
from lossml_udfs.premium.rows import Rows
from lossml_udfs.premium.study import MODELS
from oracles.premium_books import TASK, book


@given(st.floats(1e-3, 300), st.floats(0.1, 50), st.floats(0.05, 20), st.floats(1.05, 1.95))
def test_density_is_a_poisson_mixture_of_gammas(y, mean, dispersion, power):
    n = np.arange(1, 20_000)
    rate, shape = mean ** (2 - power) / dispersion / (2 - power), (2 - power) / (power - 1)
    scale = dispersion * (power - 1) * mean ** (power - 1)
    expected = special.logsumexp(
        stats.poisson.logpmf(n, rate) + stats.gamma.logpdf(y, n * shape, scale=scale)
    )
    assert tweedie.log_density(np.array([y]), mean, dispersion, power)[0] == pytest.approx(
        expected, abs=1e-6, rel=1e-9
    )


@pytest.mark.parametrize(
    ("dispersion", "power"), [(2.3, 1.36), (0.02, 1.5), (1.0, 1.1), (0.5, 1.8)]
)
def test_density_integrates_to_one_and_matches_glum(dispersion, power):
    def density(log):
        return np.exp(tweedie.log_density(np.exp([log]), 1.5, dispersion, power)[0] + log)

    zero = np.exp(tweedie.log_density(np.zeros(1), 1.5, dispersion, power)[0])
    assert zero + integrate.quad(density, -60, 6, points=[-5, 0, 1], limit=300)[0] == pytest.approx(
        1, abs=1e-7
    )
    y, mean, family = np.array([0, 0.4, 1.7, 3]), np.full(4, 1.5), TweedieDistribution(power)
    assert tweedie.log_density(y, mean, dispersion, power).sum() == pytest.approx(
        family.log_likelihood(y, mean, dispersion=dispersion)
    )
    assert tweedie.deviance(y, mean, power).sum() == pytest.approx(family.deviance(y, mean))


def test_the_best_dispersion_is_a_peak_of_the_likelihood():
    rows = book(size=300)
    dispersion, height = tweedie.best_dispersion(rows.rate, rows.tariff, rows.exposure, 1.5)
    below, at, above = (
        tweedie.log_density(rows.rate, rows.tariff, dispersion * step / rows.exposure, 1.5).sum()
        for step in (0.998, 1, 1.002)
    )
    assert max(below, above) < at == pytest.approx(height)


def test_the_profile_recovers_power_and_dispersion():
    rows = book(size=10_000)
    rows.x[:, 0] **= 2
    power, dispersion, _ = max(Glm.profile(rows, tweedie.POWERS[15:35]), key=lambda point: point[2])
    assert (power, dispersion) == (pytest.approx(1.5, abs=0.025), pytest.approx(2, rel=0.05))


@pytest.mark.parametrize("name", MODELS)
def test_every_model_learns_reloads_and_scales_with_the_currency(name):
    rows, fresh, kind = book(), book(1), MODELS[name]
    _, setting = kind.trial(rows, kind.grid[len(kind.grid) // 2], TASK)
    model = kind.fit(rows, setting, TASK)
    premium = model.predict(fresh.x)
    flat, truth = (
        mean_deviance(fresh, p, 1.5) for p in (np.full(len(fresh), rows.mean), fresh.tariff)
    )
    assert flat - mean_deviance(fresh, premium, 1.5) > (0.25 if name == "glm" else 0.6) * (
        flat - truth
    )
    assert (
        kind.from_dict(json.loads(json.dumps(model.to_dict()))).predict(fresh.x) == premium
    ).all()
    assert 0 < model.predict(np.full((1, 3), np.nan))[0] < np.inf
    in_cents = Rows(**vars(rows) | {"loss": rows.loss * 128})
    assert kind.fit(in_cents, setting, TASK).predict(fresh.x) == pytest.approx(
        128 * premium, rel=1e-5
    )
    if hasattr(model, "shap"):
        values = model.shap(fresh.x[:50])
        assert np.exp(values.sum(axis=1)) == pytest.approx(premium[:50], rel=1e-4)
        if (pairs := model.interactions(fresh.x[:50])) is not None:
            assert pairs.sum(axis=2) == pytest.approx(values[:, :-1], abs=1e-4)


def test_exposure_weighs_like_repeated_rows():
    rows = book(size=800)
    copies = np.where((np.arange(800) % 2 == 0) & (rows.loss == 0), 2, 1)
    weighted = Rows(**vars(rows) | {"exposure": rows.exposure * copies})
    repeated = Glm.fit(rows[np.repeat(np.arange(800), copies)], {}, TASK)
    assert Glm.fit(weighted, {}, TASK).predict(rows.x) == pytest.approx(
        repeated.predict(rows.x), rel=1e-3
    )


def test_a_stiff_gam_is_nearer_the_glm():
    rows = book()
    line = np.log(Glm.fit(rows, {}, TASK).predict(rows.x))
    loose, stiff = (np.log(Gam.fit(rows, {"smoothing": s}, TASK).predict(rows.x)) for s in (1, 1e7))
    assert np.std(stiff - line) < 0.05 < 0.3 < np.std(loose - line)


def test_tdboost_follows_equations_13_17_and_18():
    rows = book()
    model = TdBoost.fit(rows, {"num_leaves": 4, "learning_rate": 0.5, "rounds": 3}, TASK)
    score = np.full(len(rows), np.log(rows.loss.sum() / rows.exposure.sum()))
    for leaves in model.learner.predict(rows.x, pred_leaf=True).T:
        above, below = rows.loss * np.exp(-0.5 * score), rows.exposure * np.exp(0.5 * score)
        for leaf in np.unique(leaves):
            score[leaves == leaf] += 0.5 * np.log(
                above[leaves == leaf].sum() / below[leaves == leaf].sum()
            )
    assert model.predict(rows.x) == pytest.approx(np.exp(score))


def gini_of(rows, base, competing):
    steps = assessment.steps(rows, {"b": base, "c": competing})
    return (
        assessment.compare(steps)["gini"]
        .set_index("base")
        .loc["b", ["gini", "standard_error"]]
        .tolist()
    )


def test_gini_matches_a_direct_calculation_with_ties():
    rows = book(size=300)
    base = 1 + rows.x[:, 1]
    relativity = np.ceil(rows.tariff * 3)
    premium = base * rows.exposure
    direct = (
        rows.loss
        @ np.sign(relativity[:, None] - relativity)
        @ premium
        / rows.loss.sum()
        / premium.sum()
    )
    assert gini_of(rows, base, base * relativity * 0.1)[0] == pytest.approx(direct)
    assert gini_of(rows, rows.tariff, 1.1 * rows.tariff)[0] == pytest.approx(0, abs=1e-12)


def test_ginis_standard_error_matches_its_scatter():
    books = [book(seed, 1000) for seed in range(120)]
    index, error = np.array([gini_of(rows, 1 + rows.x[:, 1], rows.tariff) for rows in books]).T
    assert error.mean() == pytest.approx(index.std(), rel=0.15)


def test_mini_max_on_the_papers_table_4():
    table = {
        "gam": [9.67, 11.215, 12.858, 9.71],
        "gbm": [1.263, 1.185, 7.798, 4.11],
        "xgboost": [5.082, 4.552, 5.94, 1.072],
    }
    worst = assessment.mini_max(pd.DataFrame(table).melt(var_name="base", value_name="gini"))
    assert (worst.index[0], worst.iloc[0]) == ("xgboost", 5.94)


def test_errors_and_double_lift_by_hand():
    rows = book(size=2)
    rows = Rows(**vars(rows) | {"loss": np.array([0.0, 6]), "exposure": np.array([1.0, 3])})
    premiums = {"a": np.array([1.0, 1]), "b": np.array([0.5, 3])}
    scores = assessment.errors(assessment.error_sums(rows, premiums, 1.5)).loc["b"]
    assert scores[["mae", "balance"]].tolist() == pytest.approx([3.5 / 4, 9.5 / 6])
    lift = assessment.compare(assessment.steps(rows, premiums))["double_lift"].query("base == 'a'")
    assert lift[["actual", "base_premium", "competing_premium"]].to_numpy().tolist() == [
        [0, 1, 0.5],
        [2, 1, 3],
    ]
