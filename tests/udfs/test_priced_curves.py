"""The curves that price limits: their formulas, their choice, their tables and their checks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from lossml_spark import ConfigError, SeverityCurves
from lossml_spark.core.findings import Findings
from lossml_spark.severity.checks import check_curves
from lossml_spark.severity.costs import Costs, curve_table, default_limits, survival_table
from lossml_spark.severity.piles import find_piles
from lossml_spark.severity.settings import Layer, Loads
from lossml_udfs.severity.lognormal import limited_mean
from lossml_udfs.severity.pricing import shapes
from lossml_udfs.severity.pricing.bands import Bands
from lossml_udfs.severity.pricing.choice import grounded, select
from lossml_udfs.severity.pricing.curve import Curve, Piece
from lossml_udfs.severity.pricing.fitting import Prior, fit
from lossml_udfs.severity.pricing.kaplan_meier import KaplanMeier
from lossml_udfs.severity.pricing.prices import Prices, Rival
from lossml_udfs.severity.pricing.sample import Sample
from oracles import mlape
from oracles.limit_factors import TRUTHS, kaplan_meier_mean, points_of

LIMITS = np.array([25e3, 1e5, 25e4, 1e6])


def priced(claims, wanted="best"):
    logs = np.log(claims["amount"])
    centres = logs.groupby(claims["segment"]).agg(["mean", "std"]).fillna(1.0).to_numpy()
    return grounded(
        select(points_of(claims), centres, np.array([logs.mean(), logs.std()]), wanted).prices
    )


@cache
def book(truth, wanted="best", truncation=None):
    given = {"truncations": [truncation]} if truncation else {}
    return priced(TRUTHS[truth].claims(1, 8000, **given), wanted)


def curve_of(*pieces):
    return Curve(
        tuple(Piece(shape, np.array(own, float), np.eye(len(own))) for shape, own in pieces)
    )


def warnings(prices, limits=LIMITS, **settings):
    findings = Findings()
    check_curves(
        findings, prices, limits, limits[0], SeverityCurves(segments="a", features="a", **settings)
    )
    assert any("actual / expected" in note for note in findings.notes)
    return {check.name for check in findings.checks if check.level == "warning"}


def test_kaplan_meier_is_the_claim_by_claim_one():
    claims = TRUTHS["lomax"].claims(0, 1500, limits=(2e4, 1e5, 5e5))
    sample, limits = Sample.of(points_of(claims)), np.array([3e3, 2e4, 123e3, 5e5, 6e5])
    *found, beyond = KaplanMeier.of(sample, sample.floor).limited_mean(limits)
    assert found == pytest.approx([kaplan_meier_mean(claims, own) for own in limits[:-1]], rel=1e-5)
    assert np.isnan(beyond)
    assert sample.reaching(limits).tolist() == [(claims["amount"] >= own).sum() for own in limits]


def test_kaplan_meiers_errors_are_those_of_a_mean_when_nothing_is_hidden():
    claims = TRUTHS["lognormal"].claims(0, 4000, [0.0], [np.inf])
    capped = np.minimum(claims["amount"].to_numpy(), LIMITS[:3, None])
    found = KaplanMeier.of(Sample.of(points_of(claims)), 0).covariance(LIMITS[:3])
    assert found == pytest.approx(np.cov(capped, ddof=0) / 4000, rel=1e-3)


def test_a_few_claims_with_no_deductible_do_not_set_the_floor():
    claims = TRUTHS["lognormal"].claims(0, 1000, [1000.0, 5000])
    claims.loc[:1, ["amount", "truncation"]] = [[20, 0], [70, 0]]
    assert Sample.of(points_of(claims)).floor == 1000
    assert Sample.of(points_of(TRUTHS["lognormal"].claims(0, 1000))).floor == 0


def test_bands_give_the_hazard_even_where_all_claims_are_censored_inside_one():
    amounts = stats.expon.ppf((np.arange(4000) + 0.5) / 4000, scale=1000)
    claims = pd.DataFrame({"amount": amounts.clip(max=1200), "censored": amounts >= 1200})
    sample = Sample.of(points_of(claims.assign(truncation=0.0, segment=0, fold=0)))
    bands = Bands.of(sample, np.array([0.0, 300, 1000, 2000]))
    assert bands.ended / bands.exposed == pytest.approx([0.3, 0.7, 1], rel=0.01)
    low, true, high = (
        bands.nll(curve_of((shapes.MixedExponentialShape((0.0,)), [np.log(mean)])))
        for mean in (970, 1000, 1030)
    )
    assert true < min(low, high)


def test_limited_means_are_the_closed_forms():
    lognormal = shapes.LognormalShape((0.0,)), [9, np.log(1.5)]
    exact = limited_mean(np.array([[9, 1.5]]), LIMITS)[0]
    assert curve_of(lognormal).limited_mean(LIMITS) == pytest.approx(exact, rel=1e-9)
    above = curve_of((shapes.LognormalShape((5e4,)), lognormal[1])).limited_mean(LIMITS)
    assert above == pytest.approx(limited_mean(np.array([[9, 1.5]]), LIMITS, 5e4)[0], rel=1e-9)
    assert above[1:] == pytest.approx(mlape.capped_mean(9, 1.5, 5e4, LIMITS[1:]))

    mixed = curve_of((shapes.MixedExponentialShape((0.0,)), np.log([2e3, 9e4, 0.25])))
    parts = [w * mean * -np.expm1(-LIMITS / mean) for w, mean in ((0.8, 2e3), (0.2, 9e4))]
    assert mixed.limited_mean(LIMITS) == pytest.approx(sum(parts), rel=1e-9)

    spliced = curve_of(lognormal, (shapes.ParetoShape((25e3,)), np.log([3e4, 0.7])))
    tail = [integrate.quad(stats.genpareto(0.7, 25e3, 3e4).sf, 25e3, own)[0] for own in LIMITS]
    share = stats.lognorm.sf(25e3, 1.5, scale=np.exp(9))
    assert spliced.limited_mean(LIMITS) == pytest.approx(exact[0] + share * np.array(tail))


def test_a_lognormals_fit_and_errors_are_the_oracles():
    claims = TRUTHS["lognormal"].claims(0, 600)
    wide = Prior(np.array([8.0, 0]), np.full(2, 1e3))
    piece = fit(shapes.LognormalShape((0.0,)), np.inf, Sample.of(points_of(claims)), wide)
    expected = mlape.fit(claims)
    assert [piece.values[0], np.exp(piece.values[1])] == pytest.approx(expected, abs=1e-3)
    to_sigma = np.diag([1, expected[1]])
    assert to_sigma @ piece.covariance @ to_sigma == pytest.approx(
        mlape.covariance(claims, expected), rel=0.01
    )


def test_a_tails_fit_allows_for_truncation_and_limits():
    claims = TRUTHS["lomax"].claims(0, 3000, [0.0, 8e4], [3e5, 1e6])
    large = claims[claims["amount"] >= 5e4]

    def nll(logs):
        tail = stats.genpareto(np.exp(logs[1]), 5e4, np.exp(logs[0]))
        own = np.where(large["censored"], tail.logsf(large["amount"]), tail.logpdf(large["amount"]))
        return -np.sum(own - tail.logsf(large["truncation"]))

    wide = Prior(np.array([10.0, 0]), np.full(2, 1e3))
    piece = fit(shapes.ParetoShape((5e4,)), np.inf, Sample.of(points_of(claims)), wide)
    assert piece.values == pytest.approx(optimize.minimize(nll, wide.mean).x, abs=2e-3)


@pytest.mark.parametrize(
    ("truth", "curve"),
    [
        ("lognormal", "lognormal"),
        ("pareto tail", "lognormal_pareto"),
        ("mixed exponential", "mixed_exponential"),
    ],
)
def test_each_truth_gets_its_own_curve_and_no_warning(truth, curve):
    prices, means = book(truth), TRUTHS[truth].limited_mean(LIMITS)
    table = Costs(prices, 0.99, None).factors(0, LIMITS, 25e3)
    assert prices.curves[0].name == curve
    assert pd.Series(means / means[0]).between(table["ilf_low"], table["ilf_high"]).all()
    assert (table["ilf_high"] / table["ilf_low"]).max() < 1.25
    assert warnings(prices) == set()
    assert Prices.from_dict(prices.to_dict()).expected(0, LIMITS).values == pytest.approx(
        table["lev"]
    )


def test_the_nearest_curve_is_taken_when_the_claims_factors_reject_the_likeliest(monkeypatch):
    monkeypatch.setattr(Bands, "nll", lambda self, curve: -100.0 * (curve.name == "lognormal"))
    prices = priced(TRUTHS["pareto tail"].claims(1, 8000))
    assert prices.limited_mean(0, LIMITS) == pytest.approx(
        prices.observed(0, LIMITS).values, rel=0.03
    )


def test_an_empirical_body_has_kaplan_meiers_means_and_errors():
    sample, knots = book("lognormal").book, (0.0, *np.geomspace(300, 8e4, 25))
    vague = Prior(np.full(26, -10.0), np.full(26, 30.0))
    curve = Curve((fit(shapes.EmpiricalShape(knots), 1e5, sample, vague),))
    seen = KaplanMeier.of(sample, 0)
    assert curve.limited_mean(LIMITS[:2]) == pytest.approx(seen.limited_mean(LIMITS[:2]), rel=0.005)
    assert curve.covariance(LIMITS[:2]) == pytest.approx(seen.covariance(LIMITS[:2]), rel=0.05)


def test_a_factors_interval_is_the_scatter_of_fits():
    shape, wide = shapes.LognormalShape((0.0,)), Prior(np.array([9.0, 0.4]), np.full(2, 10.0))
    tables = []
    for seed in range(60):
        sample = Sample.of(points_of(TRUTHS["lognormal"].claims(seed, 500)))
        curve = Curve((fit(shape, np.inf, sample, wide),))
        tables.append(
            Costs(Prices([curve], curve, [sample]), 0.9, None).factors(None, LIMITS[3:], 25e3)
        )
    table = pd.concat(tables)
    assert (table["ilf_high"] - table["ilf_low"]).mean() == pytest.approx(
        2 * 1.645 * table["ilf"].std(), rel=0.2
    )


def test_an_interval_widens_for_the_curves_that_the_claims_do_not_rule_out():
    prices = book("lognormal", truncation=2000.0)
    heavier = curve_of((shapes.LognormalShape((2000.0,)), [9, np.log(1.6)]))
    alone, doubted = (
        replace(prices, rivals=rivals).expected(None, LIMITS).ratios(np.eye(4))
        for rivals in ([], [Rival(0.25, [heavier])])
    )
    seen = prices.above(0, np.array([2000.0]))
    other = prices.limited_mean(0, np.array([2000.0])) + seen * (
        heavier.limited_mean(LIMITS) - 2000
    )
    assert doubted[1] == pytest.approx(np.hypot(alone[1], np.log(other / alone[0]) / 2), rel=0.01)
    assert 0.9 < sum(rival.weight for rival in prices.rivals) <= 1 + 1e-9


@pytest.mark.parametrize(
    ("file", "column", "top"),
    [
        ("fremtpl2_claims.parquet", "ClaimAmount", 1e5),
        ("wisconsin_property_claims.csv", "Claim", 3e5),
        ("iso_liability_censored.csv", "Loss", 3e5),
    ],
)
def test_real_books_are_priced_near_their_claims(shared, file, column, top):
    rows = (pd.read_csv if file.endswith("csv") else pd.read_parquet)(shared / "data" / file)
    claims = rows.assign(amount=rows[column], censored=rows.get("Censored", 0) == 1, truncation=0.0)
    prices = priced(claims.assign(segment=0, fold=np.arange(len(rows)) % 6))
    limits = default_limits(prices, None)
    means = np.array([kaplan_meier_mean(claims, own) for own in (limits[0], top)])
    assert Costs(prices, 0.9, None).factors(None, np.array([top]), limits[0])[
        "ilf"
    ].item() == pytest.approx(means[1] / means[0], rel=0.03)
    assert warnings(prices, limits) == set()


@given(
    st.sampled_from(["lognormal", "pareto tail", "mixed exponential"]),
    st.floats(10, 1e6),
    st.floats(0, 1),
)
def test_factors_rise_at_a_falling_rate_even_when_loaded(truth, step, risk):
    costs = Costs(book(truth), 0.9, Loads(expense_per_claim=300, risk=risk))
    table = costs.factors(None, step * np.arange(1, 9), step)
    for name in ("ilf", "loaded_ilf"):
        assert (np.diff(table[name]) > 0).all()
        assert (np.diff(table[name], 2) < 0).all()


def test_a_thin_cluster_borrows_the_books_tail_and_a_large_one_has_its_own():
    heavy, light = TRUTHS["lomax"].claims(0, 6000), TRUTHS["lognormal"].claims(1, 6000)
    thin = TRUTHS["lomax"].claims(2, 60).query("amount < 2e4")
    prices = priced(pd.concat([heavy, light.assign(segment=1), thin.assign(segment=2)]), "pareto")
    whole = prices.pooled.pieces[-1].values
    _, own, borrowed = (curve.pieces[-1].values for curve in prices.curves)
    assert borrowed == pytest.approx(whole)
    assert own[1] < whole[1] - 0.05 and own[0] < whole[0]
    assert curve_table(prices).query("parameter == 'shape'")["value"].iloc[2] == pytest.approx(
        np.exp(whole[1])
    )


def test_the_book_is_its_clusters_mix_from_the_ground_up():
    cheap = TRUTHS["lognormal"].claims(0, 8000, [0.0], [np.inf])
    dear = cheap.assign(amount=cheap["amount"] * 4, segment=1)
    seen = pd.concat([cheap, dear]).query("amount >= 4000").assign(truncation=4000.0)
    centres = np.array([[9, 1.5], [10.39, 1.5]])
    prices = grounded(select(points_of(seen), centres, centres[0]).prices)
    assert (prices.condition, prices.shares) == (0, pytest.approx([0.5, 0.5], abs=0.02))
    means = limited_mean(centres, LIMITS).mean(axis=0)
    assert prices.observed(None, LIMITS).values == pytest.approx(means, rel=0.05)
    assert warnings(prices) == set()
    swapped = replace(prices, curves=prices.curves[::-1])
    assert "cluster_gap" in warnings(swapped)


def test_limits_that_differ_by_cluster_are_no_gap():
    cheap = TRUTHS["lognormal"].claims(0, 6000, [0.0], [5e4])
    dear = TRUTHS["lognormal"].claims(2, 6000, [0.0], [1e6]).eval("amount = 6 * amount")
    centres = np.array([[9, 1.5], [10.79, 1.5]])
    prices = select(
        points_of(pd.concat([cheap, dear.assign(segment=1)])), centres, centres[0]
    ).prices
    means = limited_mean(centres, LIMITS).mean(axis=0)
    assert prices.limited_mean(None, LIMITS) == pytest.approx(means, rel=0.03)
    assert prices.observed(None, LIMITS).values[-1] > 1.04 * means[-1]
    assert ({curve.name for curve in prices.curves}, warnings(prices)) == ({"lognormal"}, set())


def test_layers_and_credits_come_from_the_same_curve():
    prices = book("pareto tail")
    (curve,) = prices.curves
    costs = Costs(prices, 0.9, Loads(expense_per_claim=200, expense_share=0.1, risk=0.25))

    def area(low, high, power=1.0):
        return integrate.quad(
            lambda x: curve.above(np.array([x]))[0] ** power, low, high, limit=200
        )[0]

    layers = costs.layers(0, [Layer(attachment=0, limit=1e5), Layer(attachment=1e5, limit=4e5)])
    assert layers["cost"].tolist() == pytest.approx([area(0, 1e5), area(1e5, 5e5)])
    loaded = 1.1 * np.array([area(0, 1e5, 0.8) + 200, area(1e5, 5e5, 0.8)])
    assert layers["loaded_cost"].tolist() == pytest.approx(loaded)
    assert layers.eval("cost_low < observed_cost < cost_high").all()
    factor = costs.factors(0, np.array([5e5]), 1e5)["loaded_ilf"].item()
    assert factor == pytest.approx(loaded.sum() / loaded[0])
    credit = costs.credits(0, np.array([2500.0]), 1e5).iloc[0]
    assert credit["credit_low"] < credit["credit"] == pytest.approx(area(0, 2500) / area(0, 1e5))
    assert credit["loaded_credit"] == pytest.approx(1.1 * area(0, 2500, 0.8) / loaded[0])
    with pytest.raises(ConfigError, match="not below the base limit"):
        costs.credits(0, np.array([1e5]), 1e5)


def test_a_lognormal_that_misses_the_tail_is_a_warning():
    assert warnings(book("pareto tail", "lognormal")) == {"factor_gap"}
    low = book("lognormal").with_lognormals(np.array([[8.8, 1.5]]))
    assert "actual_to_expected" in warnings(low)
    assert warnings(book("lognormal"), [*LIMITS, 5e6]) == {"limit_beyond_data"}


def test_below_truncation_only_a_lognormal_that_is_mostly_seen_is_identified():
    assert book("lognormal", truncation=2000.0).condition == 0
    assert book("lognormal", truncation=2e4).condition == 2e4
    prices = book("pareto tail", truncation=2e4)
    assert warnings(prices) == {"below_truncation"}
    assert warnings(prices, conditional=True) == set()
    assert "limit_below_truncation" in warnings(prices, [1e4, 1e5])
    assert default_limits(prices, None)[0] > 2e4
    truth, costs = TRUTHS["pareto tail"], Costs(prices, 0.9, None)
    means = 2e4 + (truth.limited_mean(LIMITS) - truth.limited_mean(2e4)) / truth.above(2e4)
    assert prices.limited_mean(None, LIMITS) == pytest.approx(means, rel=0.04)
    credit = costs.credits(0, LIMITS[:1], 1e5)["credit"].item()
    assert credit == pytest.approx((means[0] - 2e4) / (means[1] - 2e4), rel=0.04)
    with pytest.raises(ConfigError, match="show nothing below their truncation point of 20,000"):
        costs.credits(0, np.array([500.0]), 1e5)


@pytest.mark.parametrize("size", [3, 12, 70, 200])
@pytest.mark.parametrize("truncation", [0.0, 5000])
def test_a_small_book_is_priced(size, truncation):
    prices = priced(TRUTHS["lognormal"].claims(0, size, [truncation]), "pareto")
    limits = default_limits(prices, None)
    table = Costs(prices, 0.9, None).factors(None, np.array(limits), limits[0])
    assert np.isfinite(table[["lev", "ilf", "ilf_low", "ilf_high"]]).all(axis=None)
    assert ("curve" in warnings(prices, limits, curve="pareto")) == (size < 200)


def test_the_charts_mean_excess_is_that_of_the_claims():
    claims = TRUTHS["lognormal"].claims(0, 2000, [0.0], [np.inf])
    row = survival_table(priced(claims), np.array([[9, 1.5]])).iloc[40]
    larger = claims["amount"][claims["amount"] > row["amount"]]
    assert row["observed_survival"] == pytest.approx(len(larger) / 2000, rel=0.01)
    assert row["observed_mean_excess"] == pytest.approx(larger.mean() - row["amount"], rel=0.01)


@pytest.mark.parametrize(
    ("limits", "rounding", "piles"),
    [
        ([np.inf], 0.01, []),
        ([np.inf], 1000, []),
        ([2e4, 25e3, 1e5], 0.01, [2e4, 25e3, 1e5]),
        ([3000.0], 0.01, [3000]),
    ],
)
def test_limits_make_piles_and_rounding_does_not(limits, rounding, piles):
    amounts = TRUTHS["lognormal"].claims(0, 4000, [0.0], limits)["amount"]
    at, count = np.unique(np.ceil(amounts / rounding - 1e-6) * rounding, return_counts=True)
    assert list(find_piles(at, count, count)) == pytest.approx(piles)
