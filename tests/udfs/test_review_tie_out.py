"""The review's methods against the chainladder package on its samples, and published figures."""

import numpy as np
import pytest

from lossml_udfs.review import bootstrap
from lossml_udfs.review.bootstrap import bootstrap_reserves
from lossml_udfs.review.links import Averaging, latest
from lossml_udfs.review.mack import prediction_error
from lossml_udfs.review.pattern import PatternChoices, chain_ladder, fit_pattern
from lossml_udfs.review.stack import PAID, REPORTED, Stack
from lossml_udfs.review.ultimates import EXPECTED_LOSS_RATIO, Choices, Method, review

cl = pytest.importorskip("chainladder")
pytestmark = pytest.mark.filterwarnings("ignore:::chainladder", "ignore:::sparse")

ANNUAL = ["raa", "genins", "ukmotor", "abc", "usaa incurred"]
FINER = ["quarterly paid", "quarterly incurred", "prism"]
AVERAGES = {
    "volume": ({}, {}),
    "simple": ({"average": "simple"}, {"simple": True}),
    "last 3": ({"n_periods": 3}, {"last": 3}),
    "last 5 without high and low": (
        {"n_periods": 5, "drop_high": True, "drop_low": True},
        {"last": 5, "without_high_low": True},
    ),
}


@pytest.fixture(scope="module")
def samples():
    found = {}
    for name in [*ANNUAL, *FINER[:2]]:
        sample, *column = name.split()
        found[name] = cl.load_sample(sample)[column] if column else cl.load_sample(sample)
    return found | {"prism": cl.load_sample("prism_oydq")["Paid"].sum().incr_to_cum()}


def cells(triangle):
    """The package keeps a zero as NaN."""
    values = triangle.set_backend("numpy").values[0, 0]
    return np.nan_to_num(values) * triangle.nan_triangle


def developed(triangle, **options):
    return cl.Development(sigma_interpolation="mack", **options).fit_transform(triangle)


