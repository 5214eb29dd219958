"""Policy transactions and claim ledgers, against a day-by-day oracle."""

import random
from collections import Counter, defaultdict
from datetime import date, timedelta

import pandas as pd
import pytest

import histories
import lossml_jobs
from histories import AS_OF
from lossml_spark import ExposureBuilder, InputError, Source, TooManyRejectsError
from oracles import exposure as oracle

SETTINGS = {"columns": histories.COLUMNS, "transaction_types": {"X": "cancellation"}}


def random_book(rng, size):
    policies, claims = {f"P{n}": histories.policy_history(rng) for n in range(size)}, {}
    for name, history in policies.items():
        cover = sorted(oracle.booked(history, date(2022, 1, 1), AS_OF + timedelta(30))[0])
        for day in rng.choices(cover, k=rng.choice([0, 1, 2])) if cover else []:
            histories.add_accident(rng, claims, name, day)
    return policies, claims


def save(folder, policies, claims):
    paths = [folder / f"{name}.parquet" for name in ("policies", "claims", "ledger")]
    for path, table in zip(paths, histories.extracts(policies, claims), strict=True):
        table.to_parquet(path, index=False)
    return paths


@pytest.mark.parametrize(
    ("seed", "first", "as_of"), [(0, None, AS_OF), (1, date(2023, 3, 10), date(2024, 2, 29))]
)
def test_days_premium_and_incurred_match_the_oracle(spark, tmp_path, seed, first, as_of):
    policies, claims = random_book(random.Random(seed), 500)
    builder = ExposureBuilder(as_of=as_of, from_date=first, period="month", **SETTINGS)
    with builder.build(*save(tmp_path, policies, claims)) as built:
        records, accounts = built.records.toPandas(), built.reconciliation
        moves, checks = built.claim_histories.toPandas(), built.checks.set_index("name")
    first = first or date(2022, 1, 1)

    for name, history in policies.items():
        cover, premium = oracle.booked(history, first, as_of)
        own = records[records["policy_id"] == name]
        spans = [oracle.days_between(r.start_date, r.end_date) for r in own.itertuples()]
        found = [(day, area) for days, area in zip(spans, own["area"], strict=True) for day in days]
        assert sorted(found) == sorted(cover.items()), history
        expected = [sum(premium[day] for day in days) for days in spans]
        assert list(own["earned_premium"]) == pytest.approx(expected, abs=1e-6), history

    accidents, by_kind = defaultdict(list), Counter()
    for own in claims.values():
        standing = oracle.valued(own["ledger"], as_of)
        if standing and first <= own["claim_date"] <= as_of:
            accidents[own["policy_id"], own["claim_date"], own["accident"]].append(standing)
            by_kind[own["kind"]] += standing[0] + standing[1]
    expected = []
    for (name, day, _), parts in accidents.items():
        paid, reserve, opened = map(sum, zip(*parts, strict=True))
        if opened or paid:
            expected.append((name, day, round(paid + reserve, 4), "open" if opened else "settled"))
    claimed = records.dropna(subset="claim_id")
    days = claimed["end_date"] - timedelta(1)
    found = claimed["policy_id"], days, claimed["claim_incurred"].round(4), claimed["claim_status"]
    assert sorted(zip(*found, strict=True)) == sorted(expected)
    assert moves.groupby("kind")["reported"].sum().to_dict() == pytest.approx(by_kind)
    assert moves["transaction_date"].max() <= as_of

    amounts = accounts.groupby(["measure", "part"])["amount"].sum()
    written = sum(own["premium"] for history in policies.values() for own in history)
    assert amounts["premium", "read"] == pytest.approx(written)
    assert amounts["premium", "used"] == pytest.approx(records["earned_premium"].sum())
    assert amounts["losses", "used"] == pytest.approx(sum(by_kind.values()))
    assert "rejected" not in set(accounts["part"])
    assert set(checks.loc[["premium_in_records", "losses_in_records"], "level"]) == {"ok"}


