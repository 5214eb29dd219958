"""Single claims' reserves, the totals' lines and their ranges, against what was later paid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from claim_books import simulate, value
from lossml_spark.reserving.claims.handling import Handling
from lossml_spark.reserving.claims.trials import over_folds
from lossml_udfs.claims import study
from lossml_udfs.claims.booster import Rules
from lossml_udfs.claims.histories import BATCHES, Encoding, Histories
from lossml_udfs.claims.ranges import Uncertainty, five_to_ninety_five, unreported
from lossml_udfs.claims.weights import CASE, OPEN, Past, Surprises, balanced_fit, learn

BOOK = simulate(8000)
PAYMENTS, STATUSES, CASES = Handling(), Handling("by year"), Handling("by year", "by year")


def squared_error(reserve, later):
    return np.sum((reserve - later) ** 2)


@pytest.mark.parametrize("seed", range(4))
def test_payments_alone_keep_each_total_with_no_negative_reserve(seed):
    found = value(simulate(3000, seed), 2024, PAYMENTS)
    by_origin = pd.DataFrame({"new": found.reserve, "old": found.regression})
    by_origin = by_origin.groupby(found.rows["origin"]).sum()
    assert found.regression.min() < 0 <= found.reserve.min()
    assert by_origin["new"].tolist() == pytest.approx(by_origin["old"].tolist())
    assert found.totals["reserve"][:-1].tolist() == pytest.approx(by_origin["new"].tolist())
    assert np.abs(found.reserve - found.later).sum() < np.abs(found.regression - found.later).sum()


def test_a_large_claim_keeps_what_is_above_the_noise():
    found = value(BOOK, 2024, PAYMENTS)
    is_new = (found.rows["origin"] == 2024).to_numpy()
    regression, noise = found.regression[is_new], found.weighed.weights.noise[0]
    assert noise == pytest.approx(3 * np.sqrt(np.mean(regression[regression < 0] ** 2)), rel=0.3)
    assert (found.reserve[is_new] >= regression - noise).all()


def test_statuses_and_then_case_reserves_lower_the_error():
    fits = [value(BOOK, 2024, handling) for handling in (PAYMENTS, STATUSES, CASES)]
    payments, statuses, cases = (squared_error(own.reserve, own.later) for own in fits)
    assert statuses < 0.8 * payments
    assert cases < 0.2 * statuses
    for own in fits[1:]:
        is_open = own.rows["open_now"].to_numpy()
        assert not own.terms[~is_open].any()
        assert (own.reserve[is_open] > 0).all()
        assert own.reserve.sum() == pytest.approx(own.later.sum(), rel=0.1)
    assert fits[2].weighed.weights.values[0, OPEN, CASE] == pytest.approx(1 / 0.7, rel=0.1)
    assert fits[2].terms[:, -1].sum() > 0.9 * fits[2].reserve.sum()


def test_a_closed_claims_case_reserve_counts_for_nothing():
    stale = replace(BOOK, case=np.where(BOOK.is_open, BOOK.case, 5000))
    found, expected = (value(book, 2024, CASES).totals["total"] for book in (stale, BOOK))
    assert found.tolist() == pytest.approx(expected.tolist())


def test_what_closed_claims_go_on_to_pay_is_a_line_of_its_own():
    found = value(simulate(8000, reopening=0.1), 2024, STATUSES)
    total, is_closed = found.totals.iloc[-1], ~found.rows["open_now"].to_numpy()
    assert not found.reserve[is_closed].any()
    assert total["reopened"] == pytest.approx(found.later[is_closed].sum(), rel=0.15)
    assert total["total"] == pytest.approx(total[["reserve", "reopened", "unreported"]].sum())
    assert total["total"] == pytest.approx(found.all_later, rel=0.1)


@pytest.mark.parametrize("known", ["by year", "now"])
def test_a_book_of_closed_claims_has_no_reserve(known):
    is_past = BOOK.origin[:, None] + np.arange(5) < 2024
    found = value(replace(BOOK, is_open=BOOK.is_open & is_past), 2024, Handling(known), bootstrap=3)
    assert not found.terms.any()
    assert not found.totals[["reserve", "reserve_p05", "reserve_p95"]].to_numpy().any()


@pytest.mark.parametrize(
    ("handling", "level"),
    [
        (Handling("now"), PAYMENTS),
        (Handling(None, "now"), PAYMENTS),
        (Handling("by year", "now"), STATUSES),
    ],
)
def test_the_present_state_moves_the_total_onto_open_claims(handling, level):
    found, before = value(BOOK, 2024, handling), value(BOOK, 2024, level)
    assert found.reserve.sum() == pytest.approx(before.reserve.sum())
    assert found.totals["reserve"].iloc[-1] == pytest.approx(found.reserve.sum())
    assert not found.reserve[~found.rows["open_now"]].any()
    assert squared_error(found.reserve, found.later) < squared_error(before.reserve, before.later)


def test_one_open_claim_does_not_hold_its_whole_origin():
    is_kept = (BOOK.origin != 2022) | (np.cumsum((BOOK.origin == 2022) & BOOK.is_open[:, 2]) == 1)
    book = replace(BOOK, is_open=BOOK.is_open & is_kept[:, None])
    found = value(book, 2024, Handling("now", "now"))
    lone = (found.rows["origin"] == 2022) & found.rows["open_now"]
    assert lone.sum() == 1
    assert found.reserve[lone].sum() < 0.1 * found.regression[found.rows["origin"] == 2022].sum()


@pytest.mark.parametrize("handling", [PAYMENTS, STATUSES])
def test_steady_recoveries_keep_their_sign(handling):
    paid, salvaged = BOOK.paid.copy(), (BOOK.features["line"] == "short").to_numpy()
    paid[salvaged, 1:] = -paid[salvaged, :1] * [0.2, 0.1, 0, 0]
    found = value(replace(BOOK, paid=paid), 2024, handling)
    total = found.totals.iloc[-1].fillna(0)
    assert total["reserve"] + total["reopened"] == pytest.approx(found.later.sum(), rel=0.1)
    own = found.weighed.groups[["reserve", "reopened"]].sum(axis=1)
    assert own[own < 0].sum() == pytest.approx(found.later[found.later < 0].sum(), rel=0.15)


@pytest.mark.parametrize("handling", [PAYMENTS, STATUSES])
def test_one_large_recovery_makes_no_reserve_negative(handling):
    paid = BOOK.paid.copy()
    paid[np.flatnonzero((BOOK.origin == 2019) & BOOK.is_open[:, 3])[0], 4] = -1e6
    found = value(replace(BOOK, paid=paid), 2024, handling)
    assert found.regression[found.rows["origin"] == 2021].sum() < 0 <= found.reserve.min()


def test_the_oldest_claims_and_those_with_no_precedent_keep_their_case_reserves():
    is_open, case = np.zeros((20, 3), bool), np.zeros((20, 3))
    is_open[0], case[0] = True, 500
    age = np.where(np.arange(20) < 10, 1, 2)
    weights, _ = learn(Past(-age, age, 0 * age, 0 * case, 0 * case, is_open, case))
    assert weights.values[1:, OPEN].tolist() == [[0] * CASE + [1]] * 2


def test_the_misses_are_those_of_a_plain_mean_where_claims_are_alike():
    paid = np.column_stack([np.zeros(4000), np.random.default_rng(0).gamma(2, 50, 4000)])
    age, flat = np.ones(4000, int), np.zeros((4000, 2))
    _, found = learn(Past(-age, age, 0 * age, flat, paid, flat == 0, flat))
    assert (found.claims[0], found.reserves[0], found.squares[0]) == pytest.approx(
        (4000, paid.sum(), 4000 * paid[:, 1].var()), rel=0.002
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_weights_maximise_the_poisson_likelihood(sign):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(500), rng.gamma(1, 3, (500, 2)), np.zeros(500)])
    y = rng.poisson(x @ [1, 2, 0, 0]).astype(float)
    best = optimize.minimize(
        lambda b: np.sum(x[:, :3] @ b - y * np.log(x[:, :3] @ b)), [1, 1, 1], bounds=[(1e-9, 9)] * 3
    )
    found = balanced_fit(x, sign * y)
    assert sign * found == pytest.approx([*best.x, 0], abs=0.02)
    assert (x @ found).sum() == pytest.approx(sign * y.sum())
    assert not balanced_fit(x, sign * 1e-200 * y).any()


def test_the_variance_is_of_new_claims_and_of_the_past_claims_mean():
    # At ages 0 and 1, 100 and 50 past claims with variances of 9 and 4 and reserves of 10 and 5.
    past = Surprises(*np.array([[100, 50, 0], [1000, 250, 0], [900, 200, 0], [0] * 3, [0] * 3]))
    plain = Uncertainty(past, np.array([2, 1, 0]), np.zeros(3), np.zeros((0, 3)), 1.0)
    reserve, process = np.array([0, 20 * 5, 30 * 10.0]), np.array([0, 80, 390, 470])
    estimate = [0, 20**2 * 4 / 50, 30**2 * (9 / 100 + 4 / 50), 30**2 * 9 / 100 + 50**2 * 4 / 50]
    assert plain.variance(reserve) == pytest.approx(process + estimate)
    assert plain.variance(reserve, 2.0) == pytest.approx(4 * (process + estimate))
    sampled = replace(plain, samples=np.array([[0, 1, 2], [0, 3, 6]]))
    assert sampled.variance(reserve) == pytest.approx(process + np.array([0, 2, 8, 18]))


def test_the_range_widens_by_what_the_claims_of_an_origin_share():
    rng, origin = np.random.default_rng(0), np.repeat(np.arange(2000), 50)
    for shared, expected in ((0, 1), (0.2, (1 + 50 * 0.04) / 1.04)):
        miss = rng.normal(size=len(origin)) + rng.normal(0, shared, 2000)[origin]
        found = Surprises(*np.zeros((5, 1)))
        found.record(0, miss, miss, origin)
        assert found.widening(1) == pytest.approx(expected, rel=0.07)
    assert found.widening(0.5) == pytest.approx(2 * found.widening(1) - 1)
    found.record(0, np.ones(4), np.array([1, 3, -2, -2.0]), np.array([0, 0, 1, 1]))
    assert (found.between[0], found.by_chance[0]) == (32, 9)

    shock = np.array([1, 1.5, 0.6, 1.4, 0.7, 1, 1, 1, 1, 1])[BOOK.origin[:, None] - 2019 + range(5)]
    steady, shaken = (value(replace(BOOK, paid=BOOK.paid * by), 2024, CASES) for by in (1, shock))
    assert steady.weighed.widening < 2
    assert shaken.totals["total_sd"].iloc[-1] > 2 * steady.totals["total_sd"].iloc[-1]


def test_the_range_is_skewed_unless_the_mean_is_near_zero():
    found = five_to_ninety_five(np.array([8.0, 1, 5]), np.array([16.0, 4, 0])).T
    expected = [stats.gamma(4, scale=2).interval(0.9), stats.norm(1, 2).interval(0.9), (5, 5)]
    assert found == pytest.approx(np.array(expected))


def test_unreported_claims_follow_the_earlier_origins():
    found, _ = unreported(np.array([[100, 20, 6], [200, 40, 0], [50, 0, 0.0]]), np.array([2, 1, 0]))
    assert found == pytest.approx([0, 12, 13, 25])
    valued = value(BOOK, 2024, STATUSES)
    total = valued.totals.iloc[-1]
    assert total["unreported_claims"] == pytest.approx(8000 / 6 * (0.2 + 0.05), rel=0.1)
    assert total["unreported"] == pytest.approx(valued.all_later - valued.later.sum(), rel=0.2)


def test_errors_of_opposite_signs_in_two_folds_do_not_cancel():
    folds = pd.DataFrame({"claims": [10, 30], "mean_actual": 500, "mean_predicted": [600, 400]})
    table = over_folds(folds.assign(model="linear", modifiers=0, age=0, mse=0, mae=0))
    assert table["mean_reserve_error"].tolist() == [200 / 40]


def test_a_later_year_is_predicted_from_the_years_before_it():
    origin = np.repeat([2001, 2002, 2003], 60)
    paid = np.column_stack([origin - 2000.0, (origin - 2000.0) ** 2])
    rows = pd.DataFrame({"f0": "a", "paid": list(paid), "origin": origin, "age": 1, "delay": 0})
    rows["batch"] = np.arange(180) % BATCHES
    claims = Histories.of(rows, [Encoding("line", ["a"], [])], whole_future=True)
    for model in (study.BOOSTER, "linear", "tree"):
        found = study.run(study.Trial(model, [0], 0, 0, year=2002), claims, Rules())
        assert (found["mean_actual"], found["mean_predicted"]) == pytest.approx((60 * 6, 60 * 2))
