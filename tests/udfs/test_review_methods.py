"""The review's numerics against hand figures, simulation and their own invariances."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from lossml_udfs.review import cash_flows as flows
from lossml_udfs.review.bootstrap import bootstrap_reserves
from lossml_udfs.review.expected import prior_ratios
from lossml_udfs.review.gaps import filled_increments, realigned
from lossml_udfs.review.hindsight import backtest, movement
from lossml_udfs.review.links import Averaging, average_links, latest, standardised_residuals
from lossml_udfs.review.mack import prediction_error
from lossml_udfs.review.pattern import PatternChoices, chain_ladder, completed, fit_pattern
from lossml_udfs.review.stack import PAID, REPORTED, Stack
from lossml_udfs.review.tails import given_tail, tail_variances
from lossml_udfs.review.ultimates import SELECTED, Choices, Method, review
from lossml_udfs.triangles import reserve
from lossml_udfs.triangles.triangle import Triangle

NAN = np.nan
SMALL = np.array([[100, 150, 165], [200, 330, NAN], [150, NAN, NAN]])
PAID_BY = np.array([0.35, 0.66, 0.83, 0.92, 0.97, 1.0])
LADDER = Method(PAID, "chain_ladder")
SEEDS = range(5)


def squares(seed, count=1, noise=0.08):
    """Whole paid and reported squares, and their premium."""
    rng = np.random.default_rng(seed)
    premium = rng.uniform(8000, 16000, (count, 6))
    increments = 0.7 * premium[..., None] * np.diff(PAID_BY, prepend=0)
    paid = (increments * rng.normal(1, noise, increments.shape)).cumsum(axis=-1)
    case = (paid[..., -1:] - paid) * rng.normal(0.8, noise, paid.shape)
    return Stack({PAID: paid, REPORTED: paid + case}, premium)


def test_zero_is_an_amount_and_a_hole_is_not():
    paid = np.array([[0, 50, 60], [100, 150, NAN], [NAN, 80, 100], [10, NAN, NAN]])
    assert average_links(paid).factors == pytest.approx([200 / 100, 160 / 130])
    assert average_links(paid, Averaging(simple=True)).factors[0] == 1.5
    assert average_links(paid, Averaging(skip_zeros=True)).factors[0] == 1.5


def test_a_step_with_no_factor_and_a_tail_that_cannot_be_fitted_are_marked():
    pattern = fit_pattern(np.array([[0, 5, 6.0], [0, 4, NAN]]), PatternChoices(tail="exponential"))
    assert pattern.assumed.tolist() == [True, False]
    assert pattern.tail_failed and pattern.tail == 1
    assert fit_pattern(np.array([[1, 1.1, 1.5]]), PatternChoices(tail="exponential")).tail_failed


def test_a_given_tail_halves_each_year():
    logs = np.log(given_tail(1.08, steps_a_year=4))
    assert np.exp(logs.sum()) == pytest.approx(1.08)
    assert logs[4:8].sum() == pytest.approx(logs[:4].sum() / 2)


def test_residuals_have_the_scale_of_their_step():
    paid = squares(0).until(5).cumulative[PAID][0]
    residuals = standardised_residuals(paid, average_links(paid))
    assert np.nansum(residuals**2, axis=0) == pytest.approx([4, 3, 2, 1, 0])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_stack_gives_what_each_triangle_gives_alone_in_any_currency(seed):
    stack = squares(seed, count=3).until(5)
    chosen = PatternChoices(Averaging(last=4, without_high_low=True), tail="exponential")
    choices = Choices({PAID: chosen}, trend=0.03, decay=0.8)
    together = review(stack, choices)
    alone = stack.take(np.array([1]))
    in_cents = {basis: 100 * cells for basis, cells in alone.cumulative.items()}
    scaled = review(Stack(in_cents, 100 * alone.exposure), choices)
    for method, ultimate in together.ultimates.items():
        assert 100 * ultimate[1] == pytest.approx(scaled.ultimates[method][0])
    for horizon in (1, None):
        errors = prediction_error(
            stack.cumulative[PAID], together.assumptions.patterns[PAID], horizon
        )
        own = prediction_error(in_cents[PAID], scaled.assumptions.patterns[PAID], horizon)
        assert 100 * errors[1] == pytest.approx(own[0])


def test_with_no_noise_every_method_finds_the_truth():
    whole = squares(0, noise=0)
    for method, ultimate in review(whole.until(5), Choices()).ultimates.items():
        assert ultimate == pytest.approx(0.7 * whole.exposure), method


@pytest.mark.parametrize(("steps_a_year", "simple"), [(1, False), (2, False), (1, True)])
def test_the_one_year_error_is_that_of_reserving_again_next_year(steps_a_year, simple):
    rng = np.random.default_rng(0)
    whole = Stack({PAID: squares(1).cumulative[PAID]}, step_months=12 // steps_a_year)
    paid = whole.until(5).cumulative[PAID][0]
    choices = PatternChoices(Averaging(simple=simple))
    pattern = fit_pattern(paid, choices)
    links = pattern.links
    draws = 40_000
    true = rng.normal(links.factors, np.sqrt(links.variance / links.volume), (draws, 5))
    later = np.tile(paid, (draws, 1, 1))
    for origin, step in np.ndindex(len(paid), 5):
        if 5 < whole.diagonal[origin, step + 1] <= 5 + steps_a_year:
            before = later[:, origin, step]
            spread = np.sqrt(links.variance[step] * before ** (2 if simple else 1))
            later[:, origin, step + 1] = rng.normal(true[:, step] * before, spread)
    again = chain_ladder(later, fit_pattern(later, choices))
    simulated = [*again.std(axis=0), again.sum(axis=1).std()]
    assert prediction_error(paid, pattern, steps_a_year) == pytest.approx(simulated, 0.015, 1e-6)


def test_an_error_that_cannot_be_estimated_is_not_zero():
    pattern = fit_pattern(SMALL, PatternChoices(Averaging(last=1)))
    assert np.isnan(prediction_error(SMALL, pattern)[1:]).all()
    assert np.isnan(bootstrap_reserves(SMALL[1:, :2], 10, 0)).all()


def test_an_unfinished_origin_is_reserved_only_for_its_share():
    stack = replace(squares(2).until(5), exposure=None)
    part = replace(stack, newest_share={PAID: np.array([0.5]), REPORTED: np.array([0.5])})
    whole = review(stack, Choices())
    for method, ultimate in review(part, Choices()).ultimates.items():
        assert ultimate == pytest.approx(whole.ultimates[method] * [1, 1, 1, 1, 1, 0.5])
    paid, covered = stack.cumulative[PAID][0], part.covered(PAID)[0]
    errors = [prediction_error(paid, fit_pattern(paid), covered=c)[5] for c in (None, covered)]
    assert errors[1] == pytest.approx(errors[0] / 2)
    outcomes = bootstrap_reserves(paid, 4000, 0, tail=1.1, covered=covered)
    owed = 1.1 * covered * whole.ultimates[LADDER][0] - latest(paid)
    assert outcomes.mean(axis=0) == pytest.approx(owed, rel=0.02)


def test_the_bootstrap_follows_recoveries_and_its_seed():
    falling = 2 * squares(0).cumulative[PAID][0, :, -1:] - squares(0).until(5).cumulative[PAID][0]
    outcomes = bootstrap_reserves(falling, 2000, 3)
    owed = (chain_ladder(falling, fit_pattern(falling)) - latest(falling)).sum()
    assert outcomes.sum(axis=1).mean() == pytest.approx(owed, rel=0.02)
    assert (outcomes == bootstrap_reserves(falling, 2000, 3)).all()


def test_a_prior_comes_from_earlier_origins_and_the_recent_ones_most():
    losses, developed = np.array([60, 40, 999.0]), np.array([1, 0.5, 0.25])
    priors = prior_ratios(losses, developed, np.full(3, 100.0), np.arange(3.0), trend=0.1)
    assert priors == pytest.approx([0.6, 0.66, (45 * 1.21 + 40 * 1.1) / (75 + 50)])


def test_the_default_selection_weights_and_overrides():
    stack = squares(3).until(5)
    choices = Choices(weights={4: {LADDER: 3, Method(REPORTED, "munich"): 1}}, ultimates={5: 9000})
    found = {method: own[0] for method, own in review(stack, choices).ultimates.items()}
    expected = (found[Method(PAID, "benktander")] + 2 * found[Method(REPORTED, "benktander")]) / 3
    expected[4] = 0.75 * found[LADDER][4] + 0.25 * found[Method(REPORTED, "munich")][4]
    expected[5] = 9000
    assert found[SELECTED] == pytest.approx(expected)


def test_an_origin_with_nothing_paid_leans_on_exposure_or_on_what_is_reported():
    stack = squares(0, noise=0).until(5)
    stack.cumulative[PAID][0, 5, 0] = 0
    ultimate = 0.7 * stack.exposure[0, 5]
    paid_only = review(Stack({PAID: stack.cumulative[PAID]}, stack.exposure), Choices())
    assert paid_only.reserve[0, 5] == pytest.approx(0.65 * ultimate)
    assert review(Stack(stack.cumulative), Choices()).reserve[0, 5] == pytest.approx(ultimate)


def test_cash_flows_are_the_diagonals_of_the_completed_triangle():
    stack = Stack({PAID: SMALL[None]})
    future = np.diff(completed(SMALL, np.array([1.6, 1.1])))
    expected = [future[1, 1] + future[2, 0], future[2, 1]]
    assert flows.cash_flows(review(stack, Choices()))[0] == pytest.approx(expected)
    with_case = flows.cash_flows(review(stack, Choices(ultimates={0: 175})))[0]
    assert with_case == pytest.approx([expected[0] + 10, expected[1]])


@pytest.mark.parametrize("tail", [1.0, 1.07, "inverse_power"])
def test_cash_flows_add_up_to_the_reserve(tail):
    found = review(squares(4, count=4).until(5), Choices({PAID: PatternChoices(tail=tail)}))
    assert flows.cash_flows(found).sum(axis=1) == pytest.approx(found.reserve.sum(axis=1))


def test_discounting_and_percentiles():
    factors = flows.discount_factors(6, 6, [0.02, 0.04])
    assert factors[[0, 2, 5]] == pytest.approx([1.02**-0.25, 1.025**-1.25, 1.04**-2.75])
    shape = stats.lognorm(0.4, scale=50)
    found = flows.percentile(np.array([shape.mean(), -10]), np.array([shape.std(), 2]), 0.9)
    assert found == pytest.approx([shape.ppf(0.9), stats.norm(-10, 2).ppf(0.9)])


def test_movement_by_hand():
    """Last year's only factor was 1.5, and there was none for the step after it."""
    choices = Choices(ultimates={1: 400})
    now = review(Stack({PAID: SMALL[None]}), choices)
    moved = movement(now, choices, diagonal=1, booked=None)
    assert moved.opening[0] == pytest.approx([150, 300, NAN], nan_ok=True)
    assert moved.expected[PAID][0, :2] == pytest.approx([0, 100])
    assert moved.actual[PAID][0, :2] == pytest.approx([15, 130])
    assert moved.experience[0, :2] == pytest.approx([15, 30])
    booked = movement(now, choices, diagonal=1, booked=np.array([[150, 320, NAN]]))
    assert booked.expected[PAID][0, 1] == pytest.approx(120)