def agree(ours, theirs):
    theirs = theirs.set_backend("numpy").values if hasattr(theirs, "set_backend") else theirs
    np.testing.assert_allclose(
        np.ravel(ours), np.nan_to_num(np.ravel(theirs)), rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("average", AVERAGES)
@pytest.mark.parametrize("name", ANNUAL + FINER)
def test_chain_ladder(samples, name, average):
    theirs, ours = AVERAGES[average]
    paid = cells(samples[name])
    pattern = fit_pattern(paid, PatternChoices(Averaging(skip_zeros=True, **ours)))
    model = cl.Chainladder().fit(developed(samples[name], **theirs))
    agree(chain_ladder(paid, pattern), model.ultimate_)


def test_excluded_cells_and_own_factors(samples):
    raa = samples["raa"]
    paid = cells(raa)
    excluded = fit_pattern(paid, PatternChoices(excluded=frozenset({(1, 0), (4, 2)})))
    agree(excluded.factors, developed(raa, drop=[("1982", 12), ("1985", 36)]).ldf_)
    factors = dict(enumerate(np.linspace(2, 1.01, 9)))
    by_age = {12 * (step + 1): factor for step, factor in factors.items()}
    model = cl.Chainladder().fit(cl.DevelopmentConstant(by_age, style="ldf").fit_transform(raa))
    agree(chain_ladder(paid, fit_pattern(paid, PatternChoices(factors=factors))), model.ultimate_)


@pytest.mark.parametrize("curve", ["exponential", "inverse_power"])
@pytest.mark.parametrize("name", ["raa", "genins", "ukmotor", "abc", "quarterly paid", "prism"])
def test_fitted_tails(samples, name, curve):
    choices = PatternChoices(Averaging(skip_zeros=True), tail=curve)
    theirs = cl.TailCurve(curve).fit(developed(samples[name])).tail_
    agree(fit_pattern(cells(samples[name]), choices).tail, theirs)


@pytest.mark.parametrize(
    ("name", "average", "tail"),
    [(name, "volume", 1.0) for name in ANNUAL + FINER]
    + [("raa", "simple", 1.0), ("genins", "last 3", 1.0), ("ukmotor", "simple", 1.05)]
    + [(name, "volume", tail) for name in ANNUAL[:4] for tail in (1.05, "exponential")],
)
def test_mack(samples, name, average, tail):
    theirs, ours = AVERAGES[average]
    triangle = developed(samples[name], **theirs)
    extend = cl.TailCurve(tail) if isinstance(tail, str) else cl.TailConstant(tail)
    triangle = extend.fit_transform(triangle)
    # On a falling triangle this is NaN for no tail, which wipes out each origin's parameter error.
    triangle.std_err_.values = np.nan_to_num(triangle.std_err_.values)
    model = cl.MackChainladder().fit(triangle)
    paid = cells(samples[name])
    pattern = fit_pattern(paid, PatternChoices(Averaging(skip_zeros=True, **ours), tail=tail))
    # Of several last steps with one ratio each, the package gives only the first a variance.
    pattern.links.variance[np.isnan(triangle.sigma_.values.ravel()[:-1])] = 0
    errors = prediction_error(paid, pattern)
    agree(errors[:-1], model.mack_std_err_.values[..., -1])
    agree(errors[-1], model.total_mack_std_err_)


@pytest.mark.parametrize("name", ["raa", "usaa incurred", "quarterly paid", "prism"])
def test_methods_with_exposure(samples, name):
    triangle = developed(samples[name])
    paid = cells(triangle)
    origins = len(paid)
    exposure = np.nanmax(paid) * np.linspace(1.2, 2, origins)
    weight = triangle.latest_diagonal.set_backend("numpy").copy()
    weight.values = exposure.reshape(1, 1, -1, 1)
    # The package trends an unfinished origin only to the valuation, though it forecasts all of it.
    trend = 0 if name == "quarterly paid" else 0.04
    choices = Choices(
        patterns={PAID: PatternChoices(Averaging(skip_zeros=True))},
        loss_ratios=dict.fromkeys(range(origins), 0.7),
        trend=trend,
        decay=0.8,
    )
    ours = review(Stack({PAID: paid[None]}, exposure[None]), choices).ultimates
    for method, model in {
        Method(PAID, "bornhuetter_ferguson"): cl.BornhuetterFerguson(apriori=0.7),
        Method(PAID, "benktander"): cl.Benktander(apriori=0.7, n_iters=2),
        Method(PAID, "cape_cod"): cl.CapeCod(trend=trend, decay=0.8),
        EXPECTED_LOSS_RATIO: cl.ExpectedLoss(apriori=0.7),
    }.items():
        agree(ours[method], model.fit(triangle, sample_weight=weight).ultimate_)


@pytest.mark.parametrize("name", ["mcl", "usaa"])
def test_munich(name):
    both = cl.load_sample(name)
    adjusted = cl.MunichAdjustment(("paid", "incurred")).fit_transform(developed(both))
    theirs = cl.Chainladder().fit(adjusted).ultimate_
    stack = Stack({PAID: cells(both["paid"])[None], REPORTED: cells(both["incurred"])[None]})
    ours = review(stack, Choices()).ultimates
    agree(ours[Method(PAID, "munich")], theirs["paid"])
    agree(ours[Method(REPORTED, "munich")], theirs["incurred"])


@pytest.mark.parametrize("name", ["genins", "ukmotor"])
def test_bootstrap_within_its_sampling_error(samples, name):
    draws = 4000
    resampled = cl.BootstrapODPSample(n_sims=draws, random_state=1).fit_transform(samples[name])
    squares = cl.Chainladder().fit(resampled).full_triangle_.values
    theirs = (squares[:, 0, :, -1] - resampled.latest_diagonal.values[:, 0, :, 0]).sum(axis=1)
    ours = bootstrap_reserves(cells(samples[name]), 10 * draws, seed=0).sum(axis=1)
    error = theirs.std() / np.sqrt(draws)
    assert ours.mean() == pytest.approx(theirs.mean(), abs=3 * error)
    assert ours.std() == pytest.approx(theirs.std(), abs=3 * error)


@pytest.mark.parametrize(
    ("name", "reserve", "error"),
    [
        ("raa", 52_135, 26_909),
        ("genins", 18_680_856, 2_447_095),
        ("usaa incurred", -755_258, 160_799),
    ],
)
def test_textbook_figures(samples, name, reserve, error):
    paid = cells(samples[name])
    pattern = fit_pattern(paid)
    assert round((chain_ladder(paid, pattern) - latest(paid)).sum()) == reserve
    assert round(prediction_error(paid, pattern)[-1]) == error


def test_the_bootstrap_s_dispersion(samples, monkeypatch):
    monkeypatch.setattr(bootstrap, "_paid", lambda _, mean, dispersion: (mean > 0) * dispersion)
    theirs = cl.BootstrapODPSample(n_sims=2).fit(samples["genins"]).scale_
    agree(bootstrap_reserves(cells(samples["genins"]), 50, seed=0).max(), theirs)


def test_the_one_year_error_of_merz_and_wuthrich():
    """Their example of 2008, by origin and in total, as R's ChainLadder package prints it."""
    paid = cells(cl.load_sample("mw2008"))
    by_origin = [0, 566.17, 1486.56, 3923.10, 9722.86, 28442.62, 20954.29, 28119.32, 53320.82]
    one_year = prediction_error(paid, fit_pattern(paid), horizon=1)
    assert one_year == pytest.approx([*by_origin, 81_080.55], abs=0.01)
    assert prediction_error(paid, fit_pattern(paid))[-1] == pytest.approx(108_401.39, abs=0.01)
