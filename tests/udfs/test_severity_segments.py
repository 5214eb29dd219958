"""Learned weights, the Gaussian process, calibrated intervals, and other kernels and decays."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lossml_spark.core.findings import Findings
from lossml_spark.severity.notes import check_trend
from lossml_udfs.severity import gp, kernel, knn, trend
from lossml_udfs.severity.calibration import calibrated
from lossml_udfs.severity.cells import Cells, Outliers, entries
from lossml_udfs.severity.family import GUARDS, Estimates
from lossml_udfs.severity.poisson import Poisson
from lossml_udfs.severity.scenarios import EVERY_CLAIM, Regression, Study, regress
from lossml_udfs.severity.training import Segments
from lossml_udfs.severity.weights import learn_weights
from oracles import mlape
from oracles.severity_books import claims_of, family_of, summed

RNG = np.random.default_rng(0)
POINTS, SEGMENT = RNG.normal(size=(150, 4)), RNG.integers(0, 150, 6000)
MU = 10 + 0.4 * POINTS[:, 0] + 0.25 * np.tanh(2 * POINTS[:, 2])


def study_of(rows, family=None):
    rows = rows.assign(segment=SEGMENT[: len(rows)], part=np.arange(len(rows)) % 5)
    family = family or family_of(rows)
    cells = Cells.of(pd.concat(entries([rows], family, [Outliers()])), family.width)
    prior = np.full((150, len(family.parameters)), np.nan)
    study = Study(family, POINTS, {Outliers(): cells}, prior, 4, 1, 1.0, restarts=1, seed=0)
    return cells, *study.training(Outliers(), EVERY_CLAIM, np.ones(4))


CLAIMS = claims_of(0, 6000, mu=MU[SEGMENT])
CELLS, TRAINING, PROBES = study_of(CLAIMS)


def test_weights_go_to_the_features_that_matter_and_none_where_none_does():
    found = learn_weights(TRAINING.family, CELLS, TRAINING.curve, POINTS, np.arange(4))
    assert found == pytest.approx([1, 0, 0.25 * np.tanh(2 * POINTS[:, 2]).std() / 0.4, 0], abs=0.12)
    cells, training, _ = study_of(claims_of(0, 6000))
    assert learn_weights(training.family, cells, training.curve, POINTS, np.arange(4)) is None


def test_the_process_recovers_a_smooth_truth_within_its_errors():
    fits = [gp.regress(*study_of(claims_of(seed, 6000, mu=MU[SEGMENT]))[1:]) for seed in range(4)]
    found = Estimates.joined(fits)
    misses = found.values - np.tile(np.column_stack([MU, np.full(150, 1.3)]), (4, 1))
    assert np.abs(misses).mean(axis=0) == pytest.approx(0, abs=0.08)  # alone, mu misses by 0.18
    assert np.sqrt(np.mean((misses / found.errors)[:, 0] ** 2)) == pytest.approx(1, abs=0.15)


def test_the_process_finds_frequencies_and_the_scatter_that_features_miss():
    rng = np.random.default_rng(1)
    frequency = np.exp(0.5 * POINTS[:, 0] + rng.normal(0, 0.3, 150))
    rows = pd.DataFrame({"exposure": 2.0, "count": rng.poisson(2 * frequency[SEGMENT])})
    _, training, _ = study_of(rows, Poisson(1.0))
    process = gp.fit(replace(training, segments=Segments(POINTS[:, :1], training.segments.prior)))
    low, high = process.at(np.array([[-1.0], [1]])).values[:, 0]
    assert (np.log(high / low), np.sqrt(process.scatter[0])) == pytest.approx((1, 0.3), rel=0.25)


def test_calibrated_intervals_hold_the_truth_where_smoothing_is_biased():
    (raw,) = knn.regress(TRAINING, PROBES, [2500])
    found, belief = calibrated(TRAINING, POINTS, raw, 0.9), gp.regress(TRAINING, PROBES)
    before, after = (
        np.mean(np.abs(e.values[:, 0] - MU) < 1.645 * e.errors[:, 0]) for e in (raw, found)
    )
    assert before < 0.7 and after > 0.85
    ends = [found.values[:, 0] + z * found.errors[:, 0] for z in stats.norm.interval(0.9)]
    low, high = stats.norm.cdf(ends, belief.values[:, 0], belief.errors[:, 0])
    assert high - low == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("form", "weight"),
    [
        ("exponential", lambda d: np.exp(-d / 2**0.5)),
        ("cauchy", lambda d: 1 / (1 + d**2 / 2)),
        ("epanechnikov", lambda d: np.maximum(1 - d**2 / 2, 0)),
    ],
)
def test_other_kernels(form, weight):
    (found,) = regress(
        TRAINING, PROBES[:1], [Regression("kernel", (1,), bandwidth=2, prior_claims=3, form=form)]
    )
    weights = TRAINING.claims * weight(np.linalg.norm(POINTS - POINTS[0], axis=1))
    assert found.values[0] == pytest.approx(np.average(TRAINING.posterior(3).values, 0, weights))
    remote = Segments(POINTS[:1] + 50, PROBES.prior[:1])
    assert np.isfinite(kernel.regress(TRAINING, remote, [(5e-9, 3)], form)[0].values).all()


@pytest.mark.parametrize(
    ("form", "decay"),
    [
        ("normal_tail", stats.norm.sf),
        ("gaussian", stats.norm.pdf),
        ("exponential", stats.expon.sf),
        ("none", np.ones_like),
    ],
)
def test_other_decays(form, decay):
    (found,) = regress(
        TRAINING, PROBES[:1], [Regression("knn", (1,), neighbors=300, form=form, decay_scale=0.5)]
    )
    distance = np.linalg.norm(POINTS[SEGMENT] - POINTS[0], axis=1)
    share = mlape.knn_weights(POINTS[SEGMENT], POINTS[0], 300) / stats.norm.sf(distance)
    weights = (share * decay(distance / 0.5))[share > 0]
    assert found.values[0] == pytest.approx(mlape.fit(CLAIMS[share > 0], weights), abs=1e-4)


def test_one_curve_leans_on_a_prior_only_where_truncation_hides_its_body():
    pareto = pd.DataFrame(
        {"amount": 1000 * stats.pareto.ppf(np.linspace(0.0005, 0.9995, 1000), 1.2)}
    )
    for claims, guard in (
        (pareto.assign(censored=False, truncation=1000.0, limit=np.inf), "prior"),
        (CLAIMS, None),
    ):
        family = family_of(claims)
        found = family.steadied(summed(family, claims)[:, : family.fit_width]).checked()
        assert (GUARDS[found.guard[0]], found.values[0, 0] > 0) == (guard, True)
    assert found.values[0] == pytest.approx(mlape.fit(CLAIMS), abs=1e-5)


@pytest.mark.parametrize(("truncation", "is_loose"), [(0.0, False), (2e6, True)])
def test_a_trend_that_truncation_hides_is_a_warning(truncation, is_loose):
    years, findings = np.arange(4), Findings()
    books = [claims_of(year, 800, [truncation], [np.inf]) for year in years]
    family = family_of(books[0])
    sums = np.vstack([summed(family, claims) for claims in books])[:, : family.fit_width]
    rate, error = trend.likeliest_rate(family, years, sums), trend.rate_error(family, years, sums)
    figures = {"trend_to_year": 3, "trend_rate": rate, "trend_slope_of_averages": 0}
    check_trend(findings, figures | {"trend_error": error})
    assert (bool(findings.warnings), abs(rate) < 3 * error) == (is_loose, True)
    assert is_loose or error == pytest.approx(1.3 / np.sqrt(3200 * years.var()), rel=0.03)
