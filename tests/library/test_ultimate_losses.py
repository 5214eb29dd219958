"""Development and trend on a simulated book, and the models that price on them."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import long_tail
from long_tail import AS_OF, PRICED_FROM, TO_DATE
from lossml_spark import (
    ConfigError,
    ExposureBuilder,
    InputError,
    PremiumComparison,
    RiskTree,
    UltimateLosses,
)

BOOK = long_tail.Book(policies=30_000, growth=0.1, young_share=(0.1, 0.4))
PRICING = {"by": ["kind"], "from_date": PRICED_FROM, "trend": {"to_date": TO_DATE}}


def exposure_of(spark, folder, tables, as_of=AS_OF):
    builder = ExposureBuilder(as_of=as_of, period="year", columns=long_tail.COLUMNS)
    with builder.build(*long_tail.save(folder, tables)) as built:
        built.records.write.parquet(str(folder / "records"))
        built.claim_histories.write.parquet(str(folder / "histories"))
    return [spark.read.parquet(str(folder / name)) for name in ("records", "histories")]


@pytest.fixture(scope="module")
def extracts():
    return BOOK.extracts()


@pytest.fixture(scope="module")
def exposure(spark, tmp_path_factory, extracts):
    return exposure_of(spark, tmp_path_factory.mktemp("long_tail"), extracts)


@pytest.fixture(scope="module")
def ultimate(exposure):
    changes = [{"date": date(2023, 1, 1), "change": 0.1}]
    return UltimateLosses(**PRICING, cap=15_000, rate_changes=changes).develop(
        *exposure, as_of=AS_OF
    )


def test_the_level_and_the_trends_are_near_the_truth(ultimate, extracts):
    figures = ultimate.metrics.set_index("metric")["value"]
    assert figures["pure_premium"] == pytest.approx(extracts[-1], rel=0.05)
    # Young drivers grow from a tenth of the book to four tenths, which is no trend.
    assert figures["frequency_trend"] == pytest.approx(0, abs=0.01)
    assert figures["severity_trend"] == pytest.approx(0.05, abs=0.015)
    assert ultimate.warnings == []
    years = ultimate.tables["years"]
    parts = years[["paid", "case", "development", "unreported", "trend"]]
    assert list(parts.sum(axis=1)) == pytest.approx(list(years["trended"]))


def test_the_records_carry_it_to_the_models(ultimate, exposure, extracts):
    rows, figures = ultimate.records.toPandas(), ultimate.metrics.set_index("metric")["value"]
    assert (rows["claim_ultimate"] * rows["claim_weight"]).sum() == pytest.approx(figures["losses"])
    assert rows["exposure"].sum() == pytest.approx(figures["exposure"])
    settled = rows[rows["claim_status"] == "settled"]
    ahead = (pd.Timestamp(TO_DATE) - pd.to_datetime(settled["end_date"])).dt.days + 1
    trended = settled["claim_amount"] * (1 + figures["severity_trend"]) ** (ahead / 365.25)
    assert list(settled["claim_ultimate"]) == pytest.approx(list(trended))
    level = np.where(rows["term_start"] < date(2023, 1, 1), 1.1, 1)
    assert list(rows["on_level_premium"]) == pytest.approx(list(rows["earned_premium"] * level))

    # What the priced claims really came to, within the cap, by the ledger's future.
    _, claims, ledger, _ = extracts
    claims = claims.join(ledger.groupby("claim_id")["paid"].sum(), "claim_id")
    claims = claims[claims["claim_date"].between(PRICED_FROM, AS_OF)]
    years = (pd.Timestamp(TO_DATE) - pd.to_datetime(claims["claim_date"])).dt.days / 365.25
    capped = np.minimum(claims["paid"] * (1 + figures["severity_trend"]) ** years, 15_000).sum()

    model = RiskTree(features="young", max_error=0.1, cap=15_000).fit(ultimate.records)
    groups = model.groups
    assert groups["aggregate_mean"].sum() == pytest.approx(capped, rel=0.02)
    assert groups["loaded_pure_premium"] @ groups["exposure"] == pytest.approx(figures["losses"])
    assert groups["claims"].sum() == figures["claims"] == rows["claim_id"].count()
    assert groups["earned_premium"].sum() == pytest.approx(rows["on_level_premium"].sum())
    own = rows[rows["young"] == 1].dropna(subset="claim_id")
    mean = np.average(own["claim_capped"], weights=own["claim_weight"])
    spread = np.average((own["claim_capped"] / mean - 1) ** 2, weights=own["claim_weight"])
    assert groups["fse"].iloc[1] == pytest.approx(np.sqrt((1 + spread) / len(own)), rel=1e-3)
    basis = "ultimate losses at the cost level of 2026-01-01, capped at 15,000"
    assert {model.basis, *model.rating_table()["basis"]} == {basis}
    assert model.summary.warnings == []

    premium = PremiumComparison(models="glm", power=1.5).fit(ultimate.records)
    charged = premium.transform(ultimate.records).agg(
        F.sum(F.col("pure_premium") * F.col("exposure"))
    )
    assert charged.first()[0] == pytest.approx(figures["losses"])


def test_without_it_the_tree_takes_incurred_amounts_and_warns(exposure):
    records = exposure[0].where(F.col("start_date") >= F.lit(PRICED_FROM))
    incurred, settled = records.agg(F.sum("claim_incurred"), F.avg("claim_amount")).first()
    model = RiskTree(features="young", max_error=0.1).fit(records)
    assert model.groups["aggregate_mean"].sum() == pytest.approx(incurred)
    warned = model.summary.checks.query("level == 'warning'")
    assert set(warned["name"]) == {"open_claims", "unreported_claims"}

    paper = RiskTree(features="young", max_error=0.001, open_claims="frequency_only").fit(records)
    assert paper.groups["severity"][0] == pytest.approx(settled)
    bias = paper.summary.checks.set_index("name")["figure"]["open_claims"]
    ratios = paper.summary.metrics.query("metric == 'actual_to_expected'").set_index("split")
    assert 0.1 < bias < 0.4
    assert (list(ratios.index), ratios["value"].min() > 1.05) == (["validation", "test"], True)


def test_given_factors_and_ultimates(exposure):
    records, _ = exposure
    year = F.year(F.date_sub("end_date", 1))
    incurred = dict(records.groupBy(year).sum("claim_incurred").collect())

    def by_year(ultimate):
        losses = F.sum(F.col("claim_ultimate") * F.col("claim_weight"))
        return dict(ultimate.records.groupBy(year).agg(losses).collect())

    settings = {"from_date": PRICED_FROM, "trend": {"mix": []}}
    factored = UltimateLosses(**settings, factors={12: 1.44, 36: 1.0}).develop(records, as_of=AS_OF)
    expected = {2022: incurred[2022], 2023: 1.2 * incurred[2023], 2024: 1.44 * incurred[2024]}
    assert by_year(factored) == pytest.approx(expected)
    given = {2022: incurred[2022], 2023: 1.3 * incurred[2023], 2024: 9 * incurred[2024]}
    developed = UltimateLosses(**settings, by=["kind"]).develop(
        *exposure, as_of=AS_OF, ultimates=given
    )
    assert by_year(developed) == pytest.approx(given)
    assert any("not developed or used for trend" in note for note in developed.notes)
    # What the open claims cannot carry goes to the weights, and that is no trend in frequency.
    assert developed.tables["trends"]["high"][0] < 0.06
    with pytest.raises(InputError, match="has none for some claims of 2023 and 2024"):
        UltimateLosses(**settings).develop(records, as_of=AS_OF, ultimates={2022: 9e7})
    with pytest.raises(InputError, match=r"2022 has 9,000.00, and .* is already paid"):
        UltimateLosses(**settings).develop(records, as_of=AS_OF, ultimates={2022: 9000})
    with pytest.raises(ConfigError, match="age in months"):
        UltimateLosses(factors={1: 1.5, 2: 1.1}).develop(records, as_of=AS_OF)
    with pytest.raises(ConfigError, match="factors start at 24 months"):
        UltimateLosses(factors={24: 1.1}).develop(records, as_of=AS_OF)


def test_nothing_after_as_of_changes_a_figure(spark, tmp_path):
    as_of = date(2023, 5, 17)
    policies, claims, ledger, _ = long_tail.Book(policies=3000).extracts()
    known = claims[claims["report_date"] <= as_of]
    then = (
        policies[policies["start_date"] <= as_of],
        known,
        ledger[ledger["transaction_date"] <= as_of],
    )
    found = []
    for name, tables in (("whole", (policies, claims, ledger)), ("then", then)):
        (tmp_path / name).mkdir()
        built = exposure_of(spark, tmp_path / name, tables, as_of)
        found.append(UltimateLosses(**PRICING).develop(*built, as_of=as_of))
    for name, table in found[0].tables.items():
        pd.testing.assert_frame_equal(table, found[1].tables[name])
    assert found[0].tables["years"]["year"].iloc[-1] == "2022/23"


def test_a_mature_book_with_no_trend_keeps_its_price(spark, tmp_path):
    tables, later = long_tail.Book(policies=10_000, severity_trend=0).extracts(), date(2040, 12, 31)
    records, histories = exposure_of(spark, tmp_path, tables, later)
    ultimate = UltimateLosses(trend={"to_date": TO_DATE}).develop(records, histories, as_of=later)
    raw = records.agg(F.sum("claim_incurred") / F.sum("exposure")).first()[0]
    figures = ultimate.metrics.set_index("metric")["value"]
    assert figures["pure_premium"] == pytest.approx(raw, rel=0.01)


def test_a_book_in_run_off_with_no_reserves_is_warned_of(spark):
    """Its last year's claims are older than the factors suppose, and its open ones have no size."""
    rng, count = np.random.default_rng(0), 6000
    first = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 1096, count), "D")
    happens = first + pd.to_timedelta(rng.integers(0, 365, count), "D")
    closes = happens + pd.to_timedelta(rng.exponential(300, count).round(), "D")
    truck, is_settled = rng.random(count) < 0.5, closes.date <= AS_OF
    policies = {
        "policy_id": range(count),
        "start_date": first.date,
        "end_date": (first + pd.Timedelta(days=365)).date,
        "vehicle": np.where(truck, "truck", "car"),
        "colour": rng.choice(["red", "blue"], count),
    }
    claims = {
        "policy_id": range(count),
        "claim_date": happens.date,
        "close_date": np.where(is_settled, closes.date, None),
        "claim_amount": np.where(is_settled, np.where(truck, 3000.0, 1000.0), None),
    }
    tables = [spark.createDataFrame(pd.DataFrame(own)) for own in (policies, claims)]
    with ExposureBuilder(as_of=AS_OF, period="year").build(*tables) as built:
        plain, by_vehicle = (
            UltimateLosses(by=by, trend={"mix": []}).develop(built.records, as_of=AS_OF)
            for by in ([], ["vehicle"])
        )
        sums = plain.records.groupBy("vehicle").avg("claim_ultimate")
        severity = dict(sums.collect())
    warned = plain.checks.query("level == 'warning'").set_index("name")
    last_year = plain.tables["years"].iloc[-1]
    too_high = last_year["ultimate"] / last_year["claims"] / 2000 - 1
    assert warned["figure"]["accident_dates"] == pytest.approx(too_high, rel=0.3)
    too_flat = 1 - severity["truck"] / severity["car"] / 3
    assert warned["figure"]["open_claims_alike"] == pytest.approx(too_flat, rel=0.3)
    assert "in cost by vehicle, so" in warned["message"]["open_claims_alike"]
    assert by_vehicle.checks.set_index("name")["level"]["open_claims_alike"] == "ok"
