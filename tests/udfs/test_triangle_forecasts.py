"""From a posterior to reserves. The draws are given here, so that the answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from lossml_udfs.triangles import model, penalised, reserve
from lossml_udfs.triangles.sampler import Posterior
from lossml_udfs.triangles.triangle import Triangle

METHOD = reserve.Method(True, "laplace", False, False, False, reduce=False, draws=4000, seed=0)
EXPOSURE = np.array([1.0, 2, 3, 6])
TRUTH = 100 * np.outer(EXPOSURE, 0.5 ** np.arange(4))
WHOLE = Triangle(TRUTH, False, 2020, EXPOSURE)
SEEN = WHOLE.as_of(2023)
CELLS, UNIT = model.cells_of(SEEN)


def true_draws(shape, variance_to_mean, count=METHOD.draws):
    draws = np.zeros((count, shape.size))
    draws[:, shape.blocks["constant"]] = np.log(100 * EXPOSURE.mean() / UNIT)
    draws[:, shape.blocks["columns"].start] = np.log(0.5)
    draws[:, shape.blocks["log_dispersion"]] = np.log(variance_to_mean / UNIT)
    return draws


@pytest.fixture
def fit_with(monkeypatch):
    def fit(draws, method=METHOD):
        figures, kept = {"elpd_loo": -7.0, "nll": 5.0}, np.ones(draws.shape[1], bool)
        monkeypatch.setattr(reserve, "sample", lambda *_: Posterior(draws, kept, figures, []))
        return reserve.fit(WHOLE, 2023, "gamma", method)

    return fit


def test_reserves_are_sums_of_gammas_by_origin_and_by_calendar_period(fit_with):
    fitted = fit_with(true_draws(METHOD.shape(SEEN, "gamma"), 4))
    reserves, calendar = fitted.tables["reserves"], fitted.tables["calendar"]
    np.testing.assert_array_equal(reserves["period"], [2020, 2021, 2022, 2023, np.nan])
    assert reserves["mean"].tolist() == pytest.approx([0, 25, 112.5, 525, 662.5])
    assert calendar["period"].tolist() == [2024, 2025, 2026]
    assert calendar["mean"].tolist() == pytest.approx([400, 187.5, 75])
    assert reserves["sd"].tolist() == pytest.approx(np.sqrt(4 * reserves["mean"]), rel=0.02)
    total = stats.gamma(662.5 / 4, scale=4)
    for name in ("p05", "p25", "p50", "p75", "p90", "p95", "p99", "p99_5"):
        share = float(name[1:].replace("_", ".")) / 100
        assert reserves[name].iloc[-1] == pytest.approx(total.ppf(share), rel=0.01)
    backtest = fitted.tables["backtest"].iloc[0]
    assert backtest[["cells", "actual", "percentile"]].tolist() == pytest.approx(
        [6, 662.5, total.cdf(662.5)], abs=0.01
    )


def test_figures_are_in_the_triangles_currency(fit_with):
    figures = fit_with(true_draws(METHOD.shape(SEEN, "gamma"), 4, 10)).figures
    assert figures == pytest.approx(
        {
            "elpd_loo": -7 - 10 * np.log(UNIT),
            "nll": 5 + 10 * np.log(UNIT),
            "slope_changes": 6,
            "shrinkage_scale": np.exp((-5 - 0.2) / 2),
            "power": 1,
            "converged": True,
            "flags": None,
        }
    )


def test_the_calendar_slope_goes_on_as_a_random_walk_that_lifts_no_mean(fit_with):
    method = replace(METHOD, calendar=True)
    fitted = fit_with(true_draws(method.shape(SEEN, "gamma"), 1e-9), method)
    # A change of slope made k periods before a payment has moved its log k times.
    sigma = 0.07 * np.sqrt([1, 1 + 4, 1 + 4 + 9])
    spread = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2) * [400, 187.5, 75])
    calendar = fitted.tables["calendar"]
    assert calendar["sd"].tolist() == pytest.approx(spread.std(), rel=0.03)
    assert calendar["mean"].tolist() == pytest.approx([400, 187.5, 75], rel=0.005)


def test_factors_have_the_median_and_the_middle_90_percent(fit_with):
    shape = METHOD.shape(SEEN, "gamma")
    draws = true_draws(shape, 4, 101)
    draws[:, shape.blocks["rows"].start] = np.linspace(0, 0.1, 101)
    factors = fit_with(draws).tables["factors"].set_index("kind")
    assert factors.loc["lag", "factor"].tolist() == pytest.approx([1, 0.5, 0.25, 0.125])
    assert factors.loc["origin", ["low", "factor", "high"]].to_numpy() == pytest.approx(
        np.exp(np.outer(range(4), [0.005, 0.05, 0.095]))
    )


def test_the_mode_gives_means_at_the_scale_that_predicts_best(monkeypatch):
    shape, trained_on = METHOD.shape(SEEN, "gamma"), []
    truth = true_draws(shape, 4, 1)[0]

    def mode(shape, cells, scale, start=None):
        trained_on.append(cells.used)
        return truth + shape.marks("constant") * (scale < 0.09)  # too much shrinkage spoils it

    monkeypatch.setattr(penalised, "mode", mode)
    fitted = reserve.fit(WHOLE, 2023, "gamma", replace(METHOD, bayesian=False))
    paid = TRUTH[~SEEN.future]
    assert fitted.figures == pytest.approx(
        {"shrinkage_scale": 0.1, "cv_nll": -stats.gamma.logpdf(paid, paid / 4, scale=4).sum()}
    )
    assert fitted.tables["reserves"]["mean"].iloc[-1] == pytest.approx(662.5)
    assert fitted.tables["factors"][["low", "high"]].isna().all(axis=None)
    *folds, final = trained_on
    assert np.mean(folds, axis=0) == pytest.approx(0.8 * CELLS.used)
    assert (final == CELLS.used).all()


@pytest.mark.parametrize(
    ("elpd", "flags", "is_taken"), [(0, [], True), (-1, [], False), (1, ["ESS"], False)]
)
def test_idle_slope_changes_go_one_at_a_time_if_the_fit_is_no_worse(
    monkeypatch, elpd, flags, is_taken
):
    shape, rng = METHOD.shape(SEEN, "gamma"), np.random.default_rng(0)
    draws = rng.normal(0.15, 0.1, (2000, shape.size))
    first, second, idle = np.flatnonzero(shape.marks("rows"))
    # Each of the two neighbours looks idle, but their sum is surely 0.1.
    draws[:, first] = rng.normal(0.02, 0.2, 2000)
    draws[:, second] = rng.normal(0.1, 0.01, 2000) - draws[:, first]
    draws[:, idle] -= 0.08
    guesses = []

    def sample(shape, cells, kept, guess, *_):
        guesses.append(guess)
        own = ({"elpd_loo": 0}, []) if kept.all() else ({"elpd_loo": elpd}, flags)
        return Posterior(draws, kept, *own)

    monkeypatch.setattr(reserve, "sample", sample)
    kept = reserve.posterior_of(shape, CELLS, replace(METHOD, reduce=True)).kept
    assert np.flatnonzero(~kept).tolist() == ([first, idle] if is_taken else [])
    mean, covariance = guesses[1]
    assert (mean[second], covariance[second, second]) == pytest.approx((0.1, 0.01**2), rel=0.1)


def test_a_tie_with_the_outcome_counts_half():
    found = reserve.score(np.array([4.0, 2, 2, 1]), 2)
    assert (found["percentile"], found["crps"]) == pytest.approx((0.5, 0.25**2 + 2 * 0.25**2))


def test_a_fit_that_breaks_down_gives_its_cause_and_no_reserve(fit_with, monkeypatch):
    draws = true_draws(METHOD.shape(SEEN, "gamma"), 4, 10)
    assert fit_with(draws * np.nan) == reserve.Fitted({"cause": "its forecast is not finite"})
    assert fit_with(draws[:, :3]).figures["cause"].startswith("its fit broke down")
    monkeypatch.setattr(penalised, "_compiled", lambda _: [lambda z, *_: (np.nan, z)])
    mode = reserve.fit(WHOLE, 2023, "gamma", replace(METHOD, bayesian=False))
    assert mode == reserve.Fitted({"cause": "its penalised fit does not converge"})
