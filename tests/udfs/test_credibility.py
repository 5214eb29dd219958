"""The credibility model's numerics, against simulation, Mack's formulas and known truths."""

import numpy as np
import pytest
from scipy import stats

from lossml_udfs.credibility import development, shape, ultimates
from lossml_udfs.credibility.forecast import Forecast, Tail
from lossml_udfs.credibility.normal import Normal, averaged
from lossml_udfs.credibility.peers import Peers, growth_table, peers_of, prior_growth, unlikeness
from lossml_udfs.credibility.ratios import Ratios
from lossml_udfs.credibility.reserve import Evidence, fit
from lossml_udfs.credibility.ultimates import basis_of
from lossml_udfs.review.links import average_links
from lossml_udfs.triangles.mack import chain_ladder
from lossml_udfs.triangles.quantiles import NORMAL_SCORES
from lossml_udfs.triangles.triangle import Triangle

SHARES = np.diff([0, 0.25, 0.52, 0.71, 0.84, 0.92, 0.97, 0.99, 1])


def book(seed, dispersion=3.0, shares=SHARES):
    """Simulated squares of paid and reported amounts, and their premium."""
    rng = np.random.default_rng(seed)
    premium = 10_000 * 1.05 ** np.arange(len(shares))
    ultimate = premium * rng.normal(0.7, 0.03, len(shares))
    paid = rng.gamma(np.outer(ultimate, shares) / dispersion, dispersion).cumsum(axis=1)
    reported = paid + (paid[:, -1:] - paid) * rng.normal(0.8, 0.03, paid.shape)
    return paid, reported, premium


def ratios(square, exposure=None, years=1.0):
    return Ratios(Triangle(square, True, 0, exposure).as_of(len(square) - 1), years)


def forecast(paid, reported=None, exposure=None, peers=None, tail=None, years=1.0):
    other = None if reported is None else basis_of(ratios(reported, exposure, years), None)
    return Forecast(basis_of(ratios(paid, exposure, years), peers, other), other, tail or Tail())


def total(found):
    (mean,), (deviation,) = found.of(np.ones((1, *found.payments.shape)))
    return mean, deviation


def owed(paid):
    return (paid[:, -1] - np.fliplr(paid).diagonal()).sum()


def test_evidence_adds_its_precision():
    prior = Normal(np.array([1.0, 2]), np.array([[2.0, 0.6], [0.6, 1]]))
    reading, seen, noise = np.array([[1.0, -1]]), np.array([0.5]), np.array([[0.3]])
    belief, evidence = prior.given(reading, seen, noise)
    precision = np.linalg.inv(prior.covariance)
    covariance = np.linalg.inv(precision + reading.T @ reading / 0.3)
    np.testing.assert_allclose(belief.covariance, covariance)
    np.testing.assert_allclose(
        belief.mean, covariance @ (precision @ prior.mean + reading[0] * 0.5 / 0.3)
    )
    assert evidence == pytest.approx(stats.norm(-1, 2.1**0.5).logpdf(0.5) + np.log(2 * np.pi) / 2)
    parts = [(Normal(np.array([m]), np.eye(1)), np.log(w)) for m, w in ((0.0, 3), (4.0, 1))]
    assert [own.item() for own in averaged(parts)] == pytest.approx([1, 4])


@pytest.mark.parametrize(("mean", "deviation"), [(100, 5), (100, 90), (-50, 20), (0, 3)])
def test_the_shape_has_the_mean_and_deviation_and_leans_right(mean, deviation):
    scores, weights = np.polynomial.hermite_e.hermegauss(80)
    (values,) = shape.outcomes(np.array([mean]), np.array([deviation]), scores)
    assert np.average(values, weights=weights) == pytest.approx(mean, abs=1e-9)
    assert np.average((values - mean) ** 2, weights=weights) == pytest.approx(deviation**2)
    assert (np.diff(values) > 0).all() and np.interp(0, scores, values) < mean


