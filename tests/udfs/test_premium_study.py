"""A comparison of premium models: what each step may see, and the tables that come of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lossml_udfs.premium import assessment, study
from lossml_udfs.premium.explanation import explain
from lossml_udfs.premium.model import Booster, mean_deviance
from lossml_udfs.premium.rows import Input, Rows
from lossml_udfs.premium.study import Fit, Study
from oracles.premium_books import TASK, book

BOOK, STUDY = book(size=600), Study(test_share=0.3, has_tariff=True)


class Flat(Booster):
    """Charges everyone the mean of its rows. A feature's effect is said to be its value."""

    def __init__(self, mean):
        self.mean = mean

    @classmethod
    def fit(cls, rows, setting, task):
        return cls(rows.loss.sum() / rows.exposure.sum())

    def predict(self, x):
        return np.full(len(x), self.mean)

    def shap(self, x):
        return np.column_stack([np.nan_to_num(x), np.full(len(x), 7.0)])

    def interactions(self, x):
        return np.nan_to_num(x[:, :, None] * x[:, None, :])

    def to_dict(self):
        return {"mean": self.mean}

    @classmethod
    def from_dict(cls, state):
        return cls(state["mean"])


@pytest.fixture(autouse=True)
def flat_model(monkeypatch):
    monkeypatch.setitem(study.MODELS, "flat", Flat)


def result_of(rows, model="flat", repeat=0, sample=0):
    ((key, result),) = STUDY.test(Fit(model, {}, replace(TASK, repeat=repeat), sample), rows)
    assert key == repeat
    return result


@pytest.mark.parametrize("repeat", [0, 1])
def test_the_test_rows_losses_move_no_fit_setting_or_power(repeat):
    def learned(rows):
        outcome = result_of(rows, "glm", repeat).outcome
        deviance, _ = STUDY.tune(Fit("glm", {}, replace(TASK, repeat=repeat)), rows)
        (point,) = STUDY.profile((repeat, [1.5]), rows)
        return np.array([*outcome.premium, outcome.training_mean, deviance, *point[2:]])

    is_test, usual = BOOK.is_test(repeat, 0.3), learned(BOOK)
    assert (learned(replace(BOOK, loss=BOOK.loss * (1 + 9 * is_test))) == usual).all()
    assert (learned(replace(BOOK, loss=BOOK.loss * (1 + 9 * ~is_test))) != usual).all()


def test_splits_have_their_shares_and_are_independent_of_one_another():
    rows = book(size=20_000)
    tests = [rows.is_test(repeat, 0.3) for repeat in range(3)]
    parts = np.array([*tests, *map(rows.is_held_out, range(3))])
    assert parts.mean(axis=1) == pytest.approx([0.3] * 3 + [0.25] * 3, abs=0.01)
    assert np.corrcoef(parts) == pytest.approx(np.eye(6), abs=0.03)


def test_splits_are_by_splitmix64():
    """The generator's first and third outputs from a seed of 1234567."""
    row = replace(BOOK[:1], draw=np.array([1234567 / 2**53]))
    for repeat, output in enumerate((6457827717110365317, 9817491932198370423)):
        sides = [row.is_test(repeat, output / 2**64 + gap).item() for gap in (-1e-14, 1e-14)]
        assert sides == [False, True]


def test_a_trial_is_judged_on_rows_that_it_was_not_fitted_to():
    held_out = BOOK.is_held_out(0)
    expected = mean_deviance(BOOK[held_out], BOOK[~held_out].mean, 1.5)
    assert Flat.trial(BOOK, {"a": 1}, TASK) == (pytest.approx(expected), {"a": 1})


