"""The review's tables, selections and checks, from cells that are read without Spark."""

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook
from scipy import stats

from lossml_spark import ConfigError, InputError, ReserveReview, charts, write_exhibits
from lossml_spark.reserving.review import ranges
from oracles.triangles import cells, ladder_reserve, reviewed, total, warned

ROWS = cells()
BOTH = {"paid": "paid", "reported": "reported"}
PREMIUM = {"columns": {"exposure": "premium"}}
NASTY = "=1+1 <b>$x$"


def lines(**books):
    return pd.concat(books, names=["line"]).reset_index(level=0)


def ultimates(summary, method, basis=None):
    rows = summary.tables["ultimates"].query("method == @method")
    return rows.query("basis == @basis") if basis else rows


@pytest.fixture(scope="module")
def full():
    book = lines(**{NASTY: cells(diagonals=11), "home": cells(1, diagonals=11)})
    selections = [{"segment": {"line": "home"}, "exclude": [{"origin": 2020, "age": 12}]}]
    settings = {"loss_ratio": 0.7, "discount": 0.04, "bootstrap": 500, "selections": selections}
    return reviewed(book, BOTH, keys=["line"], as_of=2024, **PREMIUM, **settings)


@pytest.mark.parametrize(
    ("given", "units", "warns"),
    [(70, 1, True), (0.7, 1, False), (70, 100, False), (0.7, 100, True)],
)
def test_a_loss_ratio_is_held_against_the_losses(given, units, warns):
    summary = reviewed(ROWS.assign(premium=ROWS["premium"] / units), loss_ratio=given, **PREMIUM)
    assert ("loss_ratio" in warned(summary)) == warns


def test_the_movement_says_what_the_pattern_s_end_does_to_it():
    given, none, fitted = (
        " ".join(reviewed(ROWS, BOTH, tail=tail).findings.notes)
        for tail in (1.08, 1.0, "exponential")
    )
    assert ["fewer ages" in notes for notes in (given, none, fitted)] == [True, True, False]
    assert ["no paid tail" in notes for notes in (given, none)] == [False, True]


def test_the_tables_agree_with_each_other(full):
    assert not full.warnings
    tables = {
        name: rows.query("line == @NASTY") for name, rows in full.tables.items() if "line" in rows
    }
    selected = tables["selected"]
    parts = ["paid", "case_reserve", "ibnr", "reserve", "ultimate"]
    assert selected[parts][:-1].sum().tolist() == pytest.approx(selected[parts].iloc[-1].tolist())
    assert selected["reserve"].tolist() == pytest.approx(
        list(selected["case_reserve"] + selected["ibnr"])
    )
    reserve = selected["reserve"].iloc[-1]
    totals = tables["ultimates"].query("origin.isna()").set_index(["method", "basis"])
    assert totals["reserve"]["chain_ladder", "paid"] == pytest.approx(ladder_reserve(ROWS))
    on_reported = totals.loc["chain_ladder", "reported"]
    assert on_reported["ultimate"] - on_reported["latest"] == pytest.approx(
        ladder_reserve(ROWS, "reported")
    )
    assert totals["reserve"]["bootstrap", "paid"] == pytest.approx(ladder_reserve(ROWS), rel=0.01)
    assert len(totals) == 13
    mack, one_year = (selected[name] for name in ("standard_error", "one_year_error"))
    assert one_year[1] == pytest.approx(mack[1]) and one_year.iloc[-1] < 0.95 * mack.iloc[-1]

    flows = tables["cash_flows"]
    assert flows["until"].tolist() == [f"{year}-12-31" for year in range(2025, 2030)]
    value = (flows["payment"] / 1.04 ** (np.arange(5) + 0.5)).sum()
    spread = np.sqrt(np.log1p((selected["standard_error"].iloc[-1] / reserve) ** 2))
    at_75 = stats.lognorm(spread, scale=np.exp(-(spread**2) / 2)).ppf(0.75)
    provision = tables["provisions"][["reserve", "discounted", "provision"]].iloc[0]
    assert provision.tolist() == pytest.approx([reserve, value, value * at_75])
    assert tables["ranges"]["p75"].iloc[0] == pytest.approx(reserve * at_75)

    moved = tables["movement"]
    change = moved[["opening", "experience", "selections", "new_exposure"]].sum(axis=1)
    assert change.tolist() == pytest.approx(selected["ultimate"].tolist())
    last_year = ROWS.query("origin < 2024 and 12 * origin + lag == 12 * 2025")["step"].sum()
    assert moved["actual_paid"].iloc[-1] == pytest.approx(last_year)
    later = cells(diagonals=11)["step"].sum() - ROWS["step"].sum()
    scores = tables["backtest"].set_index("method").loc["selected"]
    assert scores[["forecast", "actual"]].tolist() == pytest.approx([reserve, later])
    assert scores["error"] == pytest.approx((reserve - later) / (ROWS["step"].sum() + later))