def test_without_its_effects_it_is_the_chain_ladder_with_macks_error(monkeypatch):
    for name, value in {"_WALKS": (1e-9,), "_DRIFT": 0, "_ORIGIN": 0}.items():
        monkeypatch.setattr(development, name, value)
    monkeypatch.setattr("lossml_udfs.credibility.peers._OWN_MOVEMENTS", 1e5)
    found = forecast(book(0)[0])
    own = found.paid.ratios
    factors, variance, square = 1 + own.mean_growth, own.variance, own.cumulative.copy()
    volume = [np.nansum(square[: 7 - k, k]) for k in range(7)]
    for k in range(7):
        square[7 - k :, k + 1] = square[7 - k :, k] * factors[k]
    mack = 0
    for k in range(7):
        ahead = square[7 - k :]
        noise = (ahead[:, -1] ** 2 / ahead[:, k]).sum() + ahead[:, -1].sum() ** 2 / volume[k]
        mack += variance[k] / factors[k] ** 2 * noise
    assert total(found) == pytest.approx((chain_ladder(own.triangle).reserve[-1], mack**0.5))


def test_the_variance_of_a_step_is_macks_pulled_toward_the_other_steps(monkeypatch):
    squares = [book(seed)[0] for seed in range(60)]
    pooled = np.array([ratios(own).variance for own in squares])[:, :6]
    monkeypatch.setattr("lossml_udfs.credibility.ratios._POOLED_RATIOS", 1e-9)
    alone = np.array([ratios(own).variance for own in squares])[:, :6]
    mack = average_links(np.array([ratios(own).cumulative for own in squares])).variance
    np.testing.assert_allclose(alone, mack[:, :6], rtol=1e-3)
    assert np.log(pooled).std(axis=0).mean() < np.log(alone).std(axis=0).mean() / 2
    assert pooled[:, 0].mean() == pytest.approx(3 * 1.08 * 2.08, rel=0.15)  # the gamma's


