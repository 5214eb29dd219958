"""The severity job on books that it once priced wrongly."""

import runpy
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lossml_jobs.configuration import load
from lossml_spark import ConfigError, SeverityCurves, SeverityModel, Warehouse, charts
from lossml_spark.core.frames import to_spark
from lossml_spark.severity.claims import read_claims


def read(claims, settings):
    """The claims that would be fitted, and the names of the warnings."""
    with ExitStack() as cache:
        found = read_claims(claims, [], settings, cache)
        checks = found.screening.findings.checks
        return found.frame.toPandas(), {own.name for own in checks if own.level == "warning"}


def enter(case, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(shared / "cases/pricing" / case, tmp_path / case))
    Path.cwd().chmod(0o755)
    runpy.run_path("make.py")


def test_open_claims_are_priced_and_every_table_is_published(lossml, shared, tmp_path, monkeypatch):
    enter("severity-open-dropped", shared, tmp_path, monkeypatch)
    more = ["layers=[{attachment=1e5,limit=4e5}]", "deductibles=[500]", "loads.risk=0.1"]
    changes = [word for own in more for word in ("--set", f"severity.{own}")]
    status, printed = lossml("run", "--config", "job.toml", "--set", "report=false", *changes)
    assert status == 0, printed
    assert "The curves take 623 open claims" in " ".join(printed.split())
    warehouse = Warehouse("warehouse")
    top = warehouse.read("severity_ilfs").where("limit = 1e6").toPandas().iloc[0]
    assert top["ilf_low"] < 2.167 < top["ilf_high"] < top["loaded_ilf"]
    assert (top["curve"], top["ilf"]) == ("lognormal", pytest.approx(2.167, rel=0.05))
    assert "open ones at their incurred amounts" in top["basis"]
    for name in ("layers", "deductible_credits"):
        assert {row.cluster for row in warehouse.read(f"severity_{name}").collect()} == {1, None}


def test_init_maps_limits_and_piles_are_a_warning_without(lossml, shared, tmp_path, monkeypatch):
    enter("severity-init-ignores-limits", shared, tmp_path, monkeypatch)
    old = load(Path("job.toml")).severity
    assert read(old.claims, old)[1] == {"unmapped_limit", "round_amounts"}
    pd.read_csv("claims.csv").assign(status="Closed", os_reserve=0).to_csv(
        "claims.csv", index=False
    )
    assert lossml("init", "claims.csv")[0] == 0
    columns = load(Path("lossml.toml")).severity.columns
    assert (columns.limit, columns.case_reserve) == ("policy_limit", "os_reserve")


def test_what_is_not_identified_is_said_and_left_out(spark, shared):
    fire = pd.read_csv(shared / "data/norwegian_fire_truncated.csv").query("Loss >= 1000")
    settings = {"segments": "book", "features": "book", "columns": {"amount": "Loss"}}
    model = SeverityCurves(truncation=1000, sweep={"gp": True, "clusters": 2}, **settings).fit(
        to_spark(spark, fire.assign(book="all"))
    )
    (warning,) = model.summary.warnings
    assert "below the truncation point of 1,000 is not identified" in warning
    assert model.basis.endswith("conditional on a loss above 1,000")
    assert (model.segments["guard"].item(), model.segments["mu"].item() > 0) == ("prior", True)
    assert model.ilfs()["limit"].min() > 1000
    row = model.book_ilfs([10_000], 2000).iloc[0]
    observed = fire["Loss"].clip(upper=10_000).mean() / fire["Loss"].clip(upper=2000).mean()
    assert row[["ilf", "lognormal_ilf"]].tolist() == pytest.approx([observed] * 2, rel=0.01)
    assert row["observed_ilf"] == pytest.approx(observed)
    assert row["claims_reaching"] == (fire["Loss"] >= 10_000).sum()
    pd.testing.assert_frame_equal(SeverityModel.from_json(model.to_json()).ilfs(), model.ilfs())
    assert {"book_ilfs", "survival", "mean_excess"} < set(charts(model))


@pytest.mark.parametrize(
    ("changes", "amounts"),
    [
        ({"columns": {"incurred": "total_incurred"}}, [100] * 30 + [900]),
        ({"columns": {"case_reserve": "os"}}, [100] * 30 + [150, 900]),
    ],
)
def test_open_claims_enter_where_they_have_a_value(spark, changes, amounts):
    rows = [("a", 100.0, 0.0, 100.0, "closed")] * 30
    rows += [("a", 400.0, 500.0, 900.0, "open"), ("a", None, 150.0, None, "open")]
    schema = "zone string, amount double, os double, total_incurred double, claim_status string"
    settings = SeverityCurves(segments="zone", features="zone", **changes)
    claims, found = read(spark.createDataFrame(rows, schema), settings)
    assert (sorted(claims["amount"]), found) == (amounts, set())


def test_capped_claims_net_of_deductibles_and_missing_recent_ones_are_warnings(spark):
    rng = np.random.default_rng(0)
    loss, year = rng.lognormal(9.8, 1.6, 1500), rng.integers(2021, 2025, 1500)
    claims = pd.DataFrame({"zone": "a", "amount": np.minimum(loss, 2e5) - 1, "year": year})
    closed = claims[(year < 2024) | (loss < 2e4)].assign(limit=2e5)
    settings = SeverityCurves(
        segments="zone", features="zone", columns={"limit": "limit", "date": "year"}
    )
    assert read(to_spark(spark, closed), settings)[1] == {"short_of_limit", "recent_claims"}


def test_a_format_1_model_gives_the_factors_that_it_gave(format_1):
    model = SeverityModel.load(format_1 / "models/severity.json")
    for name, table in (("ilfs", model.ilfs()), ("territories", model.territories())):
        stored = pd.read_parquet(format_1 / f"warehouse/severity_{name}")[list(table)]
        pd.testing.assert_frame_equal(table, stored, check_dtype=False, rtol=1e-12)
    assert np.array_equal(SeverityModel.from_json(model.to_json()).ilfs(), model.ilfs())
    with pytest.raises(ConfigError, match="must be fitted again"):
        model.book_ilfs()
