"""Real processes, really killed; and a cluster whose tasks take two cores."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pyspark
import pytest

from deployments import sessions
from deployments.jobs import Deployment, assert_same


@pytest.fixture
def nightly(apart, book, tmp_path):
    with apart(sessions.start, {}, {}) as call:
        yield Deployment(call, book, tmp_path)


def test_a_run_killed_with_sigkill_is_not_seen_and_the_next_one_finishes(
    nightly, locally, book, tmp_path
):
    before, later = nightly.run("exposure"), "exposure.as_of=2024-12-29"
    commits = set(tmp_path.glob("exposure_records/_delta_log/*.json"))
    command = [sys.executable, "-c", "from lossml_jobs.cli import main; main()", "exposure"]
    command += ["--config", book, "--warehouse", tmp_path, "--set", later]
    with subprocess.Popen(command, start_new_session=True) as run:
        while run.poll() is None and set(tmp_path.glob("exposure_records/*/*.json")) == commits:
            time.sleep(0.002)
        os.killpg(run.pid, signal.SIGKILL)  # the records are committed, and the run is not
    assert run.returncode == -signal.SIGKILL

    assert list(nightly.runs()["status"]) == ["complete"]
    assert_same(nightly.result("exposure"), before)
    rebuilt = locally("exposure", later, "exposure.incremental=false")
    assert_same(nightly.run("exposure", later), rebuilt, "exposure_records")


def test_a_job_outlives_an_executor(apart, locally, book, tmp_path):
    environment = {"SPARK_HOME": str(Path(pyspark.__file__).parent), "SPARK_SCALA_VERSION": "2.13"}
    settings = {
        "spark.master": "local-cluster[2,1,1024]",
        "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1",
    }
    with apart(sessions.start, environment, settings) as call:
        where = ["--config", book, "--warehouse", tmp_path, "--set=report=false"]
        status, lost_tasks = call(sessions.lossml_losing_an_executor, "severity", *where)
        assert status == 0
        assert lost_tasks > 0
        assert_same(Deployment(call, book, tmp_path).result("severity"), locally("severity"))


def test_distributed_xgboost_where_a_task_takes_two_cores(apart, book, tmp_path):
    with apart(sessions.start, {}, {"spark.task.cpus": "2"}) as call:
        changes = [
            "premium.models=xgboost",
            "premium.max_worker_rows=2000",
            "premium.power=1.5",
        ]
        fit = Deployment(call, book, tmp_path).run("premium", *changes)
    assert any(note.startswith("Trained across executors") for note in fit.findings["notes"])
