"""Clean environments, outside the checkout."""

import re
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

PROJECT = Path(__file__).parents[2]


@pytest.fixture
def tools(shell, tmp_path):
    shell(sys.executable, "-m", "venv", ".venv", cwd=tmp_path)
    return tmp_path / ".venv/bin"


def test_from_the_wheel_the_demo_names_the_jobs_that_need_extras(shell, tools, wheel, tmp_path):
    shell(tools / "pip", "install", wheel, cwd=tmp_path)
    printed = shell(tools / "lossml", "demo", cwd=tmp_path)
    for job in ("premium", "claim_reserve"):
        assert f"{job} was not run" in printed
    assert "Warning" not in printed
    gaps = [float(gap) for gap in re.findall(r"(?m)  ([+-][\d.]+)% *$", printed)]
    assert len(gaps) == 9
    assert max(map(abs, gaps)) < 10
    runs = pd.read_parquet(tmp_path / "demo-warehouse/runs")
    assert set(runs.query("status == 'complete'")["job"]) == {
        "exposure",
        "ultimate",
        "risk_tree",
        "rating_plan",
        "triangle_reserve",
        "severity",
        "reserve_review",
        "risk_tree_score",
    }
    assert (tmp_path / "demo-warehouse/report.html").exists()


def test_from_git_the_cron_line_runs_and_then_skips(shell, tools, book, tmp_path):
    shell(tools / "pip", "install", f"git+{PROJECT.as_uri()}", cwd=tmp_path)
    (tmp_path / "lossml").symlink_to(tmp_path)
    shutil.copy(PROJECT / "conf/nightly.toml", tmp_path)
    for name in ("policies", "claims"):
        rows = pd.read_parquet(book.with_name(f"{name}.parquet"))
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    line = (PROJECT / "conf/crontab").read_text().splitlines()[-1].split(maxsplit=5)[5]
    for _ in range(2):
        shell("sh", "-c", line.replace(r"\%", "%"), cwd=tmp_path, HOME=tmp_path)
    runs = pd.read_parquet(tmp_path / "warehouse/runs").sort_values("finished_at")
    assert list(runs["status"]) == ["complete", "complete", "skipped", "skipped"]


def test_the_managed_install_brings_no_spark(shell, tools, wheel, tmp_path):
    for file in (wheel, PROJECT / "conf/managed-runtime.txt"):
        shutil.copy(file, tmp_path)
    shell("bash", PROJECT / "conf/install.sh", cwd=tmp_path, FOLDER=tmp_path, PIP=tools / "pip")
    listed = shell(tools / "pip", "list", cwd=tmp_path).split()
    assert {"lossml-spark", "numpyro"} <= set(listed)
    assert not {"pyspark", "delta-spark"} & set(listed)


def test_the_managed_install_fails_sooner_than_replace_numpy(shell, tools, wheel, tmp_path):
    shell(tools / "pip", "install", "numpy==1.26.4", cwd=tmp_path)
    shutil.copy(wheel, tmp_path)
    (tmp_path / "managed-runtime.txt").write_text("arviz-stats==0.8.0")
    with pytest.raises(AssertionError, match=r"conflict with numpy==1\.26\.4, use a later"):
        shell("bash", PROJECT / "conf/install.sh", cwd=tmp_path, FOLDER=tmp_path, PIP=tools / "pip")
    assert "numpy==1.26.4" in shell(tools / "pip", "freeze", cwd=tmp_path)
