"""Development, trend, maturity and thresholds, against slow oracles and known truths."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import gamma

from lossml_udfs.risk_tree.bins import NumberBins
from lossml_udfs.risk_tree.chaid import Problem, divide
from lossml_udfs.risk_tree.experience import Centre, Experience, claim_sums
from lossml_udfs.risk_tree.families import Lognormal
from lossml_udfs.risk_tree.growth import prune
from lossml_udfs.risk_tree.thresholds import coarse_bins, coarsened, sharpened
from lossml_udfs.risk_tree.tree import Node, Split
from lossml_udfs.ultimate import biases, development, maturity, trend

CENTRE = Centre(1000.0, 7.0)


def test_a_thin_segment_leans_on_the_book():
    moves = np.array([[[100.0, 100], [100, 0]], [[900, 90], [50, 0]]])
    claims = development.cumulated(np.array([[[75.0, 0], [9, 0]], [[5000, 0], [9, 0]]]))
    found = development.to_ultimate(development.cumulated(moves), claims, tail=1.1)
    thin = 0.5 * 2.0 + 0.5 * 1190 / 1000
    assert found == pytest.approx(1.1 * np.array([[1, thin], [1, 1.1]]))


def test_last_years_forecast_sees_only_last_years_triangle():
    moves = np.array([[[100.0, 50, 15, 999], [200, 100, 40, 0], [500, 200, 0, 0], [7, 0, 0, 0]]])
    paid = development.cumulated(moves)
    assert development.last_years_forecast(paid, 9 * paid) == pytest.approx((240, 30 + 250))
    known = [1, 1164 / 165, 1164 / 165 * 505 / 450, 1164 / 165 * 505 / 450 * 1150 / 800]
    assert development.to_ultimate(paid, paid)[0] == pytest.approx(known)


def test_a_loading_gives_the_ultimate_whatever_is_open():
    rng = np.random.default_rng(0)
    fixed, weight = rng.uniform(1, 100, (20, 9)), rng.uniform(0.9, 2, (20, 9))
    developing = rng.choice([0, 0.01, 50], fixed.shape)
    ultimate = (fixed + developing) * rng.uniform(0.7, 3, fixed.shape)
    found = development.loading(ultimate, fixed, developing, weight)
    assert found.weight * (fixed + found.factor * developing) == pytest.approx(ultimate)
    is_carried = (developing == 50) & (found.factor > 0.25) & (found.factor < 3)
    assert found.weight[is_carried] == pytest.approx(weight[is_carried])
    assert found.factor.min() == 0.25
    assert found.factor[developing == 0.01].max() < 100


def test_the_mix_index_is_the_poisson_models():
    rng = np.random.default_rng(1)
    origin = rng.integers(0, 3, 3000)
    levels = np.array([rng.random(3000) < 0.2 + 0.25 * origin, rng.integers(0, 2, 3000)], int)
    volume = rng.uniform(50, 100, 3000)
    actual = rng.poisson(volume * 1.1**origin * 2.0 ** levels[0] * 0.8 ** levels[1]).astype(float)
    x = np.column_stack([np.eye(3)[origin], *levels])
    slopes = minimize(lambda b: (volume @ np.exp(x @ b) - actual @ x @ b) / 1e5, np.zeros(5)).x
    mix = np.exp(x[:, 3:] @ slopes[3:])
    expected = [np.average(mix, weights=volume * (origin == own)) for own in range(3)]
    found = trend.mix_index(origin, levels, volume, actual, 3, 1.0)
    assert found == pytest.approx(expected / np.average(mix, weights=volume), rel=1e-3)


def test_a_trends_interval_covers_the_truth():
    rng, years = np.random.default_rng(2), np.arange(8.0)
    variance = np.linspace(0.0005, 0.004, 8)
    fits = [
        trend.fit_trend(years, 1.04**years * np.exp(rng.normal(0, np.sqrt(variance))), variance)
        for _ in range(1000)
    ]
    assert np.mean([fit.rate for fit in fits]) == pytest.approx(0.04, abs=0.001)
    assert 0.94 < np.mean([fit.low < 0.04 < fit.high for fit in fits]) < 0.98
    zigzag = trend.fit_trend(years, 1 + 0.3 * (years % 2), np.full(8, 1e-8))
    assert not zigzag.is_clear


def test_open_claims_pass_their_weight_to_slower_ones():
    rng = np.random.default_rng(3)
    settled, opened = rng.integers(40, 90, 6).astype(float), rng.integers(0, 50, 6).astype(float)
    means, weights = 100 * 1.5 ** np.arange(6), settled.copy()
    waiting = opened.copy()
    for time in range(5):
        later = weights[time + 1 :].sum() + waiting[time + 1 :].sum()
        weights[time + 1 :] *= 1 + waiting[time] / later
        waiting[time + 1 :] *= 1 + waiting[time] / later
    weights[5] += waiting[5]
    expected = (weights - settled) @ means / opened.sum()
    assert maturity.open_cost(settled, settled * means, opened) == pytest.approx(expected)


def test_the_unreported_share():
    reports = np.array([[60.0, 30, 10], [120, 60, 0], [60, 0, 0]])
    assert maturity.unreported_share(reports) == pytest.approx(60 / 400)


def experience(rng, exposure, frequency):
    """A row of sums for each exposure."""
    rows = []
    for years, count in zip(exposure, rng.poisson(exposure * frequency), strict=True):
        sums = claim_sums(np.zeros(count), np.ones(count), rng.lognormal(7, 0.5, count), CENTRE)
        rows.append([years, *sums.sum(axis=1)])
    return Experience(np.array(rows), CENTRE)


@pytest.mark.parametrize("last_young", [17, 24, 25, 26, 58])
def test_a_threshold_goes_to_the_best_value_within_a_coarse_bin(last_young):
    ages = np.arange(100)
    exposure = np.append(np.where(ages < 10, 0, 1000.0), 0)
    frequency = np.append(np.where(ages <= last_young, 0.4, 0.1), 0)
    problem = Problem(experience(np.random.default_rng(4), exposure, frequency), ordered=True)
    family, bands = Lognormal(problem.bins.total()), coarse_bins(problem, 8)
    assert np.ptp(coarsened(problem, bands).bins.exposure[:-1]) <= 1000
    (coarse,) = divide([coarsened(problem, bands)], family, 0.1)
    found = sharpened(problem, bands, coarse, family, 0.1)
    assert NumberBins(ages[:-1]).split(0, found.left, found.right, True).threshold == last_young
    sides = [problem.bins[side].total() for side in (found.left, found.right)]
    assert found.gain == pytest.approx(
        family.score(problem.bins.total()) - sum(map(family.score, sides))
    )


def test_a_split_of_noise_seldom_beats_chance_and_a_real_one_does():
    rng, kept = np.random.default_rng(5), {0.0: [], 2.33: []}
    for ratio in [1.0] * 300 + [1.5] * 20:
        rates = np.array([0.1, 0.1 * ratio])
        train, held_out = (experience(rng, np.full(2, years), rates) for years in (7000.0, 2000.0))
        for evidence, found in kept.items():
            root = Node(Split(0, 1.0, None, False), (Node(), Node()))
            prune(root, train, held_out, Lognormal(train.total()), evidence)
            found.append(bool(root.children))
    assert np.mean(kept[0.0][:300]) > 0.2
    assert np.mean(kept[2.33][:300]) < 0.03
    assert np.mean(kept[2.33][300:]) >= 0.9


@pytest.mark.parametrize(("shape", "mean_delay"), [(1, 0.33), (1, 1.0), (1.5, 0.7)])
@pytest.mark.parametrize("tilts", [(2, 0, 0, -1.5), (0, 0, 0, 1.5), (1, 1, 1, 1)])
def test_the_bias_from_the_timing_of_cover_is_near_the_chain_ladders_own(shape, mean_delay, tilts):
    days = (np.arange(365) + 0.5) / 365
    cover = 1 + np.outer(tilts, days - 0.5)
    paid_by = gamma(shape, scale=mean_delay / shape).cdf(np.arange(1, 5) - days[:, None])
    square = cover @ paid_by
    triangle = development.cumulated(np.diff(square, prepend=0)[None])
    latest = np.fliplr(square).diagonal()
    ultimate = latest * development.to_ultimate(triangle, triangle)[0]
    found = biases.timing_bias(latest, ultimate, cover @ days / 365)
    assert found[-1] == pytest.approx(ultimate[-1] / square[-1, -1] - 1, rel=0.3, abs=1e-9)


def test_a_year_with_no_cover_has_no_bias_and_causes_none():
    latest, ultimate = np.array([[0.0, 90, 50, 0], [0, 100, 100, 0]])
    assert not biases.timing_bias(latest, ultimate, np.array([np.nan, 0.5, 0.5, np.nan])).any()


def test_open_claims_at_the_mean_flatten_a_real_difference_and_no_other():
    rng, count = np.random.default_rng(0), 400_000
    level, is_open = rng.integers(0, 2, count), rng.random(count) < 0.2
    amount = rng.exponential(np.where(level, 1.5, 0.5))
    by_claim = np.where(is_open, np.nan, amount), np.where(is_open, 1, amount), 1.0 * is_open
    assert biases.flattening(level, *by_claim) == pytest.approx(1 - 1.4 / 0.6 / 3, abs=0.01)
    assert biases.flattening(rng.integers(0, 60, count), *by_claim) < 0.005