def test_a_refresh_takes_back_dated_and_late_transactions(spark, tmp_path):
    rng = random.Random(2)
    policies, claims = random_book(rng, 300)
    columns = "\n".join(f'{role} = "{name}"' for role, name in histories.COLUMNS.items())
    (config := tmp_path / "book.toml").write_text(
        'report = false\n[exposure]\npolicies = "policies.parquet"\nclaims = "claims.parquet"\n'
        f'claim_transactions = "ledger.parquet"\nas_of = {AS_OF}\nmax_reject_share = 1\n'
        f'period = "month"\ntransaction_types = {{ X = "cancellation" }}\n'
        f"[exposure.columns]\n{columns}"
    )
    save(tmp_path, policies, claims)
    lossml_jobs.run(config, tmp_path / "nightly")
    for history in rng.sample(list(policies.values()), 25):
        term = history[0]
        day = histories.between(rng, term["start_date"], term["end_date"])
        history.append(term | {"type": "X", "start_date": day, "premium": -100.0})
    for own in rng.sample(list(claims.values()), 25):
        own["ledger"].append(own["ledger"][0] | {"paid": 77.0, "reserve": 10.0})
    claims.popitem()
    save(tmp_path, policies, claims)

    tables = ["records", "claim_histories", "rejects", "reconciliation", "checks"]

    def night(name, days, incremental):
        changes = [
            f"exposure.incremental={incremental}",
            f"exposure.as_of={AS_OF + timedelta(days)}",
        ]
        warehouse = lossml_jobs.run(config, tmp_path / name, changes=changes)
        assert ("Refreshed" in str(warehouse.log.entries()[-1].findings)) == (name == "nightly")
        for table in tables:
            rows = warehouse.read(f"exposure_{table}").drop("run_id").toPandas()
            yield rows.sort_values(list(rows), ignore_index=True)

    # The second night passes a month's end, and starts from what the first had carried on.
    list(night("nightly", 1, "true"))
    for both in zip(night("nightly", 20, "true"), night("rebuilt", 20, "false"), strict=True):
        pd.testing.assert_frame_equal(*both, rtol=1e-9, atol=1e-6)


def csv(folder, name, text):
    (path := folder / name).write_text("\n".join(line.strip() for line in text.splitlines()))
    return path


def by_policy(built):
    sums = built.records.groupBy("policy_id").sum("days", "earned_premium").collect()
    return {name: (days, round(premium, 2)) for name, days, premium in sums}


def test_a_strict_refresh_runs_premium_on_but_not_past_a_cancellation(spark, tmp_path):
    rows = [f"{number},NB,2024-07-01,2025-07-01,730" for number in range(4)]
    rows += ["0,CAN,2024-12-01,2025-07-01,-380", "1,CAN,2025-01-05,2025-07-01,-300"]
    csv(tmp_path, "p.csv", "\n".join(["policy_id,type,start_date,end_date,wp", *rows]))
    (config := tmp_path / "book.toml").write_text(
        'report = false\nstrict = true\n[exposure]\npolicies = "p.csv"\nas_of = 2024-12-30\n'
        'columns = { transaction_type = "type", written_premium = "wp" }'
    )
    lossml_jobs.run(config, tmp_path / "out")
    warehouse = lossml_jobs.run(config, tmp_path / "out", changes=["exposure.as_of=2025-01-10"])
    assert "Refreshed: 1 of" in str(warehouse.log.entries()[-1].findings)
    earned = warehouse.read("exposure_records").groupBy("policy_id").sum("earned_premium")
    assert dict(earned.collect()) == pytest.approx({"0": 350, "1": 430, "2": 388, "3": 388})
    unearned = warehouse.read("exposure_reconciliation").where("reason = 'unearned at as_of'")
    assert unearned.first().amount == pytest.approx(2 * (730 - 388))


