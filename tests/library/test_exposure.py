import json
import random
from collections import Counter
from datetime import date, timedelta

import pytest

from lossml_spark import ExposureBuilder, InputError, TooManyRejectsError
from oracles import exposure as oracle

AS_OF = date(2024, 8, 14)
EDGES = [date(2023, 12, 31), date(2024, 2, 28), date(2024, 2, 29), date(2024, 3, 31), AS_OF]
POLICIES = "policy_id string, start_date string, end_date string, area string"
CLAIMS = (
    "policy_id string, claim_id string, claim_date string, close_date string, claim_amount string"
)


def random_policy(rng, name):
    """Rows and claims that crowd around leap days, period ends and as_of."""

    def day():
        return rng.choice(EDGES) + timedelta(rng.choice([-1, 0, 0, 1, rng.randint(-300, 100)]))

    starts = sorted({day() for _ in range(rng.randint(1, 4))})
    rows = [
        {
            "start": start,
            "end": max(start, rng.choice([after, after, day()])),
            "feature": rng.choice(["a", "a", None]),
        }
        for start, after in zip(starts, [*starts[1:], date(2025, 1, 1)], strict=True)
    ]
    days = [day() for _ in range(3)]
    claims = []
    for number in range(rng.randint(0, 5)):
        when = rng.choice(days)
        closed = rng.choice([None, when, max(when, day())])
        claims.append(
            {
                "id": f"{name}-{number}",
                "date": when,
                "closed": closed,
                "amount": rng.choice([0.0, 10.0, 20.0]),
            }
        )
    return rows, claims


@pytest.mark.parametrize(
    ("seed", "period", "end_date"),
    [(0, "quarter", "exclusive"), (1, "month", "inclusive"), (2, "year", "exclusive")],
)
def test_records_match_a_day_by_day_oracle_in_any_row_order(spark, seed, period, end_date):
    rng, back = random.Random(seed), timedelta(end_date == "inclusive")
    book = {str(number): random_policy(rng, number) for number in range(400)}
    if back:  # an inclusive end cannot express a row of no days
        book = {
            k: (rows, claims)
            for k, (rows, claims) in book.items()
            if all(r["start"] < r["end"] for r in rows)
        }
    policies = [
        (k, r["start"], r["end"] - back, r["feature"])
        for k, (rows, _) in book.items()
        for r in rows
    ]
    claims = [
        (k, c["id"], c["date"], c["closed"], c["amount"])
        for k, (_, own) in book.items()
        for c in own
    ]
    rng.shuffle(policies)
    rng.shuffle(claims)
    builder = ExposureBuilder(as_of=AS_OF, period=period, end_date=end_date, max_reject_share=1)
    with builder.build(
        spark.createDataFrame(policies, POLICIES.replace("_date string", "_date date")).repartition(
            1 + 2 * seed
        ),
        spark.createDataFrame(
            claims, CLAIMS.replace("_date string", "_date date").replace("t string", "t double")
        ),
    ) as built:
        records, rejects = built.records.collect(), built.rejects.collect()

    names = (
        "policy_id start_date end_date period area prior_claims claim_id claim_status claim_amount"
    )
    expected = [
        (k, *record) for k, own in book.items() for record in oracle.records(*own, AS_OF, period)
    ]
    assert Counter(tuple(r[name] for name in names.split()) for r in records) == Counter(expected)
    assert all(
        r.days == (r.end_date - r.start_date).days and r.exposure == r.days / 365.25
        for r in records
    )
    assert any(r.days == 0 for r in records)
    uncovered = {
        c["id"]
        for rows, own in book.values()
        for c in own
        if c["date"] <= AS_OF and not oracle.cover_on(c["date"], rows)
    }
    assert {json.loads(r.row)["claim_id"] for r in rejects} == uncovered


