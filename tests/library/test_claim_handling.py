"""Statuses and case reserves, however they are given, and the checks on a valuation."""

from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from claim_books import AGES, simulate, value
from lossml_spark import ClaimReserveModel, ClaimReserving, ConfigError, InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.frames import to_spark
from lossml_spark.reserving.claims import checks
from lossml_spark.reserving.claims.handling import Handling, check_unmapped
from lossml_spark.reserving.claims.histories import read_book, view, with_payments
from lossml_spark.sources.screening import Screening
from lossml_spark.sources.table import Table

BOOK = simulate(2000)
PAID, OPEN, CASE = ([f"{name}{age}" for age in range(AGES)] for name in ("paid", "open", "case"))
SETTINGS = {"features": ["line"], "modifiers": ["line"], "as_of_year": 2024}
CLAIMS = pd.DataFrame(
    np.hstack([BOOK.paid, BOOK.is_open, BOOK.case]), columns=[*PAID, *OPEN, *CASE]
).assign(claim_id=range(2000), origin=BOOK.origin, delay=BOOK.delay, line=BOOK.features["line"])


def test_a_valuation_with_both_is_near_what_was_paid_and_scores_the_same_reloaded(spark):
    claims = to_spark(spark, CLAIMS)
    model = ClaimReserving(
        **SETTINGS,
        payments=PAID,
        is_open=OPEN,
        case_reserves=CASE,
        columns={"report_delay": "delay"},
    ).fit(claims)
    total = model.summary.tables["totals"].iloc[-1]
    later = (BOOK.paid * (BOOK.origin[:, None] + np.arange(AGES) > 2024)).sum()
    assert total["later_paid"] + total["later_paid_unreported"] == pytest.approx(later)
    assert total["total_p05"] < later < total["total_p95"]
    assert total["reserve"] == pytest.approx(total["later_paid"], rel=0.05)
    assert not model.summary.warnings

    scored = (
        ClaimReserveModel.from_json(model.to_json())
        .transform(claims)
        .toPandas()
        .dropna(subset="reserve")
    )
    assert scored["reserve"].sum() == pytest.approx(total["reserve"])
    assert (scored["reserve"] > 0).sum() == total["open_claims"]
    assert scored.filter(like="term_").sum(axis=1).tolist() == pytest.approx([*scored["reserve"]])


def states(table, ages=3, **settings):
    """Each claim's states at the end of 2023, and why it cannot be used."""
    settings = ClaimReserving(**SETTINGS, **settings)
    seen = view(
        table, [], settings.payments or [f"payment at age {a}" for a in range(ages)], settings, 2023
    )
    names = [name for name in ("open", "case", "open_now", "case_now") if name in seen.values]
    values = (seen.values[name].alias(name) for name in names)
    rows = table.frame.orderBy("claim_id").select(*values, table.reason(seen.checks).alias("why"))
    return seen.handling, [tuple(row) for row in rows.collect()]


def test_a_ledger_gives_the_state_at_the_end_of_each_year(spark):
    claims = Table(
        "claims", spark.createDataFrame([("a", 2021), ("b", 2022)], ["claim_id", "origin"])
    )
    rows = [
        ("a", "2021-03-01", None, "Open", 900.0),
        ("a", "2021-12-31", 100.0, None, 800.0),
        ("a", "2021-12-31", 100.0, None, 850.0),
        ("a", "2023-12-31", 700.0, "closed", 0.0),
        ("a", "2023-12-31", 50.0, "open", 700.0),
        ("a", "2024-12-31", 10.0, "reopened", 5000.0),
        ("b", "2022-12-31", 0.0, "CWP", None),
        ("b", "2022-06-30", 0.0, "open", 40.0),
        ("b", "2023-12-30", 5.0, "reopened", 60.0),
        ("b", "2023-12-31", 5.0, None, None),
    ]
    ledger = spark.createDataFrame(rows, ["claim_id", "payment_date", "amount", "state", "os"])
    columns, screening = {"claim_status": "state", "case_reserve": "os"}, Screening(0.0)
    settings = ClaimReserving(**SETTINGS, columns=columns)
    table, _ = with_payments(claims, ledger, settings, screening, 2023)
    handling, (first, second) = states(table, columns=columns)
    assert handling == Handling("by year", "by year")
    assert first == ([True, True, False], [800, 800, 0], False, 0, None)
    assert (second[0][:2], second[1][:2], *second[2:]) == ([False, True], [0, 60], True, 60, None)
    assert "on 1 day a claim has several case reserves" in " ".join(screening.findings.warnings)