def test_scores_are_of_the_test_rows_and_the_final_fit_is_of_all():
    training, test = (BOOK[BOOK.is_test(0, 0.3) == side] for side in (False, True))
    results = [result_of(BOOK, sample=sample) for sample in range(4)]
    tables = STUDY.assess(0, results)
    scores = tables["scores"].set_index("model")
    assert scores.index.tolist() == ["flat", "tariff", "constant"]
    for name, premium in zip(
        scores.index, (training.mean, test.tariff, training.mean), strict=True
    ):
        rmse = np.sqrt(np.average((test.rate - premium) ** 2, weights=test.exposure))
        assert scores.loc[name, ["rmse", "deviance"]].tolist() == pytest.approx(
            [rmse, mean_deviance(test, premium, 1.5)]
        )
    assert results[0].rmse == pytest.approx(scores.loc["flat", "rmse"])
    assert results[0].outcome.test.x.size == 0
    assert 0 < scores.loc["flat", "fit_seconds"] == results[0].seconds < 60
    variance = np.var([result.rmse for result in results[1:]], ddof=1)
    assert 0 < scores.loc["flat", "bootstrap_rmse_variance"] == pytest.approx(variance)
    assert sorted(tables["gini"]["competing"]) == ["flat", "flat", "tariff", "tariff"]
    assert len(tables["shap"]) == 3 * len(test)
    assert STUDY.final(Fit("flat", {}, TASK), BOOK) == {"mean": BOOK.mean}


def test_only_the_first_repeats_boosters_are_explained():
    saved = STUDY.explain_saved((Fit("flat", {}, TASK), {"mean": 1.0}), BOOK)
    pd.testing.assert_frame_equal(saved["shap"], result_of(BOOK).tables["shap"])
    assert result_of(BOOK, repeat=1).tables == result_of(BOOK, "glm").tables == {}


def two_rows():
    inputs = [
        Input("value", None, True),
        Input("area", ["a", ""], False),
        Input("age", None, False),
    ]
    table = {"f0": [np.exp(-0.5), 0], "f1": [None, "new"], "f2": [np.inf, 3.0]}
    sums = {"loss": [0, 8], "exposure": [1, 3], "claims": [0, 2], "tariff": 5, "draw": 0.5}
    return Rows.of(pd.DataFrame(table | sums), inputs)


def test_what_cannot_be_coded_is_missing():
    rows = two_rows()
    np.testing.assert_allclose(rows.x, [[-0.5, 1, np.nan], [np.nan, np.nan, 3]])
    assert (rows.mean, rows.rows_a_loss, rows[:1].rows_a_loss) == (2, 2, 1)


def test_explanations_are_in_the_features_own_values():
    tables = explain("flat", Flat(1), two_rows())
    shap = tables["shap"]
    np.testing.assert_allclose(shap["value"], [np.exp(-0.5), *[np.nan] * 4, 3])
    assert shap["level"].tolist() == [None, None, "", None, None, None]
    assert shap["shap"].tolist() == pytest.approx([-0.5, 0, 1, 0, 0, 3])
    assert (shap["base_value"] == 7).all()
    importance = tables["importance"]
    assert importance["feature"].tolist() == ["age", "area", "value"]
    assert importance["mean_abs_shap"].tolist() == pytest.approx([1.5, 0.5, 0.25])
    pairs = tables["interactions"].set_index(["row", "feature", "other_feature"])["interaction"]
    assert len(pairs) == 12
    assert (pairs[0, "value", "area"], pairs[1, "age", "age"]) == pytest.approx((-0.5, 9))


def test_the_lorenz_curve_and_lift_bands_of_a_tariff_that_is_right():
    risk = stats.uniform.ppf((np.arange(200) + 0.5) / 200)
    rows = replace(BOOK[:200], loss=2 * risk, exposure=np.full(200, 2.0))
    tables = assessment.compare(assessment.steps(rows, {"constant": np.ones(200), "right": risk}))
    curve, lift = tables["lorenz"], tables["double_lift"]
    assert curve["premium_share"].tolist() == pytest.approx(np.arange(101) / 100)
    assert curve["loss_share"].tolist() == pytest.approx(curve["premium_share"] ** 2)
    assert lift["band"].tolist() == [*range(1, 11)]
    assert lift["actual"].tolist() == pytest.approx(np.arange(0.05, 1, 0.1))


def test_ginis_variance_is_the_sum_of_each_policys_squared_influence():
    rows, base = BOOK[:40], 1 + BOOK.x[:40, 1]
    above = np.sign(np.subtract.outer(*[rows.tariff / base] * 2))

    def index(weights):
        loss, premium = weights * rows.loss, weights * base * rows.exposure
        return loss @ above @ premium / loss.sum() / premium.sum()

    influence = [(index(1 + step) - index(1 - step)) / 2e-5 for step in 1e-5 * np.eye(40)]
    pair = assessment.steps(rows, {"constant": base, "rival": rows.tariff})
    assert assessment.gini(pair)[1] == pytest.approx(np.linalg.norm(influence))