def test_a_year_that_goes_as_expected_moves_nothing():
    whole = squares(0, noise=0)
    choices = Choices()
    moved = movement(review(whole.until(7), choices), choices, diagonal=6, booked=None)
    assert moved.experience == pytest.approx(0 * moved.opening, abs=1e-6)
    for basis in whole.bases:
        assert moved.actual[basis] == pytest.approx(moved.expected[basis])


@pytest.mark.parametrize("known_until", [6, 10])
def test_a_backtest_scores_only_what_is_known(known_until):
    whole = squares(0, noise=0)
    later = whole.until(known_until).cumulative[PAID]
    scores = backtest(review(whole.until(5), Choices()), later)
    assert scores.actual == pytest.approx(latest(later).sum() - scores.latest)
    for forecast in scores.forecasts.values():
        assert forecast == pytest.approx(scores.actual)
    nothing_later = whole.until(5).cumulative[PAID]
    assert np.isnan(backtest(review(whole.until(5), Choices()), nothing_later).actual)


def test_unknown_increments_are_found_again():
    whole = np.diff(squares(0, noise=0).until(5).cumulative[PAID], prepend=0)
    holed = np.where(squares(0).diagonal < 2, NAN, whole)
    holed[0, 2, 2] = NAN
    np.testing.assert_allclose(filled_increments(holed), whole)