def test_the_backtest_s_metrics(full):
    errors = full.tables["backtest"].groupby(["method", "basis"], dropna=False)["error"]
    mean = errors.apply(lambda own: own.abs().mean())
    found = full.metrics.query("split == 'test' and model == 'reported_munich'")["value"]
    own = mean["munich", "reported"]
    assert found.tolist() == pytest.approx([2, own, own / mean["chain_ladder", "paid"]])


def test_nothing_after_as_of_moves_a_figure_and_the_opening_is_last_years():
    square = cells(diagonals=11)
    is_later = square["origin"] + square["lag"] / 12 > 2025
    altered = square.assign(**{n: square[n].mask(is_later, 1e6) for n in ("step", "premium")})
    settings = {"cumulative": False, "absent": "unknown", "bootstrap": 100, **PREMIUM}
    known, hidden = (
        reviewed(rows[1:], {"paid": "step"}, as_of=2024, **settings) for rows in (ROWS, altered)
    )
    for name, rows in known.tables.items():
        pd.testing.assert_frame_equal(rows, hidden.tables[name])
    opening = reviewed(ROWS, BOTH, previous_as_of=2022).tables["movement"]["opening"].iloc[-1]
    assert opening == pytest.approx(total(reviewed(ROWS, BOTH, as_of=2022), "ultimate"))


def test_selections_reach_only_what_they_name(tmp_path):
    (file := tmp_path / "selections.toml").write_text(
        """
        [[selections]]
        segment = { line = "b" }
        basis = "paid"
        average = "simple"
        exclude = [{ origin = 2020, age = 24 }]
        factors = { 12 = 2.0 }
        tail = 1.05
        [[selections]]
        segment = { line = "b" }
        origins = 2024
        ultimate = 15000
        reason = "A large claim"
        [[selections]]
        origins = [2023]
        loss_ratio = 0.5
        weights = { expected_loss_ratio = 1 }
        """
    )
    book = lines(a=ROWS, b=ROWS)
    summary = reviewed(book, BOTH, keys=["line"], last=3, selections=str(file), **PREMIUM)
    factors = summary.tables["factors"].set_index(["line", "basis", "age"]).sort_index()
    for untouched in (factors.loc["a", "paid"], factors.loc["b", "reported"]):
        assert untouched["selected"].tolist() == pytest.approx(
            untouched["last_3"].fillna(1).tolist()
        )
    paid = ROWS.pivot(index="origin", columns="lag", values="paid")
    chosen = [2.0, (paid[36] / paid[24])[[2021, 2022]].mean(), 1.05]
    assert factors.loc["b", "paid"]["selected"][[12, 24, 72]].tolist() == pytest.approx(chosen)
    selected = summary.tables["selected"].set_index(["line", "origin"])
    assert selected["ultimate"]["b", 2024] == 15_000 != selected["ultimate"]["a", 2024]
    assert selected["loss_ratio"]["a", 2023] == pytest.approx(0.5)
    logged = summary.tables["selections"].set_index("setting")
    assert logged.loc["ultimate", ["value", "reason"]].tolist() == ["15000", "A large claim"]
    assert (
        ReserveReview(keys=["line"], selections=file).model_dump()["selections"][0]["tail"] == 1.05
    )


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"segment": {"line": "c"}, "tail": 1.1}, "no triangle .* has line = c"),
        ({"segment": {"lne": "a"}}, "Did you mean 'line'"),
        ({"origins": 2042, "weights": {"paid_munich": 1}}, "there is no origin 2042"),
        ({"origins": 2024, "ultimate": 1}, "segment fits 2 triangles"),
        ({"factors": {1: 2.0}, "basis": "paid"}, "Ages are in months: 12, 24"),
        ({"factors": {12: 2.0}}, "whose factors"),
        ({"exclude": [{"origin": 2024, "age": 12}]}, "no link ratio from age 12 yet"),
        ({"basis": "claim_count", "last": 2}, "no claim_count triangle"),
        ({"loss_ratio": 0.7}, "needs columns.exposure"),
        ({"weights": {"paid_cape_cod": 1}}, "needs columns.exposure"),
        ({"weights": {"paid_chainladder": 1}}, "Did you mean 'paid_chain_ladder'"),
        ({"origins": 2024, "tail": 1.1}, "are for all origins"),
        ({"tail": 0.05}, "a factor such as 1.05"),
    ],
)
def test_a_selection_that_meets_nothing_stops(selection, message):
    with pytest.raises(ConfigError, match=message):
        reviewed(lines(a=ROWS, b=ROWS), BOTH, keys=["line"], selections=[selection])


