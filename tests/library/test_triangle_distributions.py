"""The default model's settings, totals and checks. None of this needs Spark."""

import re

import numpy as np
import pandas as pd
import pytest

from lossml_spark import ConfigError, TriangleReserving
from lossml_spark.core.findings import Findings
from lossml_spark.reserving.triangles.against_review import check_against_review
from lossml_spark.reserving.triangles.checks import check_fits
from lossml_spark.reserving.triangles.evidence_checks import check_trends
from oracles.triangles import cells, ladder_reserve, read, warned

ROWS = cells()
PREMIUM = {"exposure": "premium"}
BOTH = {"exposure": "premium", "reported": "reported"}
YEAR = ROWS["origin"] + ROWS["lag"] // 12 - 1
IS_NEWEST = ROWS["origin"] == 2024


def reserved(rows, columns=None, keys=(), **settings):
    columns = columns or {}
    amounts = {name: name for name in ("paid", *{"reported"} & set(columns))}
    _, triangles = read(rows, amounts, keys=list(keys), columns=columns)
    estimator = TriangleReserving(cumulative=True, keys=list(keys), columns=columns, **settings)
    return estimator.reserve(triangles)


def mean(summary):
    return summary.tables["totals"]["mean"][0]


def books(**rows):
    return pd.concat(rows, names=["line"]).reset_index(level=0)


@pytest.mark.parametrize("columns", [{}, PREMIUM, BOTH])
def test_a_clean_triangle_is_near_the_chain_ladder_with_no_warning(columns):
    summary = reserved(ROWS, columns)
    assert (mean(summary), summary.warnings) == (pytest.approx(ladder_reserve(ROWS), rel=0.03), [])
    assert summary.tables["reserves"]["flags"].isna().all()


@pytest.mark.parametrize(
    "developed", [[1.2, 1.12, 1.07, 1.03, 1.01, 1], [0.55, 0.98, 1.08, 1.04, 1.02, 1]]
)
def test_falling_amounts_and_late_recoveries_keep_their_sign(developed):
    rows = cells(developed=np.array(developed))
    summary = reserved(rows)
    assert mean(summary) == pytest.approx(ladder_reserve(rows), rel=0.05)
    assert (summary.tables["reserves"]["mean"][1:4] < 0).all()


@pytest.mark.parametrize("paid", [0, 1, -20])
def test_a_newest_year_with_next_to_nothing_paid_is_reserved_from_its_premium(paid):
    rows = ROWS.assign(paid=ROWS["paid"].mask(IS_NEWEST, paid))
    summary = reserved(rows, PREMIUM)
    expected = 0.7 * 0.65 * ROWS["premium"].max()
    assert summary.tables["reserves"]["mean"][5] == pytest.approx(expected, rel=0.05)
    assert any(note.startswith("Next to nothing is paid for 2024") for note in summary.notes)


def test_with_reported_losses_what_is_not_yet_paid_is_all_to_come():
    summary = reserved(ROWS.assign(paid=ROWS["paid"].mask(IS_NEWEST, 0)), {"reported": "reported"})
    expected = 0.7 * ROWS["premium"].max()
    assert summary.tables["reserves"]["mean"][5] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("changes", "columns", "settings", "warning"),
    [
        ({"paid": ROWS["paid"].mask(IS_NEWEST, 0)}, {}, {}, "empty_origins"),
        ({"premium": ROWS["premium"].mask(IS_NEWEST)}, PREMIUM, {}, "exposure"),
        ({"reported": ROWS["reported"].mask(IS_NEWEST)}, BOTH, {}, "reported"),
        ({"paid": ROWS["paid"].mask(ROWS["lag"] == 60)}, {}, {}, "missing_factors"),
        ({"reported": ROWS["reported"] / 1000}, BOTH, {}, "paid_above_reported"),
        ({"reported": ROWS["reported"].mask(YEAR < 2021, 0)}, BOTH, {}, "paid_above_reported"),
        ({"reported": ROWS["reported"] * 1.3}, BOTH, {}, "tail"),
        ({"paid": ROWS["paid"] * ROWS["lag"]}, {}, {}, "tail"),
        ({"paid": 1e4 - ROWS["lag"]}, {}, {"tail": "exponential"}, "fitted_tail"),
    ],
)
def test_what_the_evidence_lacks_is_a_warning(changes, columns, settings, warning):
    summary = reserved(ROWS.assign(**changes), columns, **settings)
    assert warning in warned(summary)
    assert np.isfinite(summary.tables["totals"][["mean", "sd", "p99_5"]]).all(axis=None)


@pytest.mark.parametrize("origin", [2020, 2022, 2024])
def test_a_large_open_claim_is_reserved_nearly_in_full(origin):
    is_known = (ROWS["origin"] == origin) & (YEAR == 2024)
    rows = ROWS.assign(reported=ROWS["reported"] + 9000 * is_known)
    (case,) = (rows["reported"] - rows["paid"])[is_known]
    assert reserved(rows, BOTH).tables["reserves"]["mean"][origin - 2019] >= 0.95 * case


@pytest.mark.parametrize("times", [0.5, 0.001, 2])
def test_a_premium_that_the_losses_belie_is_not_used(times):
    rows = ROWS.assign(premium=ROWS["premium"] * np.where(IS_NEWEST, times, 1))
    summary = reserved(rows, PREMIUM)
    assert mean(summary) == pytest.approx(ladder_reserve(ROWS), rel=0.03)
    assert warned(summary) == {"odd_loss_ratio"}


