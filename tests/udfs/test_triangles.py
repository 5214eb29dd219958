from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from lossml_udfs.triangles import model, penalised, reserve, sampler
from lossml_udfs.triangles.distributions import DISTRIBUTIONS
from lossml_udfs.triangles.mack import chain_ladder
from lossml_udfs.triangles.triangle import HopelessError, Triangle

METHOD = reserve.Method(True, "laplace", False, False, False, reduce=True, draws=1600, seed=0)
NAN = np.nan
# Taylor and Ashe's increments, the example of Mack (1993).
TAYLOR_ASHE = """
357848 766940 610542 482940 527326 574398 146342 139950 227229 67948
352118 884021 933894 1183289 445745 320996 527804 266172 425046
290507 1001799 926219 1016654 750816 146923 495992 280405
310608 1108250 776189 1562400 272482 352053 206286
443160 693190 991983 769488 504851 470639
396132 937085 847498 805037 705960
440832 847631 1131398 1063269
359480 1061648 1443370
376686 986608
344014
"""


def test_mack_matches_the_published_figures():
    rows = pd.DataFrame([line.split() for line in TAYLOR_ASHE.strip().splitlines()])
    ladder = chain_ladder(Triangle(rows.astype(float).to_numpy(), False))
    assert ladder.reserve[[1, 9, 10]] == pytest.approx([94_634, 4_625_811, 18_680_856], abs=1)
    assert ladder.error[[1, 9, 10]] == pytest.approx([75_535, 1_363_155, 2_447_095], abs=1)


def test_a_gap_is_not_an_increment_and_zero_is_not_missing():
    triangle = Triangle(np.array([[5, NAN, 9, 9], [4, 6, NAN, NAN]]), True)
    np.testing.assert_array_equal(triangle.increments, [[5, NAN, NAN, 0], [4, 2, NAN, NAN]])
    assert triangle.future.tolist() == [[False] * 4, [False, False, True, True]]


def test_as_of_hides_later_diagonals_and_knows_their_total():
    whole = Triangle(np.cumsum(np.arange(1.0, 10).reshape(3, 3), axis=1), True, first_origin=2020)
    seen = whole.as_of(2022)
    cells, actual = whole.outcome(seen)
    assert (cells == seen.future).all()
    assert actual == 6 + 8 + 9
    assert whole.as_of(2021).values.shape == (2, 2)


def test_a_square_padded_with_zeros_is_not_taken_for_a_reserve_of_nothing():
    with pytest.raises(HopelessError, match="zeros count as payments"):
        Triangle(np.array([[5.0, 3, 1], [6, 2, 0], [7, 0, 0]]), False).check()


@pytest.mark.parametrize("name", ["gamma", "normal_k", "gig", "weibull_k"])
def test_density_and_draws_have_the_mean_and_variance_asked_for(name):
    jnp, family = sampler.start_jax().numpy, DISTRIBUTIONS[name]
    y = np.linspace(1e-9 if family.positive else -20, 40, 60_001)
    density = np.exp(family.log_density(jnp.asarray(y), jnp.asarray(3.0), 2.0, 0.4))
    moments = [integrate.simpson(density * y**power, x=y) for power in range(3)]
    assert moments == pytest.approx([1, 3, 11], rel=1e-4)
    draws = family.draw(np.random.default_rng(0), np.full(200_000, 3.0), np.full(1, 2.0), 0.4)
    assert (draws.mean(), draws.var()) == pytest.approx((3, 2), rel=0.02)
    assert np.mean(draws < 2) == pytest.approx(
        integrate.simpson(density[y < 2], x=y[y < 2]), abs=0.005
    )


def test_slope_changes_are_venters_dummies():
    assert model.slope_changes(np.arange(4), 3).tolist() == [
        [0, 0, 0],
        [1, 0, 0],
        [2, 1, 0],
        [3, 2, 1],
    ]


def test_crps_and_percentile_of_a_normal():
    outcomes = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    found = reserve.score(outcomes, 0.7)
    assert (found["crps"], found["percentile"]) == pytest.approx(
        (exact, stats.norm.cdf(0.7)), abs=1e-3
    )


def simulated(seed):
    """A 9 by 10 square, the Swiss triangle's shape, from the gamma model."""
    rng = np.random.default_rng(seed)
    rows = model.slope_changes(np.arange(9), 8) @ rng.laplace(0, 0.04, 8)
    columns = model.slope_changes(np.arange(10), 9) @ (rng.laplace(0, 0.04, 9) - 0.3 * np.eye(9)[0])
    return Triangle(rng.gamma(1000 * np.exp(rows[:, None] + columns) / 5, 5), False), np.exp(
        columns
    )


def test_simulation_recovers_the_factors_with_honest_intervals():
    covered, percentiles = [], []
    for seed in range(16):
        whole, truth = simulated(seed)
        fitted = reserve.fit(whole, 9, "gamma", replace(METHOD, reduce=False))
        factors = fitted.tables["factors"].query("kind == 'lag'")
        assert fitted.figures["converged"]
        covered += [*((factors["low"] <= truth) & (truth <= factors["high"]))[1:]]
        percentiles.append(fitted.tables["backtest"]["percentile"].item())
    assert 0.8 < np.mean(covered) < 0.98
    assert stats.kstest(percentiles, "uniform").pvalue > 0.05


def test_the_swiss_gamma_fit_and_its_scaling_with_the_currency(shared):
    paid = pd.read_csv(shared / "data/swiss_motor_triangle.csv").pivot(
        index="origin", columns="lag", values="paid"
    )
    francs, cents = (
        reserve.fit(Triangle(paid.to_numpy() * unit, False), None, "gamma", METHOD)
        for unit in (1, 100)
    )
    assert -francs.figures["elpd_loo"] <= 105
    assert francs.figures["slope_changes"] < 17
    reserves, calendar = francs.tables["reserves"], francs.tables["calendar"]
    assert reserves["mean"].iloc[-1] == pytest.approx(16.4, abs=1)
    assert reserves["mean"][:-1].sum() == pytest.approx(calendar["mean"].sum())
    for name in ("mean", "sd", "p95"):
        assert cents.tables["reserves"][name].iloc[-1] == pytest.approx(
            100 * reserves[name].iloc[-1], rel=0.05
        )
    assert cents.figures["elpd_loo"] == pytest.approx(
        francs.figures["elpd_loo"] - 62 * np.log(100), abs=1.5
    )


def test_the_mode_with_no_shrinkage_is_the_weighted_chain_ladder():
    triangle = simulated(0)[0].as_of(9)
    shape, (cells, unit) = METHOD.shape(triangle, "gamma"), model.cells_of(triangle)
    mean = unit * model.moments(np, shape, cells, penalised.mode(shape, cells, 1e3))[0]
    # With variance in proportion to the mean, the two agree but for the gamma's skewness.
    assert mean[triangle.future.ravel()].sum() == pytest.approx(
        chain_ladder(triangle).reserve[-1], rel=0.01
    )
    chosen = reserve.fit(triangle, None, "gamma", replace(METHOD, bayesian=False))
    assert 0.01 < chosen.figures["shrinkage_scale"] < 1
    assert chosen.tables["reserves"]["sd"].isna().all()


def test_a_distribution_that_cannot_take_a_cell_says_so():
    whole = simulated(0)[0]
    whole.values[0, 5] = 0
    assert (
        "zero or negative increments, and it has 1"
        in reserve.fit(whole, 9, "gamma", METHOD).figures["cause"]
    )
