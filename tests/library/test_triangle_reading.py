"""Triangles from files and ledgers, through Spark."""

from contextlib import ExitStack
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from lossml_spark import ClaimReserving, InputError, ReserveReview
from lossml_spark.experience.triangles.histories import ClaimHistories
from lossml_spark.reserving.claims.histories import read_book
from oracles.triangles import cells, ladder_reserve, total, warned

ROWS = cells()
RESERVE = ladder_reserve(ROWS)
LEDGER = {"origin": "claim_date", "payment_date": "transaction_date"}


def review(given, previous=None, **settings):
    return ReserveReview(bootstrap=0, **settings).estimate(given, previous)


def test_a_wide_sheet_never_loses_a_cell(spark, tmp_path):
    wide = ROWS.pivot(index="origin", columns="lag", values="paid").astype("Int64").astype(object)
    wide = wide.rename(index=lambda year: f"{year}/{year - 1999}", columns="{} months".format)
    mistyped = wide.copy()
    mistyped.iloc[5, 0] = "4 835x"
    books = {
        "plain": wide,
        "copied": pd.concat([wide, wide[-1:]]),
        "clashing": pd.concat([wide, wide[-1:] + 1]),
        "mistyped": mistyped,
    }
    pd.concat(books, names=["line"]).to_csv(file := tmp_path / "wide.csv", na_rep="-")
    summary = review(file, cumulative=True, keys=["line"])
    totals = summary.tables["selected"].query("origin.isna()").set_index("line")
    assert totals["reserve"].dropna().to_dict() == pytest.approx(
        {"plain": RESERVE, "copied": RESERVE}
    )
    assert "given more than once" in totals["cause"]["clashing"]
    assert "12 months is not a number" in totals["cause"]["mistyped"]
    assert warned(summary) == {"rejects", "triangles_without_reserve"}
    assert summary.tables["selected"]["origin"][0] == "2019/20"


def test_a_lone_triangle_with_a_bad_cell_stops(spark):
    rows = spark.createDataFrame(ROWS.assign(lag=ROWS["lag"].mask(ROWS["origin"] == 2024, -12)))
    with pytest.raises(InputError, match=r'lag is negative, .* lose a cell.*"origin":2024'):
        review(rows, cumulative=True, max_reject_share=0.5)