@pytest.mark.parametrize("part", [0.25, 0.5, 0.75])
def test_a_short_diagonal_is_met_by_moving_the_history_back(part):
    def paid_by(age):
        """Accidents spread over a year, each paid after a delay with a mean of 0.8 years."""
        accidents = (np.arange(2000) + 0.5) / 2000
        return -np.expm1(-np.maximum(age[..., None] - accidents, 0) / 0.8).mean(axis=-1)

    diagonal = np.add.outer(np.arange(10), np.arange(10))
    ages = np.where(diagonal == 9, part, 1) + np.arange(10)
    given = np.where(diagonal <= 9, paid_by(ages), NAN)
    truth = np.where(diagonal <= 9, paid_by(np.arange(10) + part), NAN)
    np.testing.assert_allclose(realigned(given, diagonal == 9, part, True), truth, rtol=0.002)


def test_the_bayesian_model_reserves_only_the_newest_origin_s_share():
    paid = squares(0).until(5).cumulative[PAID][0]
    mode = reserve.Method(False, "normal", False, False, False, False, 400, 0)
    whole, part = (
        reserve.fit(Triangle(paid, True, newest_future=share), None, "gamma", mode)
        for share in (1, 0.4)
    )
    scaled = whole.tables["reserves"]["mean"][:6] * [1, 1, 1, 1, 1, 0.4]
    assert part.tables["reserves"]["mean"][:6].tolist() == pytest.approx(scaled.tolist())


def test_a_tail_below_one_has_the_variance_of_the_next_step():
    halving = 0.5 ** np.arange(4)
    noise, error = tail_variances(1 + halving, np.array(0.98), 8 * halving, np.full(4, 100.0))
    assert (noise, error) == pytest.approx((0.5, 0.005))


def test_munich_keeps_each_tail_and_its_scale_under_a_simple_average():
    stack = squares(0).until(5)

    def ultimates(**chosen):
        found = review(stack, Choices({PAID: PatternChoices(**chosen)})).ultimates
        return found[Method(PAID, "munich")][0], found[LADDER][0]

    munich, ladder = ultimates()
    assert ultimates(tail=1.1)[0] == pytest.approx(1.1 * munich)
    simple, simple_ladder = ultimates(averaging=Averaging(simple=True))
    correction = np.abs(munich - ladder).sum()
    assert np.abs(simple - simple_ladder).sum() == pytest.approx(correction, rel=0.3)
