"""The example configurations, on the public data."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

from lossml_spark import Warehouse
from lossml_spark.simulate.liability import simulate_liability

PROJECT = Path(__file__).parents[2]


def totals(groups):
    """The whole book's figures, from its groups'."""
    claims, exposure = groups["claims"], groups["exposure"].sum()
    n, mu = claims.sum(), np.average(groups["mu_log"], weights=claims)
    squares = (claims - 1) @ groups["sigma_log"] ** 2 + claims @ (groups["mu_log"] - mu) ** 2
    return (
        n,
        exposure,
        n / exposure,
        mu,
        np.sqrt(squares / (n - 1)),
        claims @ groups["severity"] / n,
    )


def example(shared, name):
    return ["run", "--config", shared / f"examples/{name}.toml", "--set", "report=false"]


def test_fremtpl2_matches_its_known_totals(lossml, shared, tmp_path):
    status, printed = lossml(*example(shared, "fremtpl2"), "--warehouse", tmp_path)
    assert status == 0
    assert "no such policy (195)" in printed
    assert "large-loss load of 29.1%" in printed
    groups = Warehouse(tmp_path).read("risk_groups").toPandas()
    assert totals(groups) == pytest.approx(
        (26_444, 358_499.445, 0.0737630, 6.843831, 1.117936, 1754.345), rel=1e-6
    )
    assert 5 <= len(groups) <= 12


def test_bemtpl97_runs_both_its_jobs(lossml, shared, tmp_path):
    assert lossml(*example(shared, "bemtpl97"), "--warehouse", tmp_path)[0] == 0
    warehouse = Warehouse(tmp_path)
    assert warehouse.read("risk_groups").toPandas()["claims"].sum() == 20_215
    assert warehouse.read("severity_segments").toPandas()["claims"].sum() == 16_539
    assert warehouse.read("severity_sweep").where("error IS NULL").count() == 1 + 3 * 3 * 7


def test_pg16_matches_its_known_days(lossml, shared, tmp_path):
    printed = lossml("exposure", *example(shared, "pg16")[1:], "--warehouse", tmp_path)[1]
    assert "2 rows overlapped by a later row" in printed
    records = DeltaTable(tmp_path / "exposure_records")
    assert records.to_pandas(columns=["days"], engine="datafusion")["days"].sum() == 14_081_784


def test_the_monographs_study_in_both_its_layouts(lossml, spark, tmp_path):
    """On simulated files: the real claims are not to be had."""
    write_texas_files(spark, tmp_path)
    small = ["clusters=[3]", "knn.neighbors=[500]", "kernel.bandwidth=[0.05]", "rvm.bandwidth=[50]"]
    small += ["kernel.prior_claims=[30]", "rvm.prior_claims=[30]", "search='grid'"]
    curves = []
    for layout in ("texas_raw", "texas_three_files"):
        config = shutil.copy(PROJECT / f"conf/{layout}.toml", tmp_path)
        changes = [part for change in small for part in ("--set", f"severity.sweep.{change}")]
        status, printed = lossml(
            "run",
            "--config",
            config,
            "--set",
            "report=false",
            "--warehouse",
            tmp_path / layout,
            *changes,
        )
        assert status == 0, printed
        assert "from 3,000 claims" in printed
        curves.append(Warehouse(tmp_path / layout).read("severity_segments").toPandas())
    raw, prepared = (np.average(c["mu"], weights=c["claims"]) for c in curves)
    assert len(curves[0]) == len(curves[1]) == 20 * 8
    assert raw == pytest.approx(10.6, abs=0.3)
    # The prepared files have lost each claim's year, and with it the trend in its truncation point.
    assert prepared > raw


def write_texas_files(spark, folder):
    book = simulate_liability(spark, 3000, counties=20, classes=8)
    codes = {"county": "INJURY_COUNTY", "business_class": "BUSINESS_CLASS"}
    counties, classes = book.counties.toPandas(), book.classes.toPandas()
    counties.rename(columns=codes).to_csv(folder / "counties.csv", index=False)
    classes.rename(columns=codes).to_csv(folder / "classes.csv", index=False)
    claims = book.claims.toPandas()
    limit, which = claims["policy_limit"], claims["claim_id"] % 3
    raw = pd.DataFrame(
        {
            "EXTSEQ": claims["claim_id"],
            "Q1G": pd.to_datetime(claims["close_date"]).dt.strftime("%m/%d/%Y"),
            "Q6B": claims["county"],
            "Q7A": 2,
            "Q7C": claims["business_class"],
            **{f"Q7D{n + 1}": limit.where(which == n, [0, 50_000, None][n]) for n in range(3)},
            "Q12A7": claims["indemnity"],
        }
    )
    pd.concat([raw, raw[:200].assign(Q7A=1), raw[:100].assign(Q6B="299")]).to_csv(
        folder / "closed_claims.csv", index=False
    )

    names = {
        "county": "County Code",
        "business_class": "Business Class Number",
        "claim_id": "Data_Key",
    }
    universe = classes.merge(counties, how="cross")
    amount = np.minimum(
        claims["indemnity"] * 1.0947 ** (2012 - pd.to_datetime(claims["close_date"]).dt.year), limit
    )
    data = claims[[*names]].assign(
        Capped_Trended_Indemnity=amount, Loss_Capped=1 * (amount >= limit)
    )
    data.merge(universe).drop(columns=[*codes]).rename(columns=names).to_csv(
        folder / "Data_01.csv", index=False
    )
    claims[[*names]].rename(columns=names).to_csv(folder / "Data_key.csv", index=False)
    universe.rename(columns=names).to_csv(folder / "Univ_01.csv", index=False)


def test_the_long_tail_book_reconciles_and_is_priced_near_its_truth(lossml, shared, tmp_path):
    status, printed = lossml(*example(shared, "long_tail")[:3], "--strict", "--warehouse", tmp_path)
    assert status == 0, printed
    warehouse = Warehouse(tmp_path)
    accounts = warehouse.read("exposure_reconciliation").toPandas()
    found = accounts.groupby(["measure", "part"])["amount"].sum()
    policies, ledger = (
        pd.read_parquet(shared / f"data/simulated_long_tail_{name}.parquet")
        for name in ("policies", "transactions")
    )
    start, end = (pd.to_datetime(policies[name]) for name in ("start_date", "end_date"))
    earned = (end.clip(upper=pd.Timestamp("2025-01-01")) - start) / (end - start)
    reserves = ledger.groupby("claim_id")["case_reserve"].last().sum()
    assert found["premium", "read"] == pytest.approx(policies["written_premium"].sum(), abs=0.005)
    assert found["premium", "used"] == pytest.approx(
        earned @ policies["written_premium"], abs=0.005
    )
    assert found["losses", "used"] == pytest.approx(ledger["paid"].sum() + reserves, abs=0.005)

    groups = warehouse.read("risk_groups").toPandas()
    sums = groups.groupby(groups["rule"].str.contains("driver_age <= 29"))[
        ["aggregate_mean", "exposure"]
    ].sum()
    rest, young = sums["aggregate_mean"] / sums["exposure"]
    assert sums["aggregate_mean"].sum() / sums["exposure"].sum() == pytest.approx(568.7, rel=0.06)
    assert young / rest == pytest.approx(2.06, rel=0.08)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("From paid to trended ultimate" in page, "Could not be drawn" in page) == (True, False)


def test_young_injury_claims_raise_a_warning_and_fail_a_strict_run(lossml, shared, tmp_path):
    claims = pd.read_parquet(shared / "data/aus_auto_bi_claims.parquet")
    claims.assign(policy_id=claims.index, book="all").to_parquet(tmp_path / "claims.parquet")
    cover = {"start_date": "1993-07-01", "end_date": "1995-07-01", "book": "all"}
    pd.DataFrame({"policy_id": claims.index, **cover}).to_parquet(tmp_path / "policies.parquet")
    (config := tmp_path / "book.toml").write_text(
        'report = false\n[exposure]\npolicies = "policies.parquet"\nclaims = "claims.parquet"\n'
        'from_date = 1993-07-01\nas_of = 1995-06-30\nperiod = "year"\n[exposure.columns]\n'
        'claim_date = "AccDate"\nreport_date = "ReportDate"\nclose_date = "FinDate"\n'
        'claim_amount = "AggClaim"\n[risk_tree]\nfeatures = ["book"]\n[ultimate]'
    )
    run = ["--config", config, "--warehouse", tmp_path / "out"]
    status, printed = lossml("run", "--strict", *run)
    assert (status, "ultimate is not published" in printed, "set tail" in printed) == (
        2,
        True,
        True,
    )
    config.write_text(config.read_text().removesuffix("[ultimate]"))
    status, printed = lossml("risk-tree", "--strict", *run)
    assert (status, "4,359 open claims" in printed, "% too low" in printed) == (2, True, True)