def test_valuation_years_for_lags_and_ultimates_that_were_booked(spark):
    rows = spark.createDataFrame(ROWS.assign(lag=ROWS["origin"] + ROWS["lag"] // 12 - 1))
    booked = pd.DataFrame({"origin": [*range(2019, 2024), None], "ultimate": 11_000.0})
    summary = review(rows, spark.createDataFrame(booked), cumulative=True, previous_as_of=2023)
    assert (total(summary), summary.warnings) == (pytest.approx(RESERVE), [])
    assert summary.tables["movement"]["opening"].iloc[-1] == 55_000


@pytest.fixture(scope="module")
def claims():
    """Each is reserved on the day of its accident, and paid after a delay."""
    rng = np.random.default_rng(0)
    count = 6000
    accident = pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(2192, size=count), "D")
    settled = accident + pd.to_timedelta(rng.exponential(200, count).astype(int), "D")
    size = rng.gamma(8, 100, count).round(2)
    claim = pd.DataFrame({"claim_id": range(count), "claim_date": accident})
    opened = claim.assign(transaction_date=accident, paid=0.0, reported=600.0)
    closed = claim.assign(transaction_date=settled, paid=size, reported=size - 600)
    return pd.concat([opened, closed], ignore_index=True)


def in_spark(spark, rows, last_day="2024-12-31"):
    rows = rows[rows["transaction_date"] <= last_day]
    return spark.createDataFrame(rows.assign(**{n: rows[n].dt.date for n in LEDGER.values()}))


def test_a_ledger_that_stops_in_june_needs_a_date_in_each_job(spark, claims):
    ledger = in_spark(spark, claims, "2024-06-30")
    with pytest.raises(InputError, match=r"stop on 30 June 2024.* Set as_of .* 2024-06-30"):
        review(ledger, columns=LEDGER)
    columns = {"origin": "claim_date", "payment_date": "transaction_date", "amount": "paid"}
    settings = ClaimReserving(features=["claim_id"], modifiers=["claim_id"], columns=columns)
    listed = ledger.select("claim_id", "claim_date").distinct()
    with ExitStack() as cache, pytest.raises(InputError, match="set as_of_year = 2023"):
        read_book(listed, ledger, settings, None, cache)


def test_a_close_on_any_day_reserves_the_accidents_so_far(spark, claims):
    day = pd.Timestamp("2023-05-20")
    records = [(date(2019, 1, 1), date(2025, 1, 1), 2192.0)]
    records = spark.createDataFrame(
        records, "start_date date, end_date date, earned_premium double"
    )
    histories = ClaimHistories(in_spark(spark, claims), records, date(2024, 12, 31))
    summary = review(histories, as_of=day.date(), weights={"paid_chain_ladder": 1})
    assert not summary.warnings

    def with_lags(rows):
        rows = rows[rows["transaction_date"] <= day]
        year = (rows["transaction_date"] - pd.DateOffset(months=4, days=0)).dt
        valued = year.year + ((year.month > 1) | (year.day > 20))
        steps = rows.groupby([rows["claim_date"].dt.year.rename("origin"), valued])["paid"].sum()
        cumulative = steps.groupby("origin").cumsum().reset_index()
        return cumulative.assign(lag=cumulative["transaction_date"] - cumulative["origin"])

    selected = summary.tables["selected"]
    (account,) = [own for own in summary.findings.accounts if own.measure == "paid"]
    assert account.used == pytest.approx(total(summary, "paid"))
    whole = with_lags(claims)
    older = ladder_reserve(whole[whole["origin"] < 2023])
    assert selected["reserve"][:4].sum() == pytest.approx(older)
    early = with_lags(claims[claims["claim_date"].dt.strftime("%m%d") <= "0520"])
    newest = ladder_reserve(early) - ladder_reserve(early[early["origin"] < 2023])
    assert selected["reserve"][4] == pytest.approx(newest)

    occurred = claims[claims["claim_date"] <= day]
    later = occurred[occurred["transaction_date"] > day]
    assert total(summary) == pytest.approx(later["paid"].sum(), rel=0.1)
    assert total(summary, "case_reserve") == pytest.approx(600 * len(later))
    assert total(summary, "claims") == total(summary, "ultimate_claims") == len(occurred) / 2
    assert selected["exposure"][:5].tolist() == pytest.approx([365, 366, 365, 365, 140])
    last_year = claims.query("'2022-01-01' <= claim_date <= '2022-05-20'")["paid"].sum()
    assert summary.tables["movement"]["opening"][3] == pytest.approx(last_year, rel=0.15)
    next_year = later.query("transaction_date <= '2024-05-20' and claim_date >= '2020'")
    assert summary.tables["backtest"]["actual"][0] == pytest.approx(next_year["paid"].sum())


def test_a_fiscal_ledger_that_starts_late_or_loses_a_cell(spark):
    rows = ROWS.assign(year=ROWS["origin"] + ROWS["lag"] // 12).query("year > 2021")
    dates = {
        "claim_date": rows["origin"].astype(str) + "-09-15",
        "transaction_date": rows["year"].astype(str) + "-06-15",
    }
    rows = rows.assign(paid=rows["step"], **dates)
    lost = rows.assign(paid=rows["paid"].mask(rows["origin"] == 2023))
    ledger = pd.concat({"whole": rows, "lost": lost}, names=["line"]).reset_index(level=0)
    summary = review(spark.createDataFrame(ledger), keys=["line"], year_end=6, columns=LEDGER)
    assert total(summary) == pytest.approx(RESERVE, rel=0.02)
    assert warned(summary) == {"ledger_start", "rejects", "triangles_without_reserve"}
    selected = summary.tables["selected"]
    assert selected["origin"][5] == "2024/25"
    assert selected["cause"].iloc[-1].startswith("every row of a cell of 2023/24 is rejected")


def test_policy_periods_of_claims_that_have_only_payments(spark, claims):
    rows = in_spark(spark, claims).withColumns(
        {"term_start": F.date_sub("claim_date", 100), "reported": F.lit(None).cast("double")}
    )
    summary = review(ClaimHistories(rows, None, date(2024, 12, 31), "policy"))
    first = summary.tables["selected"].iloc[0]
    paid = claims.query("claim_date <= '2019-04-10' and transaction_date <= '2024-12-31'")["paid"]
    assert (first["origin"], first["paid"]) == (2018, pytest.approx(paid.sum()))
    assert np.isnan(first["ibnr"]) and any("unexpired policies" in note for note in summary.notes)


def test_a_snapshot_has_no_history(spark):
    snapshot = spark.sql(
        "SELECT current_date() claim_date, NULL transaction_date, 1 paid, 1 reported"
    )
    with pytest.raises(InputError, match=r"only a snapshot .* claim_transactions"):
        review(ClaimHistories(snapshot, None, date(2024, 12, 31)))