def test_a_tail_from_the_case_reserves_leaves_nothing_to_warn_of():
    summary = reserved(ROWS.assign(reported=1.3 * ROWS["reported"]), BOTH, tail="reported")
    paid = ROWS.loc[YEAR == 2024, "paid"].sum()
    expected = 1.3 * (paid + ladder_reserve(ROWS)) - paid
    assert (mean(summary), summary.warnings) == (pytest.approx(expected, rel=0.02), [])


def test_a_trend_that_is_not_followed_is_a_warning_unless_reported_losses_settle_it():
    for paid_share, words in ((np.nan, ["too high"]), (0.98, [])):
        fits = pd.DataFrame({"paid_share": [paid_share], "trend_left": -110.0})
        check_trends(findings := Findings(), fits, 1000)
        assert re.findall("too (?:high|low)", " ".join(findings.warnings)) == words


def test_a_mean_far_from_the_review_and_a_narrow_spread_are_flagged():
    _, triangles = read(books(far=ROWS, narrow=ROWS, sound=ROWS), keys=["line"])
    ladder = ladder_reserve(ROWS)
    totals = pd.DataFrame(
        {
            "line": ["far", "narrow", "sound"],
            "mean": [1.5 * ladder, ladder, ladder],
            "sd": [900, 20, 900],
        }
    )
    settings = TriangleReserving(cumulative=True, keys=["line"])
    flags = check_against_review(findings := Findings(), triangles, totals, settings)
    assert flags.tolist() == ["far from the review", "narrower than Mack", ""]
    assert " far (" in findings.warnings[0] and " narrow (" in findings.warnings[1]


def test_peers_are_found_by_the_key_that_tells_patterns_apart():
    patterns = {"slow": [0.1, 0.3, 0.55, 0.8, 0.95, 1], "quick": [0.7, 0.9, 0.96, 0.98, 0.995, 1]}
    rows = pd.concat(
        cells(10 * len(line) + state, np.array(own), 0.2).assign(line=line, state=str(state))
        for line, own in patterns.items()
        for state in range(8)
    )
    found, given, alone = (
        reserved(rows, keys=["state", "line"], peers_by=by) for by in (None, "line", False)
    )
    assert any("16 triangles of 16 lean" in note and "same line" in note for note in found.notes)
    assert mean(found) == mean(given) != mean(alone)


def test_totals_follow_the_stated_correlations():
    rows = books(auto=ROWS, home=cells(1), work=cells(2))
    rows = pd.concat([rows.assign(state="NY"), rows.assign(state="TX", paid=2 * rows["paid"])])
    summary = reserved(
        rows,
        keys=["state", "line"],
        total_by="state",
        correlation=0.1,
        correlations={"work": {"auto": 0.6}},
        discount=0.05,
    )
    own = summary.tables["reserves"].query("origin.isna() and state == 'TX'")
    matrix = np.array([[1, 0.1, 0.6], [0.1, 1, 0.1], [0.6, 0.1, 1]])
    plain, discounted = summary.tables["totals"].query("state == 'TX'").to_dict("records")
    assert (plain["mean"], plain["triangles"]) == (pytest.approx(own["mean"].sum()), 3)
    assert plain["sd"] == pytest.approx(np.sqrt(own["sd"] @ matrix @ own["sd"]))
    flows = summary.tables["calendar"].query("state == 'TX'")
    assert discounted["mean"] == pytest.approx(flows["mean"] @ 1.05 ** (2024.5 - flows["period"]))
    for pairs, message in (
        ({"wrok": {"auto": 0.5}}, "Did you mean 'work'"),
        ({"work": {"auto": 0.9, "home": 0.9}, "auto": {"home": -0.9}}, "no set of reserves"),
        ({"work": {"auto": 0.9}, "auto": {"work": 0.1}}, "one value"),
    ):
        with pytest.raises(ConfigError, match=message):
            reserved(rows.query("state == 'NY'"), keys=["line"], correlations=pairs)


def test_any_setting_of_venters_model_chooses_it_and_warns():
    assert TriangleReserving(cumulative=True, seed=1).model == "credibility"
    for settings in ({"model": "venter"}, {"reduce": True}, {"distributions": "gig"}):
        venter = TriangleReserving(cumulative=True, **settings)
        assert TriangleReserving(**venter.model_dump()).model == venter.model == "venter"
    fits = pd.DataFrame({"cause": [None], "distribution": "gig", "selected": True, "flags": None})
    check_fits(findings := Findings(), fits, fits, venter)
    assert "too narrow on real triangles" in findings.warnings[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"calendar": True, "tail": 1.05}, 'tail is a setting of model = "credibility"'),
        ({"model": "credibility", "speed": True}, 'speed is a setting of model = "venter"'),
        ({"draws": 800, "columns": {"reported": "r"}}, "columns.reported is a setting"),
        ({"tail": "reported"}, "needs columns.reported"),
        ({"tail": 0.05}, "a factor such as 1.05"),
        ({"total_by": ["line"]}, "'line' is not in keys"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        TriangleReserving(cumulative=True, **settings)