def test_one_days_rows_with_no_sequence(spark, tmp_path):
    policies = csv(
        tmp_path,
        "p.csv",
        """policy_id,type,start_date,end_date,changed,area,premium
        rewrite,New,2023-01-01,2023-12-31,,a,365
        rewrite,Cancel,2023-01-01,2023-12-31,2023-04-01,,-275
        rewrite,New,2023-04-01,2024-03-31,,b,732
        restored,New,2023-01-01,2023-12-31,,a,365
        restored,Cancel,2023-01-01,2023-12-31,2023-04-01,,-275
        restored,Reinstate,2023-01-01,2023-12-31,2023-04-01,,275
        short rate,New,2023-07-01,2024-06-30,,a,732
        short rate,Cancel,2023-07-01,2024-06-30,2023-12-01,,-380
        not taken,New,2022-01-01,2022-12-31,,a,365
        not taken,Renewal,2023-01-01,2023-12-31,,a,365
        not taken,Cancel,2023-01-01,2023-12-31,2023-01-01,,-365""",
    )
    columns = {"transaction_type": "type", "change_date": "changed", "written_premium": "premium"}
    builder = ExposureBuilder(as_of=date(2023, 12, 31), end_date="inclusive", columns=columns)
    with builder.build(policies) as built:
        assert by_policy(built) == {
            "rewrite": (365, 90 + 2 * 275),
            "restored": (365, 365),
            "short rate": (153, 732 - 380),
            "not taken": (365, 365),
        }
        assert built.records.where("area IS NULL").count() == 0
        assert built.warnings == []
    policies.write_text(policies.read_text().replace("Reinstate", "R").replace("Renewal", "Z"))
    with pytest.raises(InputError, match="type has codes that lossml does not know: 'R' and 'Z'"):
        builder.build(policies)


@pytest.mark.parametrize(("choice", "cancelled"), [(None, 22.19), ("net", 90)])
def test_cancellations_as_a_column_and_as_rows_of_no_length(spark, tmp_path, choice, cancelled):
    rows = [f"{n},2023-01-01,2024-01-01,,365" for n in range(20)]
    rows += [f"c{n},2023-01-01,2024-01-01,2023-04-01,90" for n in range(10)]
    rows += ["z,2023-01-01,2024-01-01,,365", "z,2023-04-01,2023-04-01,,-275"]
    policies = csv(tmp_path, "p.csv", "\n".join(["policy_id,start_date,end_date,off,wp", *rows]))
    builder = ExposureBuilder(
        as_of=date(2023, 12, 31),
        cancelled_premium=choice,
        zero_length_rows=choice and "cancellation",
        columns={"cancel_date": "off", "written_premium": "wp"},
    )
    with builder.build(policies) as built:
        found, checks = by_policy(built), built.checks
    assert (found["c0"], found["z"]) == ((90, cancelled), (90 if choice else 365, 90))
    warned = set(checks["name"][checks["level"] == "warning"])
    assert warned == (set() if choice else {"cancelled_premium", "zero_length_rows"})


def test_rejects_are_limited_by_money_and_totals_by_the_ledger(spark, tmp_path):
    policies = csv(tmp_path, "p.csv", "policy_id,start_date,end_date\n1,2023-01-01,2024-01-01")
    rows = [f"1,{n},2023-03-{n + 1:02},100.25,C" for n in range(30)]
    header = "policy_id,claim_id,claim_date,claim_amount,claim_status"
    claims = csv(tmp_path, "c.csv", "\n".join([header, *rows, "1,x,2023-05-01,900,Litig."]))
    builder = ExposureBuilder(as_of=AS_OF)
    message = r'claim_status "Litig\." is not .* hold 900.00 of losses. That is 23.0% of the losses'
    with pytest.raises(TooManyRejectsError, match=message):
        builder.build(policies, claims)
    with pytest.raises(InputError, match=r"comes to 3,907.50, and its control total is 3,907.51"):
        builder.build(policies, Source(path=claims, control_totals={"claim_amount": 3907.51}))
    checked = Source(path=claims, control_totals={"claim_amount": 3907.5, "rows": 31})
    with ExposureBuilder(as_of=AS_OF, statuses={"litig": "open"}).build(policies, checked) as built:
        losses = built.reconciliation.query("measure == 'losses'")
    assert list(zip(losses["part"], losses["amount"], strict=True)) == [
        ("read", 3907.5),
        ("used", 3007.5),
        ("set aside", 900),
    ]
