import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

from lossml_udfs.claims import booster, kernels
from lossml_udfs.claims.booster import Ensemble, Rules
from lossml_udfs.claims.data import Data
from lossml_udfs.claims.histories import BATCHES, Encoding, Histories, Standing, Sums
from lossml_udfs.claims.valuation import EVERY_BATCH, Chain
from oracles import varying_coefficients as plain


def data_of(x, y, bins):
    order = np.lexsort(bins.T[::-1])
    return Data.of_rows(sparse.csr_array(x[order]), y[order], bins[order].astype(np.uint8)), order


@pytest.mark.parametrize(
    "changes",
    [{}, {"line_search": "global"}, {"mini_updates": False}, {"max_depth": 1, "min_leaf": 150}],
)
def test_the_booster_matches_one_of_scikit_learn_trees(changes):
    rng, rules = np.random.default_rng(0), Rules(**{"max_depth": 3, "min_leaf": 10} | changes)
    bins = rng.integers(0, [6, 40], (600, 2))
    x = np.column_stack([np.ones(600), rng.normal(size=600), rng.random(600) < 0.4, np.zeros(600)])
    y = x[:, 1] * bins[:, 0] + x[:, 2] * np.sin(bins[:, 1] / 9) + rng.normal(size=600)
    data, order = data_of(x, y, bins)
    expected = plain.fitted_values(x, y, bins, rules, 12)[order]
    assert booster.fit(data, rules, 12).predict(data) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("loss", ["absolute", "huber"])
@pytest.mark.parametrize("line_search", ["leaf", "global"])
def test_the_robust_boosters_match_one_of_scikit_learn_trees(loss, line_search):
    rng = np.random.default_rng(0)
    bins, x = rng.integers(0, 8, (300, 1)), rng.normal(size=(300, 2))
    y = x[:, 1] * bins[:, 0] + x[:, 0] * (bins[:, 0] > 4) + rng.standard_t(2, 300)
    rules = Rules(loss, max_depth=2, min_leaf=10, line_search=line_search)
    data, order = data_of(x, y, bins)
    expected = plain.robust_fitted_values(x, y, bins, rules, 4)[order]
    assert booster.fit(data, rules, 4).predict(data) == pytest.approx(expected, abs=1e-4)


def example(seed, varying=True):
    """The slides' opening example, with time in 64 bins."""
    rng, time = np.random.default_rng(seed), np.linspace(0.001, 1, 1000)
    truth = (
        np.column_stack([time**2, np.log(time), 2**time])
        if varying
        else np.tile([0.3, -1, 1.4], (1000, 1))
    )
    x = np.column_stack([np.ones(1000), rng.normal(size=1000), rng.chisquare(4, 1000)])
    y = (x * truth).sum(axis=1) + rng.standard_t(10, 1000)
    return data_of(x, y, (np.arange(1000) * 64 // 1000)[:, None])[0], truth


def error(model, data):
    return np.mean((model.predict(data) - data.y) ** 2)


@pytest.mark.parametrize("loss", ["squared", "absolute", "huber"])
def test_varying_coefficients_are_recovered(loss):
    (data, truth), held_out, test, rules = (
        example(0),
        example(1)[0],
        example(2)[0],
        Rules(loss, max_depth=2),
    )
    model = booster.fit(data, rules, booster.best_stages(data, held_out, rules))
    found = model.coefficients(data.bins)[data.cell]
    assert np.abs(found - truth).mean(axis=0).max() < 0.3
    assert (
        np.corrcoef(found[:, 1], truth[:, 1])[0, 1]
        > 0.9
        < np.corrcoef(found[:, 2], truth[:, 2])[0, 1]
    )
    assert error(model, test) < 0.4 * error(booster.fit(data, rules, 0), test)


def test_constant_coefficients_do_no_worse_than_the_linear_model():
    boosted = linear = 0.0
    for seed in range(0, 30, 3):
        data, held_out, test = (example(seed + part, varying=False)[0] for part in range(3))
        boosted += error(
            booster.fit(data, Rules(), booster.best_stages(data, held_out, Rules())), test
        )
        linear += error(booster.fit(data, Rules(), 0), test)
    assert boosted <= linear


def test_robust_line_searches_find_the_minimum():
    residual, direction = np.random.default_rng(0).standard_t(2, (2, 51))
    for code, name in ((kernels.ABSOLUTE, "absolute"), (kernels.HUBER, "huber")):
        found = optimize.minimize_scalar(
            lambda step, name=name: booster._loss(residual - step * direction, name, 0.8)
        )
        assert kernels.robust_step(residual, direction, code, 0.8) == pytest.approx(
            found.x, abs=1e-4
        )


def histories(rows=slice(None)):
    rng, size = np.random.default_rng(0), 900
    age, delay = rng.integers(1, 4, size), rng.integers(0, 2, size)
    paid = (
        rng.normal(100, 200, (size, 4))
        * (rng.random((size, 4)) < 0.6)
        * (np.arange(4) <= age[:, None])
    )
    table = {
        "f0": rng.choice([*"abc"], size),
        "f1": rng.random(size),
        "paid": list(paid),
        "age": age,
        "delay": delay,
    }
    table = pd.DataFrame(table).assign(batch=rng.integers(0, BATCHES, size))
    return Histories.of(
        table[rows], [Encoding("line", [*"abc"], []), Encoding("size", None, [0.5])]
    )


def test_sums_gathered_in_parts_give_the_same_booster_as_the_claims():
    claims, copies = histories(), np.arange(BATCHES) % 3
    sums = Sums.total(
        Sums.of(histories(part), [0, 1], [1, 2, 3]) for part in (slice(300), slice(300, None))
    )
    for age in (1, 3):
        rows, summed = (
            booster.fit(c.data(age, [0, 1], copies), Rules(min_leaf=20), 15) for c in (claims, sums)
        )
        cells = claims.data(age, [0, 1], copies).bins
        assert summed.coefficients(cells) == pytest.approx(rows.coefficients(cells), abs=1e-6)
    assert sums.standing([0, 1]).x == pytest.approx(claims.standing([0, 1]).x)


def test_terms_add_up_to_predicting_one_age_after_another():
    claims = histories()
    models = [booster.fit(claims.data(age, [0], EVERY_BATCH), Rules(), 5) for age in (1, 2, 3)]
    x, expected = claims.x.toarray(), np.zeros(900)
    chain = Chain([Ensemble.from_dict(model.to_dict()) for model in models])
    terms = chain.terms(Standing(x.copy(), claims.age, claims.bins[:, :1]))
    for age, model in enumerate(models, 1):
        column, ahead = claims.fixed + age, claims.age < age
        x[ahead, column] = (x[:, :column] * model.coefficients(claims.bins[:, :1])).sum(axis=1)[
            ahead
        ]
        expected += x[:, column] * ahead
    assert terms.sum(axis=1) == pytest.approx(expected)
    assert not terms[claims.age == 3].any()


def test_few_cells_are_condensed_and_still_match():
    rng, rules = np.random.default_rng(1), Rules(min_leaf=1)
    bins, x = rng.integers(0, 4, (500, 1)), np.column_stack([np.ones(500), rng.normal(size=500)])
    y = x[:, 1] * bins[:, 0] + rng.normal(size=500)
    data, order = data_of(x, y, bins)
    assert len(data.condensed().y) == 4 * 3
    expected = plain.fitted_values(x, y, bins, rules, 20)[order]
    assert booster.fit(data, rules, 20).predict(data) == pytest.approx(expected, abs=1e-8)
