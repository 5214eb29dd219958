"""Whole fits of a rating plan on simulated books with a known truth. They need no Spark."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lossml_spark import ConfigError, InputError, RatingPlan
from lossml_spark.rating_plan import hand
from lossml_udfs.rating_plan import design, fitting
from lossml_udfs.rating_plan.axes import Bands, Levels
from lossml_udfs.rating_plan.plan import FactorTable, Plan
from plan_books import AREAS, fit, rates, simulate, true_frequency, true_severity

BOOK = simulate(60_000)
COUNTS = BOOK[:20_000].drop(columns="claim_amount")


def factor(fitted, table, *values):
    own = fitted.by_name[table]
    rows = (axis.rows(pd.Series([value]))[0] for axis, value in zip(own.axes, values, strict=True))
    return own.relativity[*rows]


def table(axis, *factors):
    return FactorTable((axis,), np.array(factors, float), np.ones(len(factors)))


def error(fitted, book, truth):
    return np.sqrt(np.mean(np.log(rates(fitted.plan, book) / truth) ** 2))


@pytest.fixture(scope="module")
def planted():
    book = BOOK.assign(premium=300 * BOOK["exposure"])
    return fit(book, cap=3000, test_share=0.2, compare=True, base_levels={"area": "town"})


def test_it_recovers_planted_steps_and_an_interaction_and_drops_noise(planted):
    assert list(planted.by_name) == ["age", "area", "car", "age x car"]
    assert planted.by_name["age"].axes[0].edges == (25, 60)
    assert planted.by_name["age x car"].axes == (Bands("age", (25,)), Levels("car", ("sports",)))
    assert factor(planted, "age x car", 20, "sports") == pytest.approx(2, rel=0.1)
    assert [factor(planted, "area", own) for own in AREAS] == pytest.approx(
        [*AREAS.values()], rel=0.06
    )
    assert factor(planted, "area", "town") == factor(planted, "area", "unseen") == 1
    assert planted.by_name["car"].severity.tolist() == pytest.approx([1, 1, 1.45, 1, 1], rel=0.05)
    assert error(planted, BOOK, true_frequency(BOOK) * true_severity(BOOK)) < 0.04
    assert not planted.warned


def test_it_balances_with_the_large_loss_load_and_shows_its_evidence(planted):
    charged = rates(planted.plan, BOOK) * BOOK["exposure"]
    assert planted.figures["plan", "train"]["large_loss_load"] > 0.01
    assert charged.sum() == pytest.approx(BOOK["claim_amount"].sum())
    city, is_city = planted.factors.set_index("level").loc["city"], BOOK["area"] == "city"
    own = BOOK[is_city][["exposure", "claim_count", "claim_amount"]].sum()
    assert [city["exposure"], city["claims"]] == pytest.approx(own.tolist()[:2])
    assert city["fitted"] == pytest.approx(charged[is_city].sum() / own["exposure"])
    assert city["observed"] == pytest.approx(own["claim_amount"] / own["exposure"], rel=0.01)
    assert city["change"] == pytest.approx(
        city["fitted"] * BOOK["exposure"].sum() / charged.sum() - 1
    )
    # Two large Poisson counts: the error of their log ratio is known.
    wanted = 1.645 * np.sqrt(
        1 / own["claim_count"] + 1 / BOOK.query("area == 'town'")["claim_count"].sum()
    )
    assert np.log(city["relativity_high"] / city["relativity"]) == pytest.approx(wanted, rel=0.1)


def test_the_rivals_are_measured_on_the_same_test_rows(planted):
    test = BOOK[np.random.default_rng(0).random(len(BOOK)) >= 0.8]
    flat = BOOK.drop(test.index)[["claim_count", "exposure"]].sum()
    claims, expected = test["claim_count"], test["exposure"] * flat.iloc[0] / flat.iloc[1]
    deviance = 2 * (claims * np.log(claims.clip(1) / expected) - claims + expected).sum()
    figures = pd.DataFrame(
        {name: own for (name, split), own in planted.figures.items() if split == "test"}
    )
    assert figures["constant"]["frequency_deviance"] == pytest.approx(
        deviance / test["exposure"].sum()
    )
    deviances = figures.loc["deviance"]
    assert (
        deviances["plan"]
        < deviances["glm"]
        < deviances["constant"]
        == pytest.approx(deviances["tariff"])
    )
    assert deviances["plan"] == pytest.approx(deviances["booster"], rel=0.003)
    assert figures["plan"]["gini"] > 0.2 and figures["constant"]["gini"] == pytest.approx(0)
    lift = planted.tables["double_lift"].query("model == 'glm'")
    assert (lift["plan"] / lift["rival"]).is_monotonic_increasing
    assert lift["exposure"].sum() == pytest.approx(test["exposure"].sum())


@pytest.mark.parametrize("seed", range(4))
def test_a_book_with_no_signal_gets_a_flat_rate(seed):
    book = simulate(5000, seed, lambda _: 0.15, lambda _: 1000)
    plan = fit(book).plan
    assert plan.tables == ()
    assert plan.base_rate == pytest.approx(book["claim_amount"].sum() / book["exposure"].sum())


def test_an_interaction_is_found_where_neither_feature_matters_alone():
    def crossed(book):
        return np.where((book["age"] <= 48) == (book["height"] <= 170), 0.3, 0.15)

    book = simulate(20_000, 0, crossed).drop(columns="claim_amount")
    assert error(fit(book, features=["age", "height"]), book, crossed(book)) < 0.12


def test_tweedie_finds_the_same_rates():
    fitted = fit(BOOK, features=["age", "area", "car"], model="tweedie")
    assert error(fitted, BOOK, true_frequency(BOOK) * true_severity(BOOK)) < 0.07
    assert "severity_relativity" not in fitted.factors


def test_a_claim_with_no_amount_counts_at_the_mean():
    book = BOOK[:10_000].assign(claim_amount=BOOK["claim_amount"].mask(BOOK.index % 4 == 0, 0))
    mean = book["claim_amount"].sum() / book.query("claim_amount > 0")["claim_count"].sum()
    charged = rates(fit(book, features=["area"]).plan, book) @ book["exposure"]
    assert charged == pytest.approx(mean * book["claim_count"].sum())


def test_summarised_cells_give_what_their_policies_give():
    book = simulate(60_000, 1)
    book["age"] = np.select([book["age"] <= 25, book["age"] > 60], [20, 70], 40)
    features = ["age", "area", "car", "colour"]
    cells = book.groupby(features, as_index=False)[
        ["exposure", "claim_count", "claim_amount"]
    ].sum()
    fitted = fit(cells, features=features, test_share=0.1)
    assert list(fitted.by_name) == ["age", "area", "car", "age x car"]
    assert error(fitted, book, true_frequency(book) * true_severity(book)) < 0.04
    assert not fitted.warned
    assert "summarised_rows" in fit(cells, features=["area"], cap=9000).warned


def test_a_thin_level_is_pulled_to_the_base_or_to_the_current_plan():
    book = COUNTS.copy()
    book.loc[:9, ["area", "claim_count"]] = "island", 0
    book.loc[:3, "claim_count"] = 1  # three times the book's frequency
    assert factor(fit(book, features=["area"]), "area", "island") < 1.3
    current = table(Levels("area", (*AREAS, "island")), 1.2, 1, 1, 0.7, 5, 1, 1)
    dearer = np.array([1, 1, 1, 1, 2, 1, 1.0])  # which a plan of counts must leave out
    current = replace(current, relativity=current.relativity * dearer, severity=dearer)
    fitted = fit(book, [current], features=["area"])
    assert factor(fitted, "area", "island") == pytest.approx(5, rel=0.3)
    assert factor(fitted, "area", "city") == pytest.approx(1.5, rel=0.1)
    assert fitted.factors.set_index("level")["current_relativity"]["city"] == pytest.approx(1.2)


def test_given_bands_base_levels_caps_and_rounding_are_kept():
    current = table(Levels("area", tuple(AREAS)), 1.234, 1, 1, 1, 1, 1)
    given = {"bands": {"age": [25, 30, 60]}, "base_levels": {"age": 70, "area": "town"}}
    fitted = fit(COUNTS, features=["age", "area"], decimals=2, interactions=0, **given)
    assert fitted.by_name["age"].axes[0].edges == (25, 30, 60)
    assert factor(fitted, "age", 70) == 1 and factor(fitted, "age", 40) > 1.3
    assert fitted.factors["relativity"].equals(fitted.factors["relativity"].round(2))
    capped = fit(
        COUNTS, [current], features=["area"], decimals=2, current_plan="x", max_factor_change=0.1
    )
    assert [factor(capped, "area", own) for own in ("city", "farm")] == [1.35, 0.9]
    assert rates(capped.plan, COUNTS) @ COUNTS["exposure"] == pytest.approx(
        COUNTS["claim_count"].sum()
    )


@pytest.mark.parametrize("current", [[], [table(Bands("age", (30.0, 50.0)), 3, 1, 1.3, 1)]])
def test_a_monotone_feature_is_so_for_every_risk(current):
    book = simulate(20_000, 0, lambda own: true_frequency(own) * (1 + (own["age"] > 70)))
    fitted = fit(book, current, features=["age", "car"], monotone={"age": "decreasing"})
    assert "age x car" in fitted.by_name
    for car in ("saloon", "sports", "van"):
        by_age = rates(fitted.plan, pd.DataFrame({"age": range(18, 80), "car": car}))
        assert (np.diff(by_age) <= 1e-9).all() and by_age[0] > 1.4 * by_age[-1]
    assert factor(fitted, "age", 28) / factor(fitted, "age", 35) < 1.2
    assert "monotone" not in fitted.warned and "observed_against_fitted" in fitted.warned


def test_a_corner_that_monotone_forbids_is_warned_of():
    def frequency(book):
        is_old = book["age"] > 50
        return 0.15 * np.where(is_old, np.where(book["area"] == "city", 0.4, 1.2), 1)

    book = simulate(30_000, 0, frequency).drop(columns="claim_amount")
    fitted = fit(book, features=["age", "area"], monotone={"age": "increasing"})
    assert "Where age x area is" in fitted.findings.warnings[0]


def test_a_current_factor_that_is_kept_has_the_interval_of_its_experience():
    current = table(Levels("area", tuple(AREAS)), *AREAS.values(), 1, 1)
    book = simulate(10_000, 0, lambda own: 0.15 * own["area"].map(AREAS))
    rows = fit(book.drop(columns="claim_amount"), [current], features=["area"]).factors.set_index(
        "level"
    )
    error = np.sqrt((1 / rows["claims"][["farm", "town"]]).sum())
    assert rows["relativity"]["farm"] == 0.7
    assert rows["relativity_high"]["farm"] == pytest.approx(0.7 * np.exp(1.645 * error), rel=0.01)


def test_controls_fixed_factors_and_offsets_are_not_charged_twice():
    """City risks were mostly written in the bad year, with no excess."""
    random = np.random.default_rng(1)
    is_city = simulate(40_000)["area"] == "city"
    year, excess = (
        np.where(random.random(40_000) < 0.2 + 0.6 * is_city, *own) for own in ("ba", "ny")
    )
    offset = np.where(is_city, 2.0, 1.0)
    burden = np.where(year == "b", 2, 1) * np.where(excess == "y", 0.5, 1) * offset
    book = simulate(
        40_000, 0, lambda own: true_frequency(own) * burden, year=year, excess=excess, offset=offset
    )
    given = {"controls": ["year"], "fixed": {"excess": {"n": 1, "y": 0.5}}}
    fitted = fit(book, features=["area"], base_levels={"area": "town", "year": "a"}, **given)
    assert list(fitted.by_name) == ["area", "excess"]
    assert factor(fitted, "area", "city") == pytest.approx(1.5, rel=0.07)
    assert factor(fitted, "excess", "y") == 0.5
    assert fitted.tables["controls"].set_index("level")["relativity"]["b"] == pytest.approx(
        2, rel=0.07
    )
    charged = rates(fitted.plan, book) * offset
    assert charged @ book["exposure"] == pytest.approx(book["claim_amount"].sum())
    assert not fitted.warned


@pytest.mark.parametrize("most_levels", [600, 100])
def test_territories_borrow_from_their_neighbours(monkeypatch, most_levels):
    monkeypatch.setattr(design, "MOST_OWN_LEVELS", most_levels)
    monkeypatch.setattr(design, "_TERRITORY_HALVINGS", 6)
    x, y = np.random.default_rng(1).integers(0, 14, (2, 15_000))
    truth = 0.1 * np.exp(np.exp(-((x - 4) ** 2 + (y - 9) ** 2) / 20))
    book = simulate(
        15_000, 0, lambda _: truth, x=x, y=y, zone=[f"{a}-{b}" for a, b in zip(x, y, strict=True)]
    )
    book = book.drop(columns="claim_amount")
    smoothed = fit(book, features=["zone"], territories={"zone": ["x", "y"]})
    assert error(smoothed, book, truth) < 0.6 * error(fit(book, features=["zone"]), book, truth)


def test_an_edited_plan_is_rebalanced_and_scored_beside_the_fitted_one():
    given = {"features": ["age", "area"], "test_share": 0.3, "monotone": {"age": "decreasing"}}
    plan = fit(COUNTS, **given).plan
    same = fit(COUNTS, edited=plan, **given)
    assert same.figures["edited", "test"]["deviance"] == pytest.approx(
        same.figures["plan", "test"]["deviance"]
    )
    age = table(Bands("age", (25.5, 70.0)), 1.2, 1, 1.1, 1)
    edited = fit(COUNTS, edited=replace(plan, tables=(age, plan.tables[1])), **given)
    assert factor(edited, "age", 75) == 1.1
    assert rates(edited.plan, COUNTS) @ COUNTS["exposure"] == pytest.approx(
        COUNTS["claim_count"].sum()
    )
    for split in ("train", "test"):
        assert (
            edited.figures["edited", split]["deviance"] > edited.figures["plan", split]["deviance"]
        )
    assert edited.warned == {"monotone", "observed_against_fitted"}
    assert edited.factors["fitted_relativity"][0] == pytest.approx(2.3, rel=0.15)


def test_the_indicated_change_and_who_moves():
    book = BOOK[:20_000].assign(premium=300 * BOOK["exposure"] * (BOOK.index % 10 > 0))
    level = {"expenses": {"fixed": 12, "variable": 0.2, "claims": 0.1}, "profit": 0.05}
    fitted = fit(book, features=["area", "car"], max_premium_change=0.25, **level)
    priced = book.query("premium > 0")
    new = priced["exposure"] * (rates(fitted.plan, priced) * 1.1 + 12) / 0.75
    figures, moved = fitted.figures["plan", "train"], fitted.tables["dislocation"]
    assert figures["indicated_change"] == pytest.approx(new.sum() / priced["premium"].sum() - 1)
    assert (
        moved.query("above >= 0.25")["records"].sum() == (new > 1.25 * priced["premium"]).sum() > 0
    )
    capped = (new * figures["off_balance"]).clip(0.75 * priced["premium"], 1.25 * priced["premium"])
    assert capped.sum() == pytest.approx(new.sum())
    with pytest.raises(ConfigError, match="cannot keep the total"):
        fit(book, features=["area"], max_premium_change=0.01, **level)


def test_the_checks_trip(monkeypatch):
    tariff = (true_frequency(BOOK) * BOOK["exposure"])[:20_000]
    blind = fit(COUNTS.assign(premium=tariff), features=["colour"], test_share=0.3)
    assert blind.warned == {"against_tariff"}
    huge = BOOK[:5000].copy()
    huge.loc[huge["claim_amount"].idxmax(), "claim_amount"] = 1e6
    assert fit(huge, features=["area"]).warned == {"rate_level"}
    with monkeypatch.context() as patch:
        for module in (hand, design):
            patch.setattr(module, "MOST_OWN_LEVELS", 3)
        few = fit(COUNTS, features=["area"])
    assert "many_levels" in few.warned and factor(few, "area", "farm") == 1
    slip = Plan(
        0.2, 1.0, (table(Levels("area", ("City", "town", "village", "farm")), 1, 1, 1, 1, 1, 1),)
    )
    assert "unlisted_levels" in fit(COUNTS[:3000], edited=slip, features=["area"]).warned
    monkeypatch.setattr(fitting, "_MOST_PASSES", 1)
    monkeypatch.setattr(fitting, "_LONGEST_STEP", 0.01)
    assert "convergence" in fit(COUNTS, features=["area"]).warned


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"monotone": {"area": "increasing"}}, "monotone: 'area' is not a numeric feature"),
        ({"bands": {"agee": [30]}}, "Did you mean 'age'"),
        ({"base_levels": {"area": "citty"}}, "has no level 'citty'. Did you mean 'city'"),
        ({"base_levels": {"age": "old"}}, "age is a number"),
        ({"features": ["age"], "fixed": {"car": {"van": 1.2}}}, "no factor for 'saloon' and"),
        ({"profit": 0.05}, "need losses"),
        ({"max_premium_change": 0.1}, "needs columns.premium"),
        ({"model": "tweedie"}, "0 with an amount"),
    ],
)
def test_a_setting_that_the_book_cannot_meet_is_named(given, message):
    with pytest.raises((ConfigError, InputError), match=message):
        fit(COUNTS[:500], **given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bands": {"age": [30, 30]}}, "must rise"),
        ({"max_factor_change": 0.1}, "needs a current_plan"),
        ({"expenses": {"variable": 0.9}, "profit": 0.1}, "leave nothing"),
    ],
)
def test_settings_that_disagree_are_refused(given, message):
    with pytest.raises(ConfigError, match=message):
        RatingPlan(**given)