def test_a_newest_year_with_nothing_paid():
    rows = ROWS.assign(paid=ROWS["paid"].mask(ROWS["origin"] == 2024, 0))
    assert "Nothing has been paid for 2024" in reviewed(rows).warnings[0]
    summary = reviewed(rows, **PREMIUM)
    newest = summary.tables["selected"].iloc[-2]
    assert newest["reserve"] == pytest.approx(0.7 * 0.65 * rows["premium"].max(), rel=0.03)
    assert newest["standard_error"] > 0 and not summary.warnings


def test_reported_amounts_alone_give_ibnr_and_no_reserve():
    summary = reviewed(ROWS, {"reported": "reported"})
    assert total(summary, "ibnr") == pytest.approx(ladder_reserve(ROWS, "reported"))
    assert summary.tables["selected"]["reserve"].isna().all() and "provisions" not in summary.tables


@pytest.mark.parametrize("settings", [{}, PREMIUM, {"weights": {"paid_munich": 1}}])
def test_the_tail_check_gives_what_setting_a_tail_adds(settings):
    """Paid is slow and reported nearly mature, so nearly all of it is the paid tail's."""
    slow = cells(developed=np.array([0.1, 0.25, 0.4, 0.52, 0.62, 0.7]))
    slow["reported"] = 1.3 * ROWS["reported"] / ROWS["reported"].max() * slow["paid"].max()
    without = reviewed(slow, BOTH, **settings)
    with_tail = reviewed(slow, BOTH, tail="exponential", **settings)
    added = total(with_tail) / total(without) - 1
    assert without.checks.set_index("name")["figure"]["tail"] == pytest.approx(added)
    assert added > 0.05


def test_a_triangle_at_rest_is_told_of_no_tail():
    at_rest = reviewed(cells(developed=np.array([0.3, 0.6, 0.8, 0.95, 1, 1])), BOTH)
    assert at_rest.checks.set_index("name")["figure"]["tail"] == pytest.approx(0)


