"""Where cells are placed, and what is said of them. None of this needs Spark."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from lossml_spark import ConfigError, InputError
from lossml_spark.core.findings import Findings
from lossml_spark.experience.triangles.cells import check_taken_as_paid
from lossml_spark.experience.triangles.coverage import check_reach, first_known_month, reach_of
from lossml_spark.experience.triangles.headers import families, family_of_each
from lossml_spark.experience.triangles.periods import Day, Periods, Span, read_labels
from lossml_spark.reserving.triangles.cells import one_by_one
from lossml_spark.reserving.triangles.checks import check_ladder
from lossml_udfs.triangles.mack import chain_ladder
from oracles.triangles import cells, ladder_reserve, read, reviewed, total, warned

ROWS = cells()
RESERVE = ladder_reserve(ROWS)
STEPS = {"paid": "step"}
YEAR = ROWS["origin"] + ROWS["lag"] // 12 - 1  # of each cell's valuation
DECEMBER = Day(11)


@pytest.mark.parametrize(
    ("labels", "year_end", "label"),
    [
        (["2019", "AY 2019", "2019.0", "2019-Q3", "Jul 2019", "07/2019", "201907"], None, 2019),
        (["2019/20", "FY2019-20", "2019/2020", "2020", "fy 2020", "2020 H1"], 6, "2019/20"),
    ],
)
def test_labels(labels, year_end, label):
    periods = Periods(12, year_end)
    spans = read_labels([*labels, "Prior", "2019/21", "2019-Q5"], year_end)
    assert list(spans) == labels
    assert {periods.label(periods.number(span.start)) for span in spans.values()} == {label}


def test_wide_headers():
    names = ["Paid 12", "Paid 24", "Incurred_12", "Incurred_24", "Tier 1"]
    chosen = family_of_each("f", families(names), {"paid": "paid", "reported": "incurred"})
    assert chosen["reported"].places == {"Incurred_12": 12, "Incurred_24": 24}
    with pytest.raises(InputError, match="not plain which of them hold 'amount'"):
        family_of_each("f", families(names), {"paid": "amount"})
    (dated,) = families(["2023-12-31", "2024-06-30"])
    assert list(dated.places.values()) == [12 * 2023 + 11, 12 * 2024 + 5]


@pytest.mark.parametrize(
    ("changes", "settings", "newest"),
    [
        ({}, {}, 2024),
        ({"lag": ROWS["lag"] // 12}, {}, 2024),
        ({"lag": ROWS["lag"] // 12 - 1}, {"as_of": date(2024, 12, 31)}, 2024),
        ({"lag": ROWS["lag"] - 12}, {}, 2024),
        ({"paid": ROWS["step"]}, {"cumulative": False}, 2024),
        ({}, {"origins": "fiscal", "as_of": "2024/25"}, "2024/25"),
        ({"lag": 12 * YEAR + 11}, {"valuations": [Span(0, 12)]}, 2024),
        ({"lag": 12 * YEAR}, {"valuations": [], "on_first_days": True}, 2024),
        ({"lag": 12 * YEAR + 12}, {"valuations": [], "on_first_days": True}, 2024),
        (
            {"origin": 12 * ROWS["origin"] + 6, "lag": 12 * YEAR + 17},
            {"origins": 0, "valuations": [], "year_end": 6},
            "2024/25",
        ),
        (
            {"origin": 6 * ROWS["origin"] + 12150, "lag": ROWS["lag"] // 2},
            {"origins": 0},
            "2024-H2",
        ),
        ({"origin": ROWS["origin"] + 22269, "lag": ROWS["lag"] // 12}, {"origins": 0}, "2024-06"),
    ],
)
def test_every_spelling_gives_the_same_reserve_and_no_warning(changes, settings, newest):
    summary = reviewed(ROWS.assign(**changes), **settings)
    assert total(summary) == pytest.approx(RESERVE)
    assert summary.tables["selected"]["origin"].iloc[-2] == newest
    assert not summary.warnings


@pytest.mark.parametrize(
    ("names", "extra", "expected"),
    [
        (["a", "b", "c"], 0, {"subtotals"}),
        (["a", "b", "c"], 0.05, set()),
        (["a", "b", "Motor total"], 0.05, {"subtotals"}),
        (["Paid", "Incurred", "c"], 0.05, {"measures_as_keys"}),
        (["Total loss", "All other", "Reported late"], 0.05, set()),
    ],
)
def test_a_key_must_not_count_losses_twice(names, extra, expected):
    both = ROWS.assign(paid=(1 + extra) * (ROWS["paid"] + cells(1)["paid"]))
    rows = pd.concat([ROWS, cells(1), both], keys=names, names=["line"]).reset_index(level=0)
    assert warned(reviewed(rows, keys=["line"])) == expected


@pytest.mark.parametrize(
    ("source", "header", "notes", "warnings"),
    [
        ("f.csv", "Paid 12", 0, 0),
        ("f.csv", "12", 1, 0),
        ("f.csv", "Incurred 12", 1, 1),
        ("incurred.csv", "12", 1, 1),
    ],
)
def test_a_wide_table_is_not_taken_as_paid_in_silence(source, header, notes, warnings):
    check_taken_as_paid(findings := Findings(), source, header)
    assert (len(findings.notes), len(findings.warnings)) == (notes, warnings)


def test_valuations_in_june_suggest_a_fiscal_year():
    summary = reviewed(ROWS.assign(lag=12 * YEAR + 5), valuations=[])
    assert "set year_end = 6" in summary.warnings[0]


def quarterly(quarters):
    origin, lag = np.indices((4, 16))
    paid = (1000 * 0.75**lag * np.random.default_rng(0).normal(1, 0.05, lag.shape)).cumsum(axis=1)
    rows = {"origin": 2021 + origin, "lag": 3 + 3 * lag, "paid": paid}
    rows["step"] = np.diff(paid, prepend=0)
    return pd.DataFrame({name: own[4 * origin + lag < quarters] for name, own in rows.items()})


@pytest.mark.parametrize("months_a_lag", [1, 3])
def test_yearly_origins_with_quarterly_ages_in_both_jobs(months_a_lag):
    rows = quarterly(16)
    rows["lag"] //= months_a_lag
    summary = reviewed(rows)
    assert (total(summary), summary.warnings) == (pytest.approx(ladder_reserve(rows)), [])
    for triangles in (read(rows)[1], read(rows, STEPS, cumulative=False)[1]):
        (yearly,) = one_by_one(triangles).values()
        assert yearly.values.shape == (4, 4)
        assert chain_ladder(yearly).reserve[-1] == pytest.approx(ladder_reserve(rows))


def test_an_unfinished_newest_origin_is_whole_only_with_a_warning():
    rows = quarterly(15)
    whole = reviewed(rows, tail=1)
    assert (total(whole), warned(whole)) == (pytest.approx(ladder_reserve(rows)), {"newest_origin"})
    assert not reviewed(rows, tail=1, newest_origin="whole").warnings
    review, triangles = read(rows, tail=1, newest_origin="to_date")
    ultimate = whole.tables["selected"]["ultimate"].iloc[-2]
    assert total(review.review(triangles)) == pytest.approx(total(whole) - ultimate / 4)
    (yearly,) = one_by_one(triangles).values()
    assert chain_ladder(yearly).reserve[-1] == pytest.approx(total(whole) - ultimate / 4)


@pytest.mark.parametrize("quarters", [14, 15, 16])
def test_a_quarter_s_new_accidents_are_no_movement_of_the_old(quarters):
    origin, lag = np.indices((4, 16))
    paid = np.minimum(lag + 1, 4) ** 2 + 84 * (1 - 0.5 ** np.maximum(lag - 3, 0))
    rows = {"origin": 2021 + origin, "lag": 3 + 3 * lag, "paid": paid}
    rows = pd.DataFrame({name: own[4 * origin + lag < quarters] for name, own in rows.items()})
    moved = reviewed(rows, newest_origin="to_date").tables["movement"].iloc[-2]
    expected = [25 * (quarters - 13), 25, 0, 0]
    found = moved[["opening", "new_exposure", "experience", "selections"]].tolist()
    assert found == pytest.approx(expected, abs=0.1)
    assert moved["expected_paid"] == pytest.approx(moved["actual_paid"])


def test_a_short_last_diagonal_however_it_is_told():
    exact = cells(noise=0)
    is_last = YEAR == 2024
    part = np.where(exact["lag"] == 12, 0.28, 0.58)
    short = exact.assign(paid=exact["paid"] - is_last * (1 - part) * exact["step"])
    by_66_months = 0.98 + 0.58 * 0.02  # there is no tail
    owed = (0.7 * by_66_months * short["premium"] - short["paid"])[is_last].sum()
    summaries = [
        reviewed(short, as_of=date(2024, 6, 30)),
        reviewed(short.assign(lag=short["lag"] - 6 * is_last)),
        reviewed(short.assign(lag=12 * YEAR + 11 - 6 * is_last), valuations=[]),
    ]
    for summary in summaries:
        assert total(summary) == pytest.approx(owed, rel=0.025)
        assert warned(summary) == {"short_diagonal", "newest_origin"}
    assert "last_period" in warned(reviewed(short))
    earlier = reviewed(short.assign(lag=short["lag"] - 6 * is_last), as_of=2023, tail=1)
    assert total(earlier) == pytest.approx(ladder_reserve(exact[~is_last]))
    assert "backtest" not in earlier.tables


def test_cumulative_and_incremental_amounts_are_not_mistaken():
    assert "look cumulative" in reviewed(ROWS, cumulative=False).warnings[0]
    assert "look incremental" in reviewed(ROWS, STEPS).warnings[0]
    falling = cells(developed=np.array([1.2, 1.12, 1.07, 1.03, 1.01, 1]), noise=0.01)
    assert "cumulative_paid" in warned(reviewed(falling, cumulative=False))


@pytest.mark.parametrize(
    "developed", [[1.2, 1.12, 1.07, 1.03, 1.01, 1], [0.6, 1.0, 1.1, 1.06, 1.02, 1]]
)
def test_falling_amounts_and_late_recoveries_keep_their_sign(developed):
    rows = cells(developed=np.array(developed), noise=0.01)
    for summary in (reviewed(rows), reviewed(rows, STEPS, cumulative=False)):
        assert (total(summary), summary.warnings) == (pytest.approx(ladder_reserve(rows)), [])


def test_absent_increments_are_zeros_only_if_told():
    is_absent = (ROWS["origin"] * 100 + ROWS["lag"]).isin([202036, 202148])
    sparse = ROWS[~is_absent]
    doubtful = reviewed(sparse, STEPS, cumulative=False)
    assert warned(doubtful) == {"absent_cells", "stale_origins"}
    assert "of 2020 are absent" in doubtful.warnings[0] and "of 2021 stop" in doubtful.warnings[1]
    zeros = ROWS.assign(paid=ROWS["step"].mask(is_absent, 0).groupby(ROWS["origin"]).cumsum())
    told = reviewed(sparse, STEPS, cumulative=False, absent="zero")
    assert (total(told), told.warnings) == (pytest.approx(ladder_reserve(zeros)), [])


def test_a_trapezoid_of_increments_is_reserved_and_says_what_is_estimated():
    review, triangles = read(ROWS[YEAR > 2020], STEPS, cumulative=False, absent="unknown")
    summary = review.review(triangles)
    assert (total(summary), summary.warnings) == (pytest.approx(RESERVE, rel=0.02), [])
    assert any("2019 and 2020 includes" in note for note in summary.notes)
    ladder = chain_ladder(one_by_one(triangles)[()]).reserve[-1]
    check_ladder(findings := Findings(), pd.DataFrame([{"origin": None, "reserve": ladder}]))
    assert "The chain ladder cannot be had for 1 triangle" in findings.notes[-1]


def test_an_origin_that_gets_no_reserve_is_named():
    is_newest = ROWS["origin"] == 2024
    for rows, name in (
        (ROWS[~is_newest], "2024"),
        (ROWS.assign(paid=ROWS["paid"].mask(is_newest)), "2024"),
        (ROWS[ROWS["origin"] != 2022], "2022"),
    ):
        assert f"and so no reserve: {name}." in reviewed(rows).warnings[0]
    assert not reviewed(ROWS[~is_newest], last_origin=2023).warnings
    run_off = reviewed(ROWS[ROWS["origin"] < 2023], tail=1)
    assert not run_off.warnings and any("for 2023 and 2024" in note for note in run_off.notes)


def test_zeros_that_fill_the_square_take_as_of():
    square = cells(diagonals=11)
    square["paid"] *= square["origin"] + square["lag"] // 12 <= 2025
    with pytest.raises(InputError, match="nothing but zeros on its last 5 diagonals"):
        reviewed(square)
    summary = reviewed(square, as_of=2024)
    assert total(summary) == pytest.approx(RESERVE) and "backtest" not in summary.tables


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"as_of": date(2022, 6, 30)}, "no diagonal at as_of"),
        ({}, {"as_of": date(2025, 6, 30)}, "If the years are fiscal, set year_end"),
        ({}, {"origins": "fiscal", "as_of": 2024}, "cannot be placed among fiscal years"),
        ({}, {"period": "quarter"}, "origin names years"),
        ({}, {"development": "quarter"}, "mostly 12 months apart"),
        ({"lag": ROWS["lag"] + 12}, {}, "youngest cell is 24 months old"),
        ({"lag": ROWS["lag"] // 12 * 5}, {}, "months? apart"),
        ({"lag": 12 * YEAR - 1}, {"valuations": []}, "valued before their origin begins"),
        ({"lag": 12 * YEAR + 17}, {"valuations": [], "origins": "fiscal"}, "set year_end"),
        ({"premium": ROWS["lag"]}, {"columns": {"exposure": "premium"}}, "not the same throughout"),
    ],
)
def test_what_could_be_read_two_ways_stops(changes, settings, message):
    with pytest.raises((InputError, ConfigError), match=message):
        reviewed(ROWS.assign(**changes), **settings)


def payments(seed, count, first="2019-01-01", last="2024-12-31", delay=300):
    rng = np.random.default_rng(seed)
    accident = pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(2192, size=count), "D")
    paid = accident + pd.to_timedelta(rng.exponential(delay, count).astype(int), "D")
    rows = {"origin": 12 * accident.year + accident.month - 1}
    rows |= {"month": 12 * paid.year + paid.month - 1, "day": paid.day, "rows": 1}
    return pd.DataFrame(rows)[(paid >= first) & (paid <= last)]


@pytest.mark.parametrize(
    ("last", "missing"), [("2024-06-30", 0.5), ("2024-11-30", 0.07), ("2024-01-03", 0.97)]
)
def test_a_ledger_that_stops_within_a_year(last, missing):
    reach = reach_of("f", payments(0, 6000, last=last), DECEMBER, 12)
    assert reach.missing == pytest.approx(missing, abs=0.04)
    with pytest.raises(InputError, match=r"to 31 December 2024 is missing\. Do this"):
        check_reach("f", reach, None, Findings(), "Do this.")
    for year, warnings in ((2024, 1), (2023, 0)):
        check_reach("f", reach, Day(12 * year + 11), findings := Findings(), "")
        assert len(findings.warnings) == warnings


def test_a_payment_after_the_day_of_valuation_is_in_the_next_period():
    day = Day(12 * 2024 + 5, 20)
    assert reach_of("f", payments(0, 3000, last="2024-06-20"), day, 12).end == day
    later = reach_of("f", payments(0, 3000, last="2024-06-30"), day, 12)
    assert (later.end.month, later.complete_until) == (day.month + 12, day.month)


def test_a_stray_payment_does_not_open_a_year():
    def with_one_in(year):
        stray = pd.DataFrame([{"month": 12 * year + 11, "day": 31, "rows": 1}])
        return reach_of("f", pd.concat([payments(0, 300), stray], ignore_index=True), DECEMBER, 12)

    assert with_one_in(2025).missing > 0.9
    with pytest.raises(InputError, match="payment on 31 December 2042, but none before"):
        with_one_in(2042)


@pytest.mark.parametrize(("count", "delay"), [(150, 300), (3000, 30), (3000, 900)])
def test_a_whole_ledger_raises_nothing(count, delay):
    for seed in range(8):
        days = payments(seed, count, delay=delay)
        assert not reach_of("f", days, DECEMBER, 12).missing
        assert first_known_month(days, DECEMBER, 12, 3) is None


@pytest.mark.parametrize(("first", "year"), [("2021-01-01", 2021), ("2021-07-01", 2022)])
def test_a_ledger_that_starts_late(first, year):
    assert first_known_month(payments(0, 3000, first), DECEMBER, 12, 3) == 12 * year + 11
