import json
import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable

from lossml_jobs.cli import main
from lossml_spark import InputError, Warehouse


def test_readers_see_only_the_last_complete_run(spark, tmp_path):
    warehouse = Warehouse(tmp_path / "my [warehouse]")
    with warehouse.running("job", {"cap": 1}) as first:
        first.write("a", pd.DataFrame({"Driver Age": [1.5, None], "Driver_Age": ["x", None]}))
    with pytest.raises(RuntimeError), warehouse.running("job", {}) as failed:
        failed.write("a", pd.DataFrame({"other": [2]}))
        raise RuntimeError("no power")

    assert [row.asDict() for row in warehouse.read("a").collect()] == [
        {"Driver Age": 1.5, "Driver_Age": "x", "run_id": first.run_id},
        {"Driver Age": None, "Driver_Age": None, "run_id": first.run_id},
    ]
    assert warehouse.read("a", failed.run_id).columns == ["other", "run_id"]
    assert DeltaTable(f"{warehouse.location}/a").to_pandas(engine="datafusion")[
        "other"
    ].tolist() == [2]
    log = [
        (r.status, r.error, json.loads(r.outputs), r.format_version)
        for r in warehouse.read("runs").collect()
    ]
    assert log == [("complete", None, {"a": 0}, 1), ("failed", "no power", {"a": 1}, 1)]
    with pytest.raises(InputError, match="Did you mean 'runs'"):
        warehouse.read("run")


def test_show_warns_of_a_result_whose_source_has_run_again(spark, tmp_path, capsys):
    warehouse = Warehouse(tmp_path)

    def run_job(job, source=None):
        with warehouse.running(job, {}) as run:
            if source:
                run.read(source)
            run.write(job, pd.DataFrame({"amount": [1]}))

    def outdated():
        for table in ("a", "b", "c"):
            with suppress(SystemExit):
                main(["show", table, "--warehouse", str(tmp_path)])
        return re.findall(r"Warning \((.)\): .* earlier run of (.)", capsys.readouterr().err)

    for job, source in (("a", None), ("b", "a"), ("c", "b")):
        run_job(job, source)
    assert outdated() == []
    run_job("a")
    assert outdated() == [("b", "a"), ("c", "a")]
    run_job("b", "a")
    assert outdated() == [("c", "b")]


def test_each_way_to_delta_reads_and_extends_the_others_tables(spark, tmp_path):
    """delta-spark needs a JVM of its own, so its half runs in another process."""
    warehouse = Warehouse(tmp_path / "both")
    with warehouse.running("job", {}) as run:
        run.write("a", spark.sql("SELECT 'package' AS `written by`, DATE'2024-02-29' AS day"))
    script = Path(__file__).with_name("with_delta_jars.py")
    done = subprocess.run(
        [sys.executable, script, warehouse.location], cwd=tmp_path, capture_output=True, text=True
    )
    if "Spark did not start" in done.stderr and not os.environ.get("CI"):
        pytest.skip("the delta-spark JARs cannot be fetched from Maven")
    assert done.returncode == 0, done.stderr[-3000:]

    assert {row["written by"] for row in warehouse.read("a").collect()} == {"package", "jars"}
    with warehouse.running("job", {}) as run:
        run.write("a", run.read("a").union(run.read("a")))
        run.write("born_with_jars", run.read("born_with_jars").selectExpr("id + 1 AS next"))
    assert [str(row.day) for row in warehouse.read("a").collect()] == ["2024-02-29"] * 4
    assert warehouse.read("born_with_jars").first().next == 1
    assert [row.status for row in warehouse.read("runs").collect()] == ["complete"] * 3