def test_each_warning_and_its_remedy():
    slow = cells(developed=np.array([0.1, 0.25, 0.4, 0.52, 0.62, 0.7]))
    assert warned(reviewed(slow)) == {"tail"}
    assert not reviewed(slow, tail="exponential").warnings
    assert warned(reviewed(slow, tail="inverse_power")) == {"fitted_tail"}

    twice = ROWS.assign(reported=ROWS["paid"] + ROWS["reported"])
    assert warned(reviewed(twice, BOTH)) == {"paid_against_reported"}
    assert not reviewed(twice, BOTH, weights={"paid_chain_ladder": 1}).warnings

    late = ROWS.assign(paid=ROWS["paid"].mask((ROWS["lag"] == 12) & (ROWS["origin"] < 2024), 0))
    assert warned(reviewed(late)) == {"missing_factors"}
    assert not reviewed(late, selections=[{"factors": {12: 1.9}}]).warnings

    unpriced = ROWS.assign(premium=ROWS["premium"].mask(ROWS["origin"] == 2023, 0))
    summary = reviewed(unpriced, **PREMIUM)
    ladder = ultimates(summary, "chain_ladder")["ultimate"].iloc[4]
    assert (warned(summary), summary.tables["selected"]["ultimate"][4]) == ({"exposure"}, ladder)
    assert np.isnan(ultimates(summary, "cape_cod")["ultimate"].iloc[-1])
    with pytest.raises(InputError, match="no ultimate for 2023"):
        reviewed(unpriced, weights={"paid_cape_cod": 1}, **PREMIUM)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_thin_and_ragged_triangles_get_what_each_gets_alone(seed):
    rng = np.random.default_rng(seed)
    books = {"whole": ROWS}
    for number in range(8):
        rows = cells(number)
        rows = rows[(rng.random(len(rows)) < 0.8) & (rows["origin"] >= rng.integers(2019, 2025))]
        sign = rng.choice([0, 1, 1, -1], len(rows))
        books[str(number)] = rows.assign(paid=rows["paid"] * sign, reported=rows["reported"] * sign)
    settings = {"cumulative": seed % 2 == 0, "tail": "exponential", "bootstrap": 100, **PREMIUM}
    together = reviewed(lines(**books), BOTH, keys=["line"], **settings).tables["selected"]
    assert np.isfinite(together.query("origin.isna()")["ultimate"]).all()
    alone = reviewed(ROWS, BOTH, **settings).tables["selected"]
    whole = together.query("line == 'whole'").drop(columns="line").reset_index(drop=True)
    pd.testing.assert_frame_equal(whole, alone)


def test_the_exhibits(full, tmp_path):
    book = load_workbook(write_exhibits(full, tmp_path / "review.xlsx"))
    header, *rows = book["Link ratios"].iter_rows()
    assert [cell.value for cell in header] == [
        "line",
        "basis",
        "origin",
        "12",
        "24",
        "36",
        "48",
        "60",
    ]
    assert (rows[0][0].value, rows[0][0].data_type) == (NASTY, "s")
    assert rows[0][3].value == pytest.approx(ROWS["paid"][1] / ROWS["paid"][0])
    struck = [[cell.value for cell in row[:3]] for row in rows if row[3].font.strike]
    assert struck == [["home", "paid", "2020"], ["home", "reported", "2020"]]
    assert len({row[3].fill.fgColor.rgb for row in rows}) > 2
    assert {"Triangles", "Averages and selections", "Ultimates by method", "Residuals"} < {
        *book.sheetnames
    }


def test_a_lone_cell_can_be_shown(tmp_path):
    summary = reviewed(ROWS[:1])
    assert list(charts(summary)) == ["reserves", "triangle", "factors", "ultimates"]
    write_exhibits(summary, tmp_path / "review.xlsx")


def test_the_bootstrap_is_the_same_on_executors(spark, monkeypatch):
    book = lines(a=ROWS, b=cells(1), c=ROWS[ROWS["origin"] > 2019])
    on_the_driver = reviewed(book, keys=["line"], bootstrap=200).tables["ranges"]
    monkeypatch.setattr(ranges, "_CELLS_ON_THE_DRIVER", 0)
    monkeypatch.setattr(ranges, "_CELLS_A_UNIT", 1)
    spread = reviewed(book, keys=["line"], bootstrap=200).tables["ranges"]
    pd.testing.assert_frame_equal(spread, on_the_driver)