def test_the_claims_own_columns_give_a_close_date_or_the_present_state(spark):
    rows = [
        ("a", "closed", "2022-05-01", None),
        ("b", "closed", "2024-05-01", 0.0),
        ("c", "reopened", "2021-05-01", 70.0),
        ("d", "closed", None, -1.0),
        ("e", "pending?!x", "soon", 0.0),
    ]
    frame = spark.createDataFrame(
        [(*row, 2021, 1.0) for row in rows], ["claim_id", "status", "closed", "os", "origin", "p"]
    )
    table, given = Table("claims", frame), {"payments": ["p"] * 3}
    handling, found = states(
        table, **given, columns={"claim_status": "status", "close_date": "closed"}
    )
    assert handling == Handling("by year")
    assert [row[:2] for row in found[:3]] == [
        ([True, False, False], False),
        *[([True] * 3, True)] * 2,
    ]
    assert [row[-1] for row in found[3:]] == [
        "the claim is closed, but closed is empty",
        'status "pending?!x" is not open, closed or settled',
    ]
    handling, found = states(table, **given, columns={"case_reserve": "os"})
    assert handling == Handling(None, "now")
    assert found[:3] == [(False, 0, None), (False, 0, None), (True, 70, None)]
    assert found[3][-1] == "os is negative"
    with pytest.raises(InputError, match=r"no column 'state' for columns\.claim_status"):
        states(table, **given, columns={"claim_status": "state"})

    for columns, warnings in (({}, 1), ({"claim_status": "status"}, 0)):
        check_unmapped(table, ClaimReserving(**SETTINGS, columns=columns), findings := Findings())
        assert len(findings.warnings) == warnings


def test_totals_to_date_stop_the_job_until_it_is_told(spark):
    claims = to_spark(spark, CLAIMS[:200].assign(**CLAIMS[PAID].cumsum(axis=1)))
    with ExitStack() as cache, pytest.raises(InputError, match="Set cumulative = true"):
        read_book(claims, None, ClaimReserving(**SETTINGS, payments=PAID), 2024, cache)
    told = ClaimReserving(**SETTINGS, payments=PAID, cumulative=True)
    seen = view(Table("claims", claims), [], PAID, told, 2024)
    found = claims.orderBy("claim_id").select(seen.values["paid"], seen.values["later"]).collect()
    assert np.sum(found, axis=1) == pytest.approx(BOOK.paid[:200], abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"is_open": OPEN[:2]}, "one column for each"),
        ({"is_open": OPEN, "columns": {"close_date": "closed"}}, "not both"),
        ({"case_reserves": CASE, "features": ["line", "case0"]}, "give the future away"),
    ],
)
def test_yearly_columns_must_agree_with_the_rest(settings, message):
    with pytest.raises(ConfigError, match=message):
        ClaimReserving(**SETTINGS | settings, payments=PAID)


@pytest.mark.parametrize(
    ("handling", "changes", "warning"),
    [
        (Handling("by year", "by year"), {}, None),
        (Handling("now"), {}, None),
        (Handling(), {"chain_ladder": 0.5}, "chain_ladder"),
        (Handling(), {"chain_ladder_sd": 3}, "narrow_range"),
        (Handling(), {"total": np.nan}, "unreported"),
        (Handling(), {"unreported": np.nan}, None),
        (Handling(), {"unreported": np.nan, "chain_ladder": 1.2}, "unreported"),
        (Handling(None, "now"), {}, None),
        (Handling(None, "now"), {"most_case": 3e6}, "large_case_reserves"),
        (Handling("now", "by year"), {}, None),
        (Handling("now", "by year"), {"case": 1e9}, "closed_case_reserves"),
        (Handling("by year", "by year"), {"regression": 0.5}, "payments_alone"),
        (Handling(), {"regression": 0.9}, "chance_recoveries"),
        (Handling("by year"), {"reopened": 3e8, "regression": 1.5}, "reopened"),
        (Handling("by year", "by year"), {"case_reserve": 4}, "case_reserves"),
        (Handling("by year"), {"age": 2}, "open_at_last_age"),
        (Handling("now"), {"before": 1.2, "regression": 1.2}, "released"),
        (Handling("now"), {"later_claims": 1}, "later_status"),
        (Handling("now"), {"open_claims": 0.001}, "few_open_claims"),
    ],
)
def test_each_check_warns_of_its_own_fault(handling, changes, warning):
    found = value(BOOK, 2024, handling)
    table = found.totals.assign(
        chain_ladder=found.totals["total"],
        chain_ladder_sd=found.totals["total_sd"],
        later_paid=np.nan,
        reopened=found.totals["reopened"] + 1e-3,
    )
    groups = found.weighed.groups.assign(case=lambda own: own["case"] + 1e-3)
    table, groups = (
        own.assign(**{name: own[name] * by for name, by in changes.items() if name in own})
        for own in (table, groups)
    )
    book = SimpleNamespace(
        screening=Screening(None),
        handling=handling,
        ages=AGES,
        later_claims=changes.get("later_claims", 0),
        most_case=changes.get("most_case", 1000),
        most_paid=BOOK.paid.sum(axis=1).max(),
    )
    checks.tell(book, table, replace(found.weighed, groups=groups), [0], ClaimReserving(**SETTINGS))
    warned = book.screening.findings.table().query("level == 'warning'")["name"].tolist()
    assert warned == [warning] * bool(warning)
