import numpy as np
import pandas as pd
import pytest

from lossml_spark import ClaimReserveModel, ClaimReserving
from lossml_spark.core.frames import to_spark

PAYMENTS = ["p0", "p1", "p2", "p3"]
SETTINGS = {
    "features": ["line", "size"],
    "modifiers": ["line"],
    "bootstrap": 20,
    "columns": {"report_delay": "delay"},
}


@pytest.fixture(scope="module")
def claims():
    """Each year a claim pays a share of its last payment: 0.8 in one line and 0.2 in the other."""
    rng, size = np.random.default_rng(0), 2400
    rows = pd.DataFrame(
        {
            "claim_id": range(size),
            "origin": rng.integers(2018, 2022, size),
            "delay": 1 * (rng.random(size) < 0.1),
        }
    )
    rows = rows.assign(line=rng.choice(["long", "short"], size), size=rng.random(size))
    paid = rng.gamma(2, 500, size) * (rows["delay"] == 0)
    for name in PAYMENTS:
        rows[name] = paid.round(2)
        paid = paid * np.where(rows["line"] == "long", 0.8, 0.2) + rng.normal(0, 30, size)
    return rows


@pytest.fixture(scope="module")
def model(spark, claims):
    return ClaimReserving(**SETTINGS, payments=PAYMENTS, as_of_year=2021).fit(
        to_spark(spark, claims)
    )


def reserves(model):
    return model.reserves.toPandas().sort_values("claim_id", ignore_index=True)


def test_the_valuation_is_near_what_was_later_paid(claims, model):
    reported = claims.query("origin + delay <= 2021")
    later = (
        reported[PAYMENTS] * (reported["origin"].to_numpy()[:, None] + np.arange(4) > 2021)
    ).sum(axis=1)
    found, total = reserves(model), model.summary.tables["totals"].iloc[-1]
    assert len(found) == total["claims"] == len(reported) < len(claims)
    assert total["later_paid"] == pytest.approx(later.sum())
    assert (
        found["reserve"].sum()
        == pytest.approx(total["reserve"])
        == pytest.approx(later.sum(), rel=0.05)
    )
    assert total["reserve_p05"] < total["reserve"] < total["reserve_p95"]
    assert found.filter(like="term_").sum(axis=1).tolist() == pytest.approx(
        found["reserve"].tolist()
    )
    shares = model.summary.tables["coefficients"].query("age == 1 and term == 'payment at age 0'")
    assert sorted(shares["coefficient"]) == pytest.approx([0.2, 0.8], abs=0.05)


def test_nothing_after_as_of_year_changes_a_reserve(spark, claims, model):
    altered = claims.sample(frac=1, random_state=0)
    for age, name in enumerate(PAYMENTS):
        altered[name] = altered[name].where(
            altered["origin"] + age <= 2021, np.nan if age == 2 else 1e7
        )
    altered["line"] = altered["line"].where(altered["origin"] + altered["delay"] <= 2021, "new")
    again = ClaimReserving(**SETTINGS, payments=PAYMENTS, as_of_year=2021).fit(
        to_spark(spark, altered).repartition(3)
    )
    pd.testing.assert_frame_equal(reserves(again), reserves(model), rtol=1e-7)


def test_dated_payments_give_the_same_reserves(spark, claims, model):
    dated = claims.melt(["claim_id", "origin"], PAYMENTS, value_name="amount").query("amount != 0")
    dated["payment_date"] = (dated["origin"] + dated["variable"].str[1].astype(int)).astype(
        str
    ) + "-07-01"
    halves = pd.concat([dated.assign(amount=dated["amount"] / 2)] * 2)[
        ["claim_id", "payment_date", "amount"]
    ]
    again = ClaimReserving(**SETTINGS, as_of_year=2021).fit(
        to_spark(spark, claims.drop(columns=PAYMENTS)), to_spark(spark, halves)
    )
    pd.testing.assert_frame_equal(reserves(again), reserves(model), rtol=1e-7)


def test_a_reloaded_model_scores_the_same_and_says_why_not(spark, claims, model):
    rows = claims.query("origin == 2020")[:4].assign(
        delay=[0, 5, 0, 0], line=["long", "long", "long", "new"]
    )
    rows.loc[rows.index[2], "p1"] = np.nan
    rows.iloc[0] = claims.loc[rows.index[0]]
    scored = (
        ClaimReserveModel.from_json(model.to_json()).transform(to_spark(spark, rows)).toPandas()
    )
    assert scored["reserve"][0] == pytest.approx(
        reserves(model).set_index("claim_id")["reserve"][str(rows.index[0])]
    )
    assert scored["reserve"].isna().tolist() == [False, True, True, False]
    assert scored["fallback"].tolist() == [
        None,
        "not reported by as_of_year",
        "p1 is empty",
        "line has an unseen level",
    ]


def test_the_study_finds_the_modifier_and_beats_the_linear_model(spark, claims):
    summary = ClaimReserving(**SETTINGS | {"modifiers": "search"}, payments=PAYMENTS).study(
        to_spark(spark, claims)
    )
    table = summary.tables["study"].query("age == 1").set_index("model")
    assert "line" in table["modifiers"]["varying_coefficients"]
    assert table["mse"]["varying_coefficients"] < 0.2 * table["mse"]["linear"]
    assert table["mean_actual"].tolist() == pytest.approx(
        [claims[PAYMENTS[1:]].sum(axis=1).mean()] * 4
    )
    assert len(summary.tables["search"]) == 3 * 4
    later = summary.tables["later_year"].query("age == 1").set_index("model")
    newest = claims.query("origin == 2021")[PAYMENTS[1:]].sum(axis=1)
    assert later["mean_actual"].tolist() == pytest.approx([newest.mean()] * 4)
    assert later["mse"]["varying_coefficients"] < 0.2 * later["mse"]["linear"]