def test_each_unusable_row_is_rejected_with_its_reason(spark):
    good = ("2024-01-01", "2024-04-01", "x")
    policies = [
        ("007", *good),
        ("7", *good),
        ("copy", *good),
        ("copy", *good),
        ("clash", *good),
        ("clash", "2024-01-01", "2024-04-01", "y"),
        ("backward", "2024-02-01", "2024-01-01", "x"),
        ("year", "2024", "2024-04-01", "x"),
        ("leap", "2023-02-29", "2024-04-01", "x"),
        (" ", *good),
    ]
    claims = [
        ("007", "paid", "2024-02-01", "2024-03-01", "100"),
        ("007", "reserved", "2024-02-02", None, "ask the adjuster"),
        ("7", "twice", "2024-02-01", None, "1"),
        ("7", "twice", "2024-02-02", None, "1"),
        ("7", "late", "2024-04-01", None, "1"),
        ("07", "stray", "2024-02-01", None, "1"),
        ("7", "typo", "2024-02-01", "2024-03-01", "12D"),
        ("7", "refund", "2024-02-01", "2024-03-01", "-5"),
        ("7", "early", "2024-02-01", "2024-01-01", "5"),
        ("clash", "orphan", "2024-02-01", None, "5"),
    ]
    frames = spark.createDataFrame(policies, POLICIES), spark.createDataFrame(claims, CLAIMS)
    with ExposureBuilder(as_of=AS_OF, max_reject_share=1).build(*frames) as built:
        rejects, records = built.rejects.collect(), built.records.collect()
    assert Counter((r.source, r.reason) for r in rejects) == {
        ("policies", "repeats another row"): 1,
        ("policies", "another row of the policy has the same start_date"): 2,
        ("policies", "end_date is before start_date"): 1,
        ("policies", "start_date is not a date (YYYY-MM-DD)"): 2,
        ("policies", "policy_id is empty"): 1,
        ("claims", "repeated claim id, with another policy or date"): 2,
        ("claims", "outside cover"): 1,
        ("claims", "no such policy"): 1,
        ("claims", "claim_amount is not a number"): 1,
        ("claims", "claim_amount is negative"): 1,
        ("claims", "close_date is before claim_date"): 1,
        ("claims", "outside cover, and a row of its policy was rejected"): 1,
    }
    assert any(json.loads(r.row).get("start_date") == "2024" for r in rejects)
    assert Counter(r.policy_id for r in records) == {"007": 3, "7": 1, "copy": 1}
    assert {(r.claim_status, r.claim_amount) for r in records if r.claim_id} == {
        ("settled", 100),
        ("open", None),
    }

    with pytest.raises(TooManyRejectsError, match=r"7 of 10 rows rejected.*allows 50\.0%") as error:
        ExposureBuilder(as_of=AS_OF, max_reject_share=0.5).build(*frames)
    assert error.value.rejects.count() == 7


def test_composite_keys_statuses_and_awkward_names(spark):
    policies = spark.createDataFrame(
        [("1", "23", "2024-01-01", "2024-02-01", 5), ("12", "3", "2024-01-01", "2024-02-01", 6)],
        ["fleet.id", "car `no`", "start_date", "end_date", "Days"],
    )
    claims = spark.createDataFrame(
        [(12.0, 3, "2024-01-05", "Closed", 0.0), (12.0, 3, "2024-01-09", "REOPENED", 9.0)],
        ["fleet", "car", "claim_date", "claim_status", "claim_amount"],
    )
    columns = {"policy_id": ["fleet.id", "car `no`"], "claim_policy_id": ["fleet", "car"]}
    with ExposureBuilder(as_of=AS_OF, keep_zero_claims=True, columns=columns).build(
        policies, claims
    ) as built:
        records = sorted(
            (*r[:3], r.days, r.claim_status, r.claim_amount) for r in built.records.collect()
        )
        assert built.records.columns[:3] == ["fleet.id", "car `no`", "policy_Days"]
    assert records == [
        ("1", "23", 5, 31, "none", None),
        ("12", "3", 6, 4, "open", None),
        ("12", "3", 6, 5, "settled", 0.0),
        ("12", "3", 6, 22, "none", None),
    ]


def test_a_missing_column_is_named_with_the_nearest(spark):
    policies = spark.createDataFrame([], "PolicyNo string, start_date date, end_date date")
    with pytest.raises(
        InputError, match=r"policies has no column 'policy_id'.*Did you mean 'PolicyNo'"
    ):
        ExposureBuilder(as_of=AS_OF).build(policies)
