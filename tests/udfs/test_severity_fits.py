from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from lossml_udfs.severity import kernel, knn, rvm, sequential, trend
from lossml_udfs.severity.cells import Outliers
from lossml_udfs.severity.clustering import Clusterer
from lossml_udfs.severity.family import GUARDS, Estimates, FitError
from lossml_udfs.severity.lognormal import limited_mean
from lossml_udfs.severity.poisson import Poisson
from lossml_udfs.severity.space import Balancer, Scale, add_up, standardise
from lossml_udfs.severity.training import Segments, Training
from lossml_udfs.severity.validation import Outcome
from oracles import mlape
from oracles.severity_books import claims_of, family_of, one_fit, summed


def test_censored_fit_on_iso_liability(shared):
    given = pd.read_csv(shared / "data/iso_liability_censored.csv")
    claims = pd.DataFrame({"amount": given["Loss"], "censored": given["Censored"] == 1})
    fit = one_fit(claims.assign(truncation=0.0, limit=np.inf))
    assert fit.values[0] == pytest.approx([9.392285, 1.667006], abs=1e-4)


def test_truncated_fit_on_norwegian_fire(shared):
    claims = pd.DataFrame(
        {"amount": pd.read_csv(shared / "data/norwegian_fire_truncated.csv")["Loss"]}
    )
    fit = one_fit(claims.assign(censored=False, truncation=500.0, limit=np.inf))
    assert fit.values[0] == pytest.approx([3.631312, 1.970635], abs=1e-4)


