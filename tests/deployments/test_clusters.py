"""Every job gives a local session's results on separate executors, and over Spark Connect."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pandas as pd
import pytest

PROJECT = Path(__file__).parents[2]
QUICK = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"
RESULTS = {
    "exposure_records": ["policy_id", "start_date", "end_date", "claim_id"],
    "risk_groups": ["group_id"],
    "rating_plan_factors": ["table", "level", "second_level"],
    "severity_segments": ["county", "business_class"],
    "premium_gini": ["base", "competing"],
    "triangle_reserves": ["line", "origin"],
    "claim_reserves": ["claim_id"],
    "risk_tree_scores": ["policy_id", "start_date"],
}


@pytest.fixture(scope="module")
def check(shell, book, tmp_path_factory):
    local = tmp_path_factory.mktemp("local")
    command = [Path(sys.executable).with_name("lossml"), "run", "--config", book]
    shell(*command, "--warehouse", local, cwd=local, JAVA_TOOL_OPTIONS=QUICK)
    charts = (local / "report.html").read_text("utf-8").count("<img")

    def check(warehouse):
        assert (warehouse / "report.html").read_text("utf-8").count("<img") == charts
        for table, key in RESULTS.items():
            found, expected = (
                pd.read_parquet(own / table).drop(columns="run_id").sort_values(key)
                for own in (warehouse, local)
            )
            pd.testing.assert_frame_equal(
                found.reset_index(drop=True), expected.reset_index(drop=True), rtol=1e-6, obj=table
            )

    return check


def python_without_lossml(shell, folder, spark):
    """This environment's libraries, under another pyspark if one is named."""
    shell(sys.executable, "-m", "venv", folder, cwd=folder.parent)
    python = folder / "bin/python"
    if spark:
        shell(python, "-m", "pip", "install", f"pyspark=={spark}.*", cwd=folder)
    libraries = next(folder.glob("lib/*/site-packages"))
    (libraries / "rest.pth").write_text(sysconfig.get_path("purelib"))
    probe = (
        "import pyspark, importlib.util as u; print(u.find_spec('lossml_spark'), *pyspark.__path__)"
    )
    found, home = shell(python, "-c", probe, cwd=folder).strip().split(" ", 1)
    assert found == "None"
    return python, Path(home)


@pytest.mark.parametrize("spark_version", [None, "4.0", "3.5"])
def test_separate_executors_get_the_code_from_the_wheel(
    shell, wheel, book, check, tmp_path, spark_version
):
    python, home = python_without_lossml(shell, tmp_path / "python", spark_version)
    shutil.copy(wheel, tmp_path / "lossml.zip")
    shell(
        *[home / "bin/spark-submit", "--master", "local-cluster[2,1,2048]"],
        *["--conf", "spark.sql.shuffle.partitions=2", "--py-files", "lossml.zip"],
        *[PROJECT / "jobs/submit.py", "run", "--config", book, "--warehouse", "out"],
        cwd=tmp_path,
        PYSPARK_PYTHON=python,
        SPARK_HOME=home,
        SPARK_SCALA_VERSION="2.12" if spark_version == "3.5" else "2.13",
        SPARK_LOCAL_IP="127.0.0.1",
        JAVA_TOOL_OPTIONS=QUICK,
    )
    check(tmp_path / "out")


def test_spark_connect(shell, book, check, tmp_path):
    folder = Path(sys.executable).parent
    printed = shell(
        *[folder / "lossml", "run", "--config", book, "--warehouse", "out"],
        *["--set", "risk_tree.compare=true"],
        cwd=tmp_path,
        PATH=f"{folder}:{os.environ['PATH']}",
        SPARK_REMOTE="local[2]",
        SPARK_LOCAL_IP="127.0.0.1",
        JAVA_TOOL_OPTIONS=QUICK,
    )
    assert "they need a session without Spark Connect" in printed
    check(tmp_path / "out")
