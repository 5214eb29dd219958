"""Each premium model's own rules, on simulated books small enough to work out another way."""

from dataclasses import replace

import numpy as np
import pytest

from lossml_udfs.premium.challenger import RiskTreeChallenger
from lossml_udfs.premium.lightgbm_trees import Gbm, RandomForest, TdBoost
from lossml_udfs.premium.linear import RIDGE, Glm, Term, design
from lossml_udfs.premium.model import mean_deviance
from lossml_udfs.premium.rows import Input, Rows
from lossml_udfs.premium.xgboost_trees import XgBoost
from oracles.premium_books import TASK, book

NAN = np.nan
QUICK = {
    Gbm: {"num_leaves": 3, "learning_rate": 0.3},
    TdBoost: {"num_leaves": 3, "learning_rate": 0.3},
    XgBoost: {"max_depth": 2, "gamma": 2},
    RandomForest: {"losses_in_leaf": 6},
}


def two_classes(levels=None, values=(0.0, 1.0), size=1000):
    """Rates of 100 and 300 over the exposure, though short policies have more than long ones."""
    rng, kind = np.random.default_rng(0), np.arange(size) % len(values)
    years = np.where(np.arange(size) // len(values) % 2, 3.0, 1.0)
    rate = np.where(kind == 1, 300.0, 100.0)
    x, claims = np.array(values)[kind, None], rate / 100
    return Rows([Input("kind", levels, False)], x, 2 * rate, years, claims, rate, rng.random(size))


@pytest.mark.parametrize("kind", QUICK)
def test_trees_find_each_levels_rate_by_exposure(kind):
    rows = two_classes([*"abc"], (0.0, 1.0, 2.0), 1200)
    setting = QUICK[kind] | ({"rounds": 150, "gamma": 0} if kind is XgBoost else {"rounds": 20})
    assert kind.fit(rows, setting, TASK).predict(rows.x[:3]) == pytest.approx(
        [100, 300, 100], rel=0.03
    )


@pytest.mark.parametrize("kind", [Gbm, TdBoost, XgBoost])
def test_a_boosters_trial_gives_the_held_out_deviance_of_its_best_round(kind):
    rows = book(size=1200)
    deviance, setting = kind.trial(rows, QUICK[kind], TASK)
    training, held_out = (rows[rows.is_held_out(0) == side] for side in (False, True))
    fewer, best, more = (
        mean_deviance(held_out, model.predict(held_out.x), 1.5)
        for step in (-1, 0, 1)
        for model in [kind.fit(training, {**setting, "rounds": setting["rounds"] + step}, TASK)]
    )
    assert fewer > best == pytest.approx(deviance)
    assert more >= best


def test_a_forests_trial_sees_through_a_fit_to_noise():
    rows, setting = book(size=600), {"losses_in_leaf": 2}
    rows = replace(rows, x=rows.x[::-1])
    own = mean_deviance(rows, RandomForest.fit(rows, setting, TASK).predict(rows.x), 1.5)
    flat = mean_deviance(rows, rows.mean, 1.5)
    assert own < flat < RandomForest.trial(rows, setting, TASK)[0] < 1.15 * flat
    rows = two_classes()
    assert RandomForest.trial(rows, setting, TASK)[0] == pytest.approx(
        mean_deviance(rows, rows.tariff, 1.5), rel=0.01
    )


@pytest.mark.parametrize("kind", [TdBoost, RandomForest, Glm])
def test_a_class_with_no_loss_is_cheap_but_never_free(kind):
    rows = two_classes()
    rows = replace(rows, loss=rows.loss * rows.x[:, 0])
    free, dear = kind.fit(rows, QUICK.get(kind, {}) | {"rounds": 4}, TASK).predict(rows.x[:2])
    assert 0 < free < 0.02 * dear


@pytest.mark.parametrize(
    ("levels", "values"),
    [(None, (0, 1, 2)), (None, (0, NAN, 2)), ([*"abc"], (0, 1, 2)), ([*"ab"], (0, NAN, 1))],
)
def test_the_risk_tree_finds_the_dear_class_among_numbers_levels_and_blanks(levels, values):
    rows = two_classes(levels, np.array(values, float), 2400)
    rows = replace(rows, loss=rows.loss * np.random.default_rng(1).lognormal(-0.005, 0.1, 2400))
    model = RiskTreeChallenger.fit(rows, {"max_error": 0.1}, TASK)
    assert model.predict(rows.x[:3]) == pytest.approx([100, 300, 100], rel=0.02)
    assert model.predict(rows.x) @ rows.exposure == pytest.approx(rows.loss.sum())
    # The 600 rows that grow the cheap class cannot give its premium to within 3%.
    timid = RiskTreeChallenger.fit(rows, {"max_error": 0.03}, TASK)
    assert timid.predict(rows.x) == pytest.approx(rows.mean)


def test_the_risk_tree_takes_a_loss_with_no_count_for_one_claim():
    rows = replace(two_classes(), claims=np.zeros(1000))
    model = RiskTreeChallenger.fit(rows, {"max_error": 0.3}, TASK)
    assert model.predict(rows.x[:2]) == pytest.approx([100, 300], rel=0.02)


def test_an_unseen_level_is_the_mix_of_those_seen():
    term = Term.of(np.array([0, 2, NAN]), np.array([1.0, 3, 9]), [*"abc"], smooth=False)
    assert term.columns(np.array([0, 1, 2, NAN])).toarray().tolist() == [
        [1, 0, 0],
        [0.25, 0, 0.75],
        [0, 0, 1],
        [0.25, 0, 0.75],
    ]


def test_a_number_is_standardised_held_to_its_range_and_marked_if_missing():
    term = Term.of(np.array([1, 5, NAN]), np.ones(3), None, smooth=True)
    columns = term.columns(np.array([-9, 4, 9, NAN])).toarray()
    assert columns.tolist() == [[-1, 0], [0.5, 0], [1, 0], [0, 1]]
    blank = Term.of(np.full(3, NAN), np.ones(3), None, smooth=True)
    assert blank.columns(np.array([2, NAN])).toarray().tolist() == [[0, 0], [0, 1]]


def test_a_spline_has_even_knots_on_even_values_and_pays_only_for_bending():
    term = Term.of(np.arange(17.0), np.ones(17), None, smooth=True)
    assert term.knots == [*range(0, 17, 2)]
    bending = term.penalty(5) - term.penalty(0)
    straight, bent = (np.pad(np.arange(11.0) ** power, 1, constant_values=9) for power in (1, 2))
    assert (straight @ bending @ straight, bent @ bending @ bent) == pytest.approx((0, 5 * 9 * 4))


def test_the_glm_solves_its_penalised_score_equations():
    rows = book(size=300)
    model = Glm.fit(rows, {}, TASK)
    mean = model.predict(rows.x) / rows.mean
    pull = rows.exposure / rows.exposure.sum() * (rows.rate / rows.mean - mean) / np.sqrt(mean)
    ridge = RIDGE * model.coefficients / np.count_nonzero(rows.loss)
    assert pull @ design(model.terms, rows.x) == pytest.approx(ridge, abs=1e-6)
    assert pull.sum() == pytest.approx(0, abs=1e-6)