def test_any_sum_has_the_deviation_of_simulated_squares_given_the_reported(monkeypatch):
    monkeypatch.setattr(ultimates, "_KEPT", 0)
    paid, reported, _ = book(1)
    found = forecast(paid, reported)
    own, rng, draws = found.paid.development, np.random.default_rng(0), 40_000
    parameters = rng.multivariate_normal(np.zeros(len(own.covariance)), own.covariance, draws)
    logs = np.log(own.factors) + np.einsum("osp,dp->dos", own.design, parameters)
    logs += np.sqrt(own.noise) * rng.normal(size=logs.shape)
    # Each draw is moved by regression to agree with a draw of what reported amounts say.
    said = found.reported.log_ultimates
    noise = said.covariance + (0.75 * 0.01) ** 2 * (np.eye(8) + 1)
    ends = (
        np.log(found.paid.start) + logs.sum(axis=2) + rng.multivariate_normal([0] * 8, noise, draws)
    )
    flat = logs.reshape(draws, -1)
    slopes = np.linalg.lstsq(ends - ends.mean(axis=0), flat - flat.mean(axis=0), rcond=None)[0]
    logs += ((said.mean - ends) @ slopes).reshape(logs.shape)
    amounts = found.paid.start[:, None] * np.exp(
        np.pad(logs.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
    )
    origin, step = np.indices((8, 7))
    sums = np.array([origin >= 0, origin == 7, origin + step == 8, 0.9**step], float)
    simulated = np.einsum("dos,wos->wd", np.diff(amounts), sums)
    mean, deviation = found.of(sums)
    np.testing.assert_allclose(mean, simulated.mean(axis=1), rtol=0.01)
    np.testing.assert_allclose(deviation, simulated.std(axis=1), rtol=0.03)


def test_on_simulated_books_each_kind_of_evidence_sharpens_an_unbiased_forecast():
    books = [book(seed, dispersion=40) for seed in range(50)]
    peers = peers_of(growth_table([ratios(paid) for paid, *_ in books]))
    errors = []
    for paid, reported, premium in books:
        evidence = [
            (None, None),
            (None, premium),
            (None, premium, peers),
            (reported, premium, peers),
        ]
        errors.append([total(forecast(paid, *own))[0] / owed(paid) - 1 for own in evidence])
    assert np.abs(np.mean(errors, axis=0)).max() < 0.03
    assert (np.diff(np.std(errors, axis=0)) < 0).all()


def test_the_future_widens_the_forecast_and_does_not_lift_it(monkeypatch):
    exact = np.outer(1000 * 1.05 ** np.arange(8), SHARES.cumsum())
    found = []
    for walk in (0.05, 0.4):
        monkeypatch.setattr(development, "_WALKS", (walk,))
        found.append(total(forecast(exact)))
    assert [mean for mean, _ in found] == pytest.approx([owed(exact)] * 2)
    assert found[1][1] > 3 * found[0][1]


def test_quarters_give_about_the_forecast_of_their_years():
    rng = np.random.default_rng(0)
    shares = np.diff(1 - np.exp(-np.arange(33) / 6))
    spreads = []
    for _ in range(4):
        steps = rng.gamma(np.outer(np.full(32, 2000), shares) / 3, 3)
        origin, lag = np.indices(steps.shape)
        yearly = np.zeros((8, 9))
        np.add.at(yearly, (origin // 4, (origin % 4 + lag) // 4), steps)
        by_quarter = total(forecast(steps.cumsum(axis=1), years=0.25))
        spreads.append(np.divide(by_quarter, total(forecast(yearly[:, :8].cumsum(axis=1)))))
    means, deviations = np.mean(spreads, axis=0)
    assert means == pytest.approx(1, abs=0.05) and deviations == pytest.approx(1, abs=0.35)


def test_a_faster_settlement_is_followed_in_part_and_the_rest_widens(monkeypatch):
    speed = 1 + 0.05 * np.arange(8)[:, None]
    rng = np.random.default_rng(0)
    paid = 10_000 * SHARES.cumsum() ** (1 / speed) * rng.normal(1, 0.004, (8, 8))
    ladder = chain_ladder(ratios(paid).triangle)
    assert ladder.reserve[-1] - 3 * ladder.error[-1] < total(forecast(paid))[0]
    assert owed(paid) < total(forecast(paid))[0] < ladder.reserve[-1] - ladder.error[-1] / 2
    mean, deviation = total(forecast(paid))
    left = forecast(paid).paid.development.trend_left
    monkeypatch.setattr(development, "_REACH", 1e9)
    whole, narrower = total(forecast(paid))
    assert whole - mean == pytest.approx(left, rel=0.05)
    assert deviation > narrower * mean / whole  # wider than its larger mean alone makes it


def test_the_currency_and_the_units_of_exposure_do_not_matter():
    paid, reported, premium = book(2)
    scaled = total(forecast(1e6 * paid, 1e6 * reported, premium / 777))
    assert np.divide(scaled, 1e6) == pytest.approx(total(forecast(paid, reported, premium)))


def test_peers_pull_a_thin_triangle_and_leave_a_stranger_alone():
    line = [ratios(book(seed)[0]) for seed in range(9)]
    peers = peers_of(growth_table(line))
    thin = book(3, dispersion=400)[0]
    truth = SHARES[1:] / SHARES.cumsum()[:-1]
    alone, pulled = (
        forecast(thin, peers=own).paid.development.pattern.mean for own in (None, peers)
    )
    assert np.abs(pulled - truth).sum() < np.abs(alone - truth).sum() / 2
    quick = [ratios(book(seed, shares=0.3 ** np.arange(8))[0]) for seed in range(9)]
    np.testing.assert_array_equal(prior_growth(quick[0], peers).mean, quick[0].mean_growth)
    both, number = growth_table([*line, *quick]), np.arange(18)
    assert (
        unlikeness(both, number // 9) < unlikeness(both, 0 * number) < unlikeness(both, number % 2)
    )
    assert np.isnan(peers_of(growth_table(line[:7])).centre).all()


def test_a_tail_adds_its_share_of_the_ultimate_with_its_error():
    paid, reported, _ = book(4)
    plain = forecast(paid)
    mean, deviation = total(plain)
    added = 0.1 * (mean + plain.paid.start.sum())
    assert total(forecast(paid, tail=Tail(1.1, 0))) == pytest.approx(
        (mean + added, 1.1 * deviation)
    )
    assert total(forecast(paid, tail=Tail(1.1)))[1] == pytest.approx(
        np.hypot(1.1 * deviation, added / 2)
    )
    assert forecast(
        paid, 1.2 * reported, tail=Tail("reported")
    ).tail_factors.prod() == pytest.approx(1.2)


def test_reported_amounts_with_no_history_are_not_taken_for_ultimates():
    paid, reported, _ = book(5)
    latest_only = np.where(np.fliplr(np.eye(8)) > 0, reported, np.nan)
    assert total(forecast(paid, latest_only)) == pytest.approx(total(forecast(paid)))


def test_the_tables_add_up_and_discount_from_the_middle_of_each_period():
    paid, _, premium = book(6)
    whole = Triangle(paid, True, 2017, premium)
    evidence = Evidence(whole, 2024, Ratios(whole.as_of(2024), 1.0))
    fitted = fit(evidence, Tail(1.05), [0.04])
    reserves, calendar = fitted.tables["reserves"], fitted.tables["calendar"]
    assert calendar["period"].iloc[0] == 2025
    assert [reserves["mean"][:-1].sum(), calendar["mean"].sum()] == pytest.approx(
        [reserves["mean"].iloc[-1]] * 2
    )
    worth = calendar["mean"] @ 1.04 ** (2024.5 - calendar["period"])
    assert fitted.figures["discounted"] == pytest.approx(worth)
    (scored,) = fitted.tables["backtest"].to_dict("records")
    (outcomes,) = shape.outcomes(
        *np.reshape(total(forecast(paid, None, premium)), (2, 1)), NORMAL_SCORES
    )
    assert (scored["actual"], scored["median"]) == pytest.approx((owed(paid), np.median(outcomes)))


def test_half_a_newest_year_is_reserved_for_that_half_whatever_the_evidence():
    exact = np.outer(np.full(8, 1000.0), SHARES.cumsum())
    reported = np.outer(np.full(8, 1200.0), SHARES.cumsum() ** 0.3)
    reported[-1] *= 0.8  # so 0.625 of its ultimate is the same 500 paid
    premium = np.append(np.full(7, 2000.0), 1000)

    def half(square, share):
        return Ratios(Triangle(square, True, 0, premium, newest_share=share).as_of(7), 1.0)

    other = basis_of(half(reported, 0.625), None)
    found = Forecast(basis_of(half(exact, 0.5), None, other), other, Tail())
    assert found.payments[-1].sum() == pytest.approx(500 - 250)
    assert found.payments[:-1].sum() == pytest.approx(owed(exact) - 750)


def test_what_grows_from_nothing_counts_as_in_the_chain_ladder():
    own = ratios(np.array([[0.0, 30, 30], [100, 150, 150], [80, 0, 0]]))
    assert own.growth[1, 0] == own.mean_growth[0] == pytest.approx(180 / 100 - 1)


def test_a_step_that_never_moved_keeps_a_share_of_the_last_years_movement():
    for years in (1.0, 0.25):
        steps = round(1 / years)
        square = np.tile(np.append(100.0, np.full(steps + 1, 101.0)), (steps + 2, 1))
        assert ratios(square, years=years).movement[-1] == pytest.approx(0.0015, abs=2e-5)


def test_the_effects_are_as_large_over_a_year_at_any_grain(monkeypatch):
    monkeypatch.setattr(development, "_WALKS", (0.1,))

    def found(years):
        size = round(8 / years)
        square = np.outer(np.ones(size), 1 - np.exp(-years * np.arange(1, size + 1)))
        own = ratios(square, years=years)
        developed = development.develop(own, None, own.latest)
        drift = np.diff(developed.design[-2:, -1, 2 * size - 3]).item() * developed.factors[-1, -1]
        # A year's cell has 1 / years² cells of this grain, each 1 / years times as noisy.
        yearly_noise = years * np.sqrt(own.variance[-1] / own.usual_amount[-1])
        return developed.covariance[-1, -1] / years, drift / years / yearly_noise

    assert found(0.25) == pytest.approx((0.1**2, 0.12))
    assert found(1.0) == pytest.approx((0.1**2, 0.12))


def test_a_triangle_far_from_its_peers_leans_on_them_less():
    own = ratios(book(0)[0])
    error = np.sqrt(own.factor_variance)
    near, far = (Peers(own.mean_growth + gap * np.hypot(1.2, 1) * error, error) for gap in (0, 3))
    spreads = [np.diag(prior_growth(own, peers).covariance) for peers in (near, far)]
    np.testing.assert_allclose(spreads[1] / spreads[0], (4 + 7 * 3**2) / 4)


def test_sources_that_agree_exactly_leave_a_share_of_the_variance():
    paid = book(7, dispersion=200)[0]
    exact = np.outer(paid[:, -1], np.ones(8))
    alone, with_exact = (total(forecast(paid, own))[1] for own in (None, exact))
    assert with_exact / alone == pytest.approx(0.3**0.5, abs=0.05)


@pytest.mark.parametrize("name", ["raa", "genins", "ukmotor", "abc", "usaa"])
def test_textbook_triangles_stay_near_the_chain_ladder(name):
    sample = pytest.importorskip("chainladder").load_sample(name)
    found = forecast((sample["incurred"] if name == "usaa" else sample).values[0, 0])
    ladder = chain_ladder(found.paid.ratios.triangle)
    if name == "usaa":
        assert total(found)[0] < 0
    else:
        assert total(found)[0] == pytest.approx(ladder.reserve[-1], rel=0.05, abs=ladder.error[-1])
