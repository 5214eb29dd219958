"""Which claims each age learns from, and the reserves and scores that follow."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

from lossml_udfs.claims import booster, study
from lossml_udfs.claims.booster import Rules
from lossml_udfs.claims.data import distinct_cells
from lossml_udfs.claims.histories import BATCHES, Encoding, Histories, Sums
from lossml_udfs.claims.valuation import EVERY_BATCH, Valuation, stages_for

LINE, SIZE = Encoding("line", [*"abc"], []), Encoding("size", None, [1.0, 2.5])
QUICK = Rules(learning_rate=0.5, min_leaf=5, stages=60)


def simulated(noise=0.0, size=900):
    """Each year line b pays 80% of the year before, and the others 30%.

    A claim reported late pays nothing before its report, and then starts as any other.
    """
    rng = np.random.default_rng(0)
    line = rng.choice([*"abc"], size, p=[0.5, 0.2, 0.3])
    age = rng.integers(0, 3, size)
    delay = np.minimum(rng.choice(3, size, p=[0.6, 0.2, 0.2]), age)
    since = np.arange(3) - delay[:, None]
    paid = rng.gamma(2, 50, (size, 1)) * np.where(line == "b", 0.8, 0.3)[:, None] ** since
    paid = (paid + rng.normal(0, noise, paid.shape)) * (since >= 0)
    seen = np.arange(3) <= age[:, None]
    table = {"f0": line, "paid": list(paid * seen), "age": age, "delay": delay}
    return pd.DataFrame(table).assign(batch=np.arange(size) % BATCHES), paid


def as_sums(claims):
    return Sums.of(claims, [0], [1, 2])


def test_an_age_learns_from_claims_that_reached_it_and_were_reported_before_it():
    age, delay = np.array([(age, delay) for age in range(4) for delay in range(age + 1)]).T
    paid = np.arange(40.0).reshape(10, 4)
    table = pd.DataFrame({"f0": "b", "paid": list(paid), "age": age, "delay": delay, "batch": 0})
    x, y, claims = Histories.of(table, [LINE]).regression(2, EVERY_BATCH)
    assert [(age[i], delay[i]) for i in claims] == [(2, 0), (2, 1), (3, 0), (3, 1)]
    assert x.toarray().tolist() == [[1, 1, 0, *paid[i, :2]] for i in claims]
    assert y.tolist() == paid[claims, 2].tolist()
    _, y, _ = Histories.of(table, [LINE], whole_future=True).regression(2, EVERY_BATCH)
    assert y.tolist() == paid[:, 2:].sum(axis=1).tolist()


@pytest.mark.parametrize("form", [lambda claims: claims, as_sums], ids=["rows", "sums"])
def test_the_reserve_is_what_the_reported_claims_go_on_to_pay(form):
    table, paid = simulated()
    claims, valuation = form(Histories.of(table, [LINE])), Valuation([0], QUICK)
    stages = [valuation.fit(age, claims)[0] for age in (1, 2)]
    truth = [paid[table["age"] == age, age + 1 :].sum() for age in range(3)]
    assert valuation.totals((0, stages), claims) == pytest.approx(truth, rel=0.01)
    assert valuation.common_cells(2, claims).tolist() == [[0], [2]]


def test_only_samples_after_the_first_are_resampled():
    table, _ = simulated(noise=20)
    claims, valuation = Histories.of(table, [LINE]), Valuation([0], QUICK)
    x, y, _ = claims.regression(1, EVERY_BATCH)
    young = claims.x[claims.age == 0][:, :4].sum(axis=0)
    first, *others = (valuation.totals((sample, [0]), claims)[0] for sample in range(41))
    assert first == pytest.approx(young @ np.linalg.lstsq(x.toarray(), y)[0])
    residual = y - x @ np.linalg.lstsq(x.toarray(), y)[0]
    influence = x @ np.linalg.solve((x.T @ x).toarray(), young) * residual
    assert np.std(others) == pytest.approx(np.linalg.norm(influence), rel=0.35)


@pytest.mark.parametrize("loss", ["squared", "absolute", "huber"])
def test_boosting_stops_where_every_fifth_batch_in_use_stops_gaining(loss):
    claims = Histories.of(simulated(noise=10)[0], [LINE])
    rules = Rules(loss, learning_rate=0.3, min_leaf=5, patience=3)
    copies = np.arange(BATCHES) % 3
    held_out = copies * np.isin(range(BATCHES), np.flatnonzero(copies)[4::5])
    training, test = (claims.data(1, [0], part) for part in (copies - held_out, held_out))
    delta = np.quantile(np.abs(training.y - booster.fit(training, rules, 0).predict(training)), 0.9)

    def score(stages):
        miss = np.abs(test.y - booster.fit(training, rules, stages).predict(test))
        huber = miss**2 - np.maximum(miss - delta, 0) ** 2
        return {"squared": miss**2, "absolute": miss, "huber": huber}[loss].sum()

    best = 0
    while better := [n for n in range(best + 1, best + 4) if score(n) < 0.999 * score(best)]:
        best = better[0]
    assert stages_for(claims, 1, [0], copies, rules) == best > 3
    assert stages_for(claims, 1, [0], copies, replace(rules, patience=0, stages=7)) == 7


def test_a_trial_is_scored_on_its_own_fold_and_trained_on_the_others():
    table, paid = simulated(noise=5)
    table = table.assign(paid=list(paid))
    claims, is_test = Histories.of(table, [LINE], True), table["batch"].to_numpy() % 5 == 2
    x, y = claims.x.toarray()[:, :4], paid[:, 1:].sum(axis=1)
    tree = DecisionTreeRegressor(max_depth=5, random_state=0).fit(x[~is_test], y[~is_test])
    expected = {"linear": x @ np.linalg.lstsq(x[~is_test], y[~is_test])[0], "tree": tree.predict(x)}
    found = {
        model: study.run(study.Trial(model, [0], 1, 2), claims, QUICK)
        for model in (study.BOOSTER, *study.BASELINES)
    }
    for model, predicted in expected.items():
        miss = (predicted - y)[is_test]
        assert 0 < found[model].pop("seconds") < 60
        assert found[model] == pytest.approx(
            {
                "claims": 180,
                "mse": miss @ miss,
                "mae": np.abs(miss).sum(),
                "mean_actual": y[is_test].sum(),
                "mean_predicted": predicted[is_test].sum(),
                "stages": 0,
            }
        )
    assert found[study.BOOSTER]["mse"] < 0.9 * found["linear"]["mse"]
    stages = stages_for(claims, 1, [0], 1 * (np.arange(BATCHES) % 5 != 2), QUICK)
    assert 5 * found[study.BOOSTER]["stages"] == pytest.approx(stages)
    assert found["huber"]["mae"] < found["linear"]["mae"]


def test_features_are_coded_and_named():
    assert (LINE.terms, SIZE.terms) == (["line = b", "line = c"], ["size"])
    assert LINE.columns(pd.Series([*"acz"])).toarray().tolist() == [[0, 0], [0, 1], [0, 0]]
    assert LINE.label(1) == "b"
    labels = [SIZE.label(number) for number in SIZE.bins(pd.Series([1, 2.5, 3]))]
    assert labels == ["<= 1", "> 1 and <= 2.5", "> 2.5"]
    assert Encoding("size", None, []).label(0) == "any"


@pytest.mark.parametrize("modifiers", [1, 4, 5, 9, 13])
def test_cells_are_the_distinct_rows_however_many_modifiers(modifiers):
    bins = np.random.default_rng(0).choice(np.array([0, 1, 128, 255], np.uint8), (400, modifiers))
    cells, cell = distinct_cells(bins)
    assert cells.tolist() == np.unique(bins, axis=0).tolist()
    assert (cells[cell] == bins).all()
