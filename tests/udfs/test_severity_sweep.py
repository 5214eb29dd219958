"""A sweep's steps, from claims to a scenario's scores, against the same done claim by claim."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lossml_udfs.severity import kernel, knn, rvm, validation
from lossml_udfs.severity.cells import TRAIN_PART, Cells, Outliers, entries
from lossml_udfs.severity.lognormal import Lognormal
from lossml_udfs.severity.poisson import Poisson
from lossml_udfs.severity.scenarios import ALL_FOLDS, Regression, Scenario, Study, stretched
from oracles import mlape
from oracles.severity_books import claims_of, family_of, one_fit

POINTS = np.array([[0.0], [0.1], [5], [5.1], [4.9]])  # the last segment has no claims
SEGMENT, PART = np.arange(840) % 4, np.arange(840) // 4 % 6 - 1
CLAIMS = claims_of(0, 840, [500.0, 2000], [1e5, 3e5], mu=9 + 2 * (SEGMENT > 1))
CLAIMS = CLAIMS.assign(segment=SEGMENT, part=PART)
ONE_CURVE, KNN = Regression("one_curve", (1,)), Regression("knn", (1,), neighbors=70)
KEEP, REMOVE = Outliers(), Outliers("remove", 1e5)


def study_of(claims=CLAIMS, folds=1, family=None, treatments=(KEEP, REMOVE)):
    family = family or family_of(claims)
    table = pd.concat(entries([claims[:300], claims[300:]], family, treatments))
    cells = {
        treatment: Cells.of(table[table["treatment"] == number], family.width)
        for number, treatment in enumerate(treatments)
    }
    prior = np.full((len(POINTS), len(family.parameters)), np.nan)
    return Study(family, POINTS, cells, prior, 4, folds, 1.0, restarts=3, seed=0)


def estimates_of(study, regression, fold=0):
    return study.regress_block([regression], fold, np.ones(1), slice(None))[0]


@pytest.mark.parametrize(
    ("folds", "fold", "trained_on", "judged_on"),
    [
        (1, 0, [TRAIN_PART], [1, 2, 3, 4]),
        (2, 0, [1, 3], [2, 4]),
        (2, 1, [2, 4], [1, 3]),
        (2, ALL_FOLDS, [1, 2, 3, 4], []),
    ],
)
def test_a_fold_never_trains_on_the_claims_that_judge_it(folds, fold, trained_on, judged_on):
    study = study_of(folds=folds)
    expected = mlape.fit(CLAIMS[np.isin(PART, trained_on)])
    assert estimates_of(study, ONE_CURVE, fold).values == pytest.approx(
        np.tile(expected, (5, 1)), abs=1e-5
    )
    assert study.parts(fold)[1] == judged_on


def test_a_scenario_is_scored_on_validation_claims_with_their_outliers_left_in():
    study, regression = study_of(), replace(KNN, outliers=REMOVE)
    estimates = estimates_of(study, regression)
    (found,) = study.judge([Scenario(regression, 2)], 0, [estimates[:2], estimates[2:]])

    kept = REMOVE.apply(CLAIMS[PART == TRAIN_PART])
    weights = mlape.knn_weights(POINTS[kept["segment"]], POINTS[4], 70)
    assert estimates.values[4] == pytest.approx(mlape.fit(kept, weights), abs=1e-5)
    centres, counts = [], np.bincount(kept["segment"])
    for members in ([0, 1], [2, 3]):
        n, (mu, sigma) = counts[members], estimates.values[members].T
        mean = n @ mu / n.sum()
        centres.append([mean, np.sqrt(n @ (sigma**2 + (mu - mean) ** 2) / (n.sum() - 1))])
    mu, sigma = np.array(centres)[SEGMENT // 2].T
    nll = [mlape.nll(CLAIMS, mu, sigma, part == PART) for part in range(5)]
    miss = CLAIMS["amount"] - mlape.capped_mean(mu, sigma, CLAIMS["truncation"], CLAIMS["limit"])
    assert found.pop("batch_nll") == pytest.approx(nll[1:])
    assert found == pytest.approx(
        {
            "clusters_found": 2,
            "segments_fitted": 5,
            "segments_guarded": 0,
            "train_nll": nll[0],
            "mse": np.mean(miss[PART > 0].groupby(SEGMENT[PART > 0] // 2).mean() ** 2),
            "reversals": 0,
        },
        rel=1e-5,
    )


def test_regressions_that_share_their_work_each_get_their_own_estimates():
    study = study_of()
    training, universe = study.training(KEEP, 0, np.array([2.0]))
    assert training.segments.points.tolist() == (2 * POINTS[:4]).tolist()
    probes = universe[1:]
    alone = {
        "knn": lambda r: knn.regress(training, probes, [r.neighbors]),
        "kernel": lambda r: kernel.regress(training, probes, [(r.bandwidth, r.prior_claims)]),
        "rvm": lambda r: rvm.regress(training, probes, r.bandwidth, [r.prior_claims]),
    }
    for method, regress in alone.items():
        first = Regression(method, (1,), neighbors=20, bandwidth=30, prior_claims=2)
        wider = replace(first, neighbors=90, bandwidth=60, prior_claims=9)
        assert (first.shared_work == wider.shared_work) == (method != "rvm")
        pair = [first, replace(wider, bandwidth=30) if method == "rvm" else wider]
        assert pair[0].shared_work == pair[1].shared_work
        together = study.regress_block(pair, 0, np.array([2.0]), slice(1, None))
        for regression, found in zip(pair, together, strict=True):
            assert found.values == pytest.approx(regress(regression)[0].values)


def test_a_users_priors_and_simulated_posteriors_reach_their_segments():
    study, simulated = study_of(), np.arange(10.0).reshape(5, 2)
    study.prior[1] = 7, 0.5
    study = replace(study, simulated={(KEEP, 0): {3: simulated}})
    training, _ = study.training(KEEP, 0, np.ones(1))
    assert training.posterior(3).values.tolist() == simulated[:4].tolist()
    assert training.posterior(1e9).values[:2] == pytest.approx(
        np.array([training.curve, [7, 0.5]]), abs=1e-5
    )


def test_a_failure_costs_only_its_own_scenarios():
    study, good = study_of(), Regression("kernel", (1,), bandwidth=1, prior_claims=2)
    bad, fine = study.regress_block([replace(good, bandwidth=0), good], 0, np.ones(1), slice(None))
    assert bad.startswith("ZeroDivisionError: ")
    assert [*study.judge([Scenario(good)] * 2, 0, [fine, bad])] == [{"error": bad}] * 2
    none, one = study.judge([Scenario(good, 0), Scenario(good)], 0, [fine])
    assert (list(none), one["clusters_found"]) == (["error"], 1)
    hopeless = study_of(CLAIMS.assign(censored=True))
    assert estimates_of(hopeless, ONE_CURVE).startswith("even one curve")


def test_frequencies_are_swept_as_severities_are():
    rng = np.random.default_rng(0)
    rows = CLAIMS[["segment", "part"]].assign(exposure=rng.uniform(0.5, 2, 840))
    rows["count"] = rng.poisson(rows["exposure"] * np.where(SEGMENT > 1, 3, 0.5))
    study = study_of(rows, family=Poisson(1.0), treatments=[KEEP])
    regression = Regression("kernel", (1,), bandwidth=1e-6, prior_claims=1e-9)
    estimates = estimates_of(study, regression)
    own = rows[PART == TRAIN_PART].groupby("segment").sum()
    assert estimates.errors[:4, 0] == pytest.approx(np.sqrt(own["count"]) / own["exposure"])
    (found,) = study.judge([Scenario(regression, 2)], 0, [estimates])
    train, held_out = (
        rows[part].groupby(SEGMENT[part] // 2).sum() for part in (PART == 0, PART > 0)
    )
    miss = train["count"] / train["exposure"] - held_out["count"] / held_out["exposure"]
    assert found["mse"] == pytest.approx(np.mean(miss**2))


def test_a_frequency_is_well_determined_from_four_claims():
    family, sums = Poisson(0.1), np.array([[8.0, count, 0] for count in (0, 1, 3, 4)])
    assert family.well_determined(family.fit(sums)).tolist() == [False, False, False, True]
    assert family.fit(sums).values[1:, 0].tolist() == [0.125, 0.375, 0.5]
    assert family.claims(sums) == pytest.approx(0.8)


def test_a_severity_is_well_determined_from_four_claims():
    claims = claims_of(0, 5, [0.0], [np.inf])
    fits = [one_fit(claims[:count]) for count in (3, 5)]
    assert [family_of(claims).well_determined(fit).item() for fit in fits] == [False, True]


def test_a_saved_family_reloads_and_has_the_lognormals_mean():
    family = family_of(CLAIMS)
    assert Lognormal.from_dict(asdict(family)) == family
    assert family.mean(np.array([[2, 1.5]])) == pytest.approx(stats.lognorm.mean(1.5, 0, np.e**2))


def test_features_with_no_weight_are_left_out():
    points = np.array([[1.0, 2, 3], [4, 5, 6]])
    assert stretched(points, np.array([0.5, 0, 2])).tolist() == [[0.5, 6], [2, 12]]
    assert stretched(points, np.zeros(3)).tolist() == [[0], [0]]


def test_the_standard_error_of_a_total_is_its_scatter():
    batches = np.random.default_rng(0).normal(3, 2, (5000, 4))
    assert np.mean(validation.standard_error(batches) ** 2) == pytest.approx(4 * 2**2, rel=0.04)


def test_treatments_of_outliers_are_named():
    assert [str(KEEP), str(REMOVE)] == ["keep", "remove above 100,000"]
