"""Warnings, --strict, and what the terminal shows."""

import html

import numpy as np
import pandas as pd
import pytest

from lossml_jobs.terminal import show_table
from lossml_spark import RiskTree, Warehouse

CONFIG = """
warehouse = "out"
[risk_tree]
records = "book.parquet"
features = ["area"]
max_error = 0.3
"""


def book(open_share):
    rng = np.random.default_rng(0)
    is_open = rng.random(400) < open_share
    return pd.DataFrame(
        {
            "policy_id": range(400),
            "area": "a",
            "exposure": 1.0,
            "claim_status": np.where(is_open, "open", "settled"),
            "claim_amount": rng.lognormal(7, 0.3, 400),
        }
    )


def test_a_warning_comes_first_and_fails_a_strict_run(lossml, tmp_path):
    (config := tmp_path / "book.toml").write_text(CONFIG)
    book(0.01).to_parquet(tmp_path / "book.parquet")
    status, printed = lossml("run", "--config", config, "--strict")
    assert (status, "Warning" in printed) == (0, False)
    warehouse = Warehouse(tmp_path / "out")
    assert set(warehouse.read("risk_tree_checks").toPandas()["level"]) == {"ok"}
    clean = warehouse.log.versions()["risk_groups"]

    book(0.4).to_parquet(tmp_path / "book.parquet")
    status, printed = lossml("run", "--config", config, "--strict")
    assert (status, "open claims count toward frequency only" in printed) == (2, True)
    assert warehouse.store.is_unchanged_since("risk_groups", clean)
    assert "since it was strict" in (tmp_path / "out/report.html").read_text("utf-8")

    printed = lossml("run", "--config", config)[1]
    assert printed.index("Warning (risk_tree): ") < printed.index("1 risk group")
    (check,) = warehouse.read("risk_tree_checks").where("level = 'warning'").collect()
    assert (check.name, check.figure) == ("open_claims", pytest.approx(0.4, abs=0.06))
    assert printed.count(check.message) == 1
    page = html.unescape((tmp_path / "out/report.html").read_text("utf-8"))
    assert page.index(check.message) < page.index('id="findings"')

    # Skipping neither hides the warning nor gets a strict run past it.
    quiet = ["run", "--config", config, "--set", "report=false"]
    printed = lossml(*quiet)[1]
    assert printed.index(check.message) < printed.index("skipped")
    assert lossml(*quiet, "--set", "strict=true")[0] == 2

    summary = RiskTree(features="area", max_error=0.3).fit(tmp_path / "book.parquet").summary
    assert summary.warnings == [check.message] == [summary.checks["message"][0]]
    assert check.message in summary.notes


@pytest.mark.parametrize("width", [30, 60, 80, 200])
def test_no_table_is_wider_than_the_terminal(capsys, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    rows = pd.DataFrame({"rule": ["東京 and " * 30, "x"], "reserve": [18_680_855.61, 250.25]})
    rows = rows.assign(**{f"loaded_pure_premium_{i}": 1234.5 for i in range(4)})
    show_table(rows, 2)
    table, _, hidden = capsys.readouterr().out.partition("No room for")
    assert max(len(line) + 2 * line.count("東") for line in table.splitlines()) <= width
    assert ("18,680,856" in table) == (width > 30)
    assert bool(hidden) == (width < 80)