def test_the_monographs_limit_factors_and_trend():
    lev = limited_mean(np.array([[10.825, 0.9665], [10.514, 1.3084]]), np.array([2e5, 1e6]))
    assert lev[:, 1] / lev[:, 0] == pytest.approx([1.1458, 1.3262], abs=1e-4)
    averages = [96705, 104889, 112921, 96328, 105101, 121540, 146965, 210064, 190551, 209027]
    assert trend.log_linear_slope(np.arange(2003, 2013), np.array(averages)) == pytest.approx(
        0.09474, abs=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("many_values", [False, True])
def test_fit_and_likelihood_match_the_oracle(seed, many_values):
    spread = {"truncations": np.geomspace(100, 2e4, 999), "limits": np.geomspace(3e4, 1e7, 999)}
    claims = claims_of(seed, 400, **spread if many_values else {})
    family, expected = family_of(claims), mlape.fit(claims)
    assert family.tails.exact != many_values
    assert family.fit_width <= 69
    assert one_fit(claims).values[0] == pytest.approx(expected, abs=1e-5)
    nll = summed(family, claims)[0, : family.fit_width] @ family.nll_terms(expected[None])[0]
    assert nll == pytest.approx(mlape.nll(claims, *expected), abs=1e-3)


def test_standard_errors_match_the_scatter_of_fits():
    fits = [one_fit(claims_of(seed, 500)) for seed in range(150)]
    scatter = np.std([fit.values[0] for fit in fits], axis=0)
    assert np.mean([fit.errors[0] for fit in fits], axis=0) == pytest.approx(scatter, rel=0.15)


@given(st.floats(1e-3, 1e4))
def test_a_fit_scales_with_the_currency(unit):
    claims = claims_of(0, 200)
    money = {name: claims[name] * unit for name in ("amount", "truncation", "limit")}
    expected = one_fit(claims).values[0] + [np.log(unit), 0]
    assert one_fit(claims.assign(**money)).values[0] == pytest.approx(expected, abs=1e-6)


def test_a_fit_with_no_maximum_is_never_a_number():
    same = claims_of(0, 20, [0.0], [np.inf]).assign(amount=1000.0)
    heavier_than_any_lognormal = same.assign(amount=[101.0] * 18 + [1e6, 1e9], truncation=100.0)
    for claims in (same, heavier_than_any_lognormal, same.assign(censored=True)):
        with pytest.raises(FitError):
            one_fit(claims).checked()


@pytest.mark.parametrize("limits", [(1e5, np.inf), np.geomspace(3e4, 1e7, 99)])
def test_expected_mean_is_conditional_on_truncation_and_capped(limits):
    claims, curve = claims_of(0, 60, limits=limits), stats.lognorm(1.2, scale=np.exp(10.2))
    expected = sum(
        t
        + integrate.quad(
            lambda y: curve.sf(np.exp(y)) * np.exp(y), np.log(t + 1e-9), min(np.log(u), 30)
        )[0]
        / curve.sf(t)
        for t, u in claims[["truncation", "limit"]].to_numpy()
    )
    family = family_of(claims)
    total = summed(family, claims)[0] @ family.expected_terms(np.array([[10.2, 1.2]]))[0]
    assert total == pytest.approx(expected, rel=1e-4)


def test_expected_mean_is_unbiased_when_only_censoring_is_known():
    claims = claims_of(0, 200_000).assign(limit=np.inf)
    family = family_of(claims)
    total = summed(family, claims)[0] @ family.expected_terms(np.array([[10.0, 1.3]]))[0]
    assert total == pytest.approx(claims["amount"].sum(), rel=0.02)


def test_outliers_are_removed_or_censored():
    claims = claims_of(0, 3).assign(amount=[1e4, 5e4, 9e4], censored=False)
    assert Outliers("remove", 5e4).apply(claims)["amount"].tolist() == [1e4, 5e4]
    censored = Outliers("censor", 5e4).apply(claims)
    assert censored[["amount", "censored"]].to_numpy().tolist() == [
        [1e4, False],
        [5e4, False],
        [5e4, True],
    ]


@pytest.mark.parametrize("n0", [2, 30])
def test_both_updates_are_the_closed_form_when_nothing_is_censored_or_truncated(n0):
    claims, prior = claims_of(1, 25, [0.0], [np.inf]), np.array([10.5, 1.1])
    family, expected = family_of(claims), mlape.normal_gamma(np.log(claims["amount"]), *prior, n0)
    sums = summed(family, claims)[:, : family.fit_width]
    assert family.posterior(sums, prior[None], n0).values[0] == pytest.approx(expected)
    updated = sequential.update(claims, prior, np.array([n0]), 0.01, np.random.default_rng(0))
    assert updated[0] == pytest.approx(expected)


def test_posterior_is_the_maximum_of_prior_times_likelihood():
    claims, (m0, s0), n0 = claims_of(2, 30), (10.5, 1.1), 5

    def penalty(mu, sigma):
        variance = stats.invgamma.logpdf(sigma**2, n0 / 2 + 1, scale=n0 * s0**2 / 2)
        jacobian = 5 * np.log(sigma)  # to mu / sigma and 1 / sigma²
        return -variance - stats.norm.logpdf(mu, m0, sigma / np.sqrt(n0)) - jacobian

    family = family_of(claims)
    found = family.posterior(
        summed(family, claims)[:, : family.fit_width], np.array([[m0, s0]]), n0
    )
    assert found.values[0] == pytest.approx(mlape.fit(claims, penalty=penalty), abs=1e-5)


def test_sequential_update_is_seeded_and_allows_for_truncation_and_limits():
    claims = claims_of(3, 1000, [8000.0], [1e5])

    def update(rows):
        return sequential.update(
            rows, np.array([10.1, 1.25]), np.array([10]), 0.01, np.random.default_rng(0)
        )

    assert update(claims)[0] == pytest.approx(mlape.fit(claims), abs=0.15)
    assert np.log(claims["amount"]).std() < 0.9
    assert (update(claims[::-1]) == update(claims)).all()


def study(points, sizes, floor=1.0):
    segment = np.repeat(np.arange(len(points)), sizes)
    claims = claims_of(0, len(segment), mu=10 + 0.3 * np.clip(points[segment, 0], -2, 2))
    family = family_of(claims)
    sums = add_up(segment, len(points), family.sums(claims).tocsr()).toarray()[
        :, : family.fit_width
    ]
    curve = one_fit(claims).values[0]
    segments = Segments(points, np.tile(curve, (len(points), 1)))
    return Training(family, segments, sums, curve, floor), claims, segment


def probes(training, points):
    return Segments(np.array(points, float), np.tile(training.curve, (len(points), 1)))


LATTICE = np.array([(x, y) for x in range(-4, 5) for y in range(-4, 5)]) * 0.3  # full of ties
SIZES = np.random.default_rng(0).integers(1, 25, len(LATTICE))


def test_knn_matches_the_oracle_with_ties_for_every_k():
    training, claims, segment = study(LATTICE, SIZES)
    points, neighbors = [(0, 0), (0.15, 0.15), (1.2, -1.2), (0.71, 0.2)], [60, 200, 10_000]
    for k, found in zip(
        neighbors, knn.regress(training, probes(training, points), neighbors), strict=True
    ):
        expected = [mlape.fit(claims, mlape.knn_weights(LATTICE[segment], p, k)) for p in points]
        assert not found.guard.any()
        assert found.values == pytest.approx(np.array(expected), abs=1e-5)


@pytest.mark.parametrize(("floor", "guard"), [(1, None), (50, "flattened")])
def test_knns_errors_are_those_of_kishs_effective_sample(floor, guard):
    training, claims, segment = study(LATTICE * 4, SIZES, floor)
    (found,) = knn.regress(training, probes(training, [(7, 7)]), [300])
    decay = mlape.knn_weights(4 * LATTICE[segment], (7, 7), 300)
    share = decay / (2 * stats.norm.sf(np.linalg.norm(4 * LATTICE[segment] - 7, axis=1)))
    powers = (1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1)
    flatter = (share ** (1 - power) * decay**power for power in powers)
    weights = next(w for w in flatter if w.sum() ** 2 / (w @ w) >= floor)
    weights *= weights.sum() / (weights @ weights)
    expected = mlape.fit(claims, weights)
    assert GUARDS[found.guard[0]] == guard
    assert found.values[0] == pytest.approx(expected, abs=1e-5)
    assert found.covariance[0] == pytest.approx(
        mlape.covariance(claims, expected, weights), rel=1e-3
    )


def test_knn_guards_remote_segments():
    points = np.vstack([LATTICE, [[60, 60]]])
    training, _, _ = study(points, [*SIZES, 1], floor=50)
    (found,) = knn.regress(training, probes(training, [(0, 0), (60, 60), (-500, -500)]), [400])
    assert [GUARDS[code] for code in found.guard] == [None, "flattened", "flattened"]
    assert np.abs(found.values - training.curve).max() < 1
    training, _, _ = study(points, [*SIZES, 1], floor=1)
    (found,) = knn.regress(training, probes(training, [(60, 60)]), [400])
    assert GUARDS[found.guard[0]] == "prior"
    assert np.abs(found.values - training.curve).max() < 1


def test_kernel_regression_is_nadaraya_watson_down_to_the_least_bandwidth():
    training, _, _ = study(LATTICE, SIZES)
    points, posterior = np.array([(0.01, 0.02), (40.0, 39.0)]), training.posterior(3).values
    wide, narrow = kernel.regress(training, probes(training, points), [(0.5, 3), (5e-9, 3)])
    squares = ((points[:, None] - LATTICE) ** 2).sum(axis=2)
    weights = SIZES * np.exp(-squares[0] / 0.5)
    assert wide.values[0] == pytest.approx(weights @ posterior / weights.sum())
    assert narrow.values == pytest.approx(posterior[squares.argmin(axis=1)])
    within = np.average(training.posterior(3).covariance, axis=0, weights=weights)
    between = np.cov(posterior.T, aweights=weights, ddof=0)
    assert wide.covariance[0] == pytest.approx(within + between)


@pytest.mark.parametrize("seed", range(4))
def test_fast_rvm_agrees_with_the_direct_updates(seed):
    rng = np.random.default_rng(seed)
    x, centres = np.linspace(-5, 5, 80), np.linspace(-5, 5, 9)
    basis = np.column_stack([np.exp(-((x[:, None] - centres) ** 2)), np.ones(80)])
    target = 2 * basis[:, 2] - basis[:, 6] + rng.normal(0, 0.1, 80)
    weights, _ = mlape.rvm(basis, target)
    machine = rvm.fit(basis.T @ basis, basis.T @ target, target @ target, 80, tolerance=1e-12)
    used = basis[:, machine.relevant]
    assert used @ machine.weights == pytest.approx(basis @ weights, abs=0.04)
    # The two may keep different small terms, as the likelihood has local maxima. On the same
    # terms they agree closely.
    weights, noise = mlape.rvm(used, target)
    assert machine.weights == pytest.approx(weights, abs=1e-4)
    assert machine.noise == pytest.approx(noise, rel=1e-4)
    # At the maximum, each weight's prior variance is its posterior mean square.
    alpha = 1 / (weights**2 + np.diag(machine.covariance))
    precision = np.diag(alpha) + used.T @ used / noise
    assert np.linalg.inv(machine.covariance) == pytest.approx(precision, rel=1e-3)


@pytest.mark.parametrize("bandwidth", [5e-9, 5, 500])
def test_rvm_regression_recovers_a_slope(bandwidth):
    training, _, _ = study(LATTICE, 20 * SIZES)
    (found,) = rvm.regress(training, training.segments, bandwidth, [2])
    assert (
        np.abs(found.values - np.column_stack([10 + 0.3 * LATTICE[:, 0], [1.3] * 81])).mean() < 0.1
    )


def test_rvms_errors_are_the_scatter_of_segments_about_its_curve():
    training, _, _ = study(LATTICE, np.full(81, 60))
    (found,) = rvm.regress(training, training.segments, 5, [2])
    misses = (training.posterior(2).values - found.values) / found.errors
    assert np.sqrt(np.mean(misses**2, axis=0)) == pytest.approx(0.97, abs=0.04)


def test_rvm_recovers_a_bump_of_its_own_kernel_between_the_segments():
    def truth(points):
        bump = np.exp(-((points - LATTICE[30]) ** 2).sum(axis=1) / 0.2)
        return np.column_stack([10 + bump, np.exp(0.3 - bump / 2)])

    training = replace(study(LATTICE, SIZES)[0], simulated={2: truth(LATTICE)})
    (found,) = rvm.regress(training, probes(training, LATTICE + 0.15), 0.2, [2])
    assert found.values == pytest.approx(truth(LATTICE + 0.15), abs=1e-4)


def test_knn_is_the_same_in_pieces_and_where_the_nearest_segments_are_thin(monkeypatch):
    points = np.column_stack([np.arange(200) / 100, np.zeros(200)])
    training, claims, segment = study(points, [1] * 199 + [3000])
    monkeypatch.setattr(knn, "_PROBES_AT_ONCE", 2)
    at = [(0, 0), (0.5, 0.1), (-1, 0)]
    (found,) = knn.regress(training, probes(training, at), [150])
    thin = segment < 199
    for point, values in zip(at, found.values, strict=True):
        weights = mlape.knn_weights(points[segment], point, 150)
        assert values == pytest.approx(mlape.fit(claims[thin], weights[thin]), abs=1e-5)


def test_centres_are_the_monographs_pooled_moments():
    rng = np.random.default_rng(0)
    planted = rng.integers(0, 3, 90)
    values = np.array([[9, 1], [10, 1.5], [12, 1]])[planted] + rng.normal(0, 0.05, (90, 2))
    claims = rng.integers(0, 30, 90).astype(float)
    estimates = Estimates.of(values, np.tile(np.eye(2), (90, 1, 1)))
    clusterer = Clusterer(family_of(claims_of(0, 9)), estimates, "euclidean")
    centres = clusterer.centres(claims, 3, restarts=5, seed=0)
    assert (clusterer.nearest(centres) == planted).all()
    for cluster, centre in enumerate(centres):
        n, (mu, sigma) = claims[planted == cluster], values[planted == cluster].T
        mean = n @ mu / n.sum()
        assert centre == pytest.approx(
            [mean, np.sqrt(n @ (sigma**2 + (mu - mean) ** 2) / (n.sum() - 1))]
        )


def test_mahalanobis_distance_uses_each_segments_own_covariance():
    family, centres = family_of(claims_of(0, 9)), np.array([[10.0, 1.3], [11.0, 1.0]])
    estimates = Estimates.of(np.array([[10.0, 1.0]]), np.diag([1.0, 1e-4])[None])
    nearest = [
        Clusterer(family, estimates, d).nearest(centres)[0] for d in ("euclidean", "mahalanobis")
    ]
    assert nearest == [0, 1]


def test_more_clusters_than_distinct_curves_gives_only_those():
    estimates = Estimates.of(np.array([[9.0, 1], [10, 1]] * 5), np.tile(np.eye(2), (10, 1, 1)))
    clusterer = Clusterer(family_of(claims_of(0, 9)), estimates, "euclidean")
    assert clusterer.centres(np.full(10, 50.0), 8, 5, 0)[:, 0] == pytest.approx([9, 10])


def test_mse_and_reversals():
    volume, actual, expected = np.array([[2, 1, 0, 1], [20, 30, 0, 25], [24, 20, 0, 40]], float)
    outcome = Outcome(volume, actual, expected, nll=volume)
    assert (outcome.mse, outcome.reversals) == (pytest.approx((4 + 100 + 225) / 3), 1)


@pytest.mark.parametrize("count", [40, 2000])
def test_rebalanced_weights_keep_the_mean_distance(count):
    from scipy.spatial.distance import pdist

    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(5, 9, count), "b": rng.choice([*"xyz"], count), "c": 1.0})
    scales = [Scale.of(column) for _, column in table.items()]
    points = standardise(table, scales)
    assert [points[:, 0].var(ddof=1), points[:, 1:4].var(axis=0, ddof=1).sum()] == pytest.approx(
        [1, 1]
    )
    stretch = Balancer(points, scales).stretch([3, 1, 0])
    assert stretch[0] / stretch[1] == pytest.approx(3)
    assert pdist(points * stretch).mean() == pytest.approx(pdist(points).mean(), rel=0.0025)


def test_poisson_fit_posterior_and_likelihood():
    rows, family = pd.DataFrame({"exposure": [0.5, 2, 1.5], "count": [0.0, 3, 1]}), Poisson(0.5)
    sums = summed(family, rows)
    assert family.fit(sums).values.item() == pytest.approx(1.0)
    assert family.posterior(sums, np.array([[0.5]]), 3).values.item() == pytest.approx(
        (4 + 3) / (4 + 6)
    )
    expected = -stats.poisson.logpmf(rows["count"], 0.8 * rows["exposure"]).sum()
    assert sums[0] @ family.nll_terms(np.array([[0.8]]))[0] == pytest.approx(expected)


def test_trend_by_likelihood_is_right_where_the_slope_of_averages_is_not():
    years = np.arange(10)
    books = [claims_of(year, 5000, [1e4], [2e5], mu=10 + year * np.log(1.1)) for year in years]
    family = family_of(pd.concat(books))
    sums = np.vstack([summed(family, claims) for claims in books])[:, : family.fit_width]
    assert trend.likeliest_rate(family, years, sums) == pytest.approx(0.1, abs=0.01)
    assert trend.log_linear_slope(years, sums[:, 1] / sums[:, 0]) < 0.06
