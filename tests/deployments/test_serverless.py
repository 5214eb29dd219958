"""Spark Connect and a catalog schema, behind a stand-in for serverless. It is not Databricks."""

import pytest

from deployments import sessions
from deployments.jobs import Deployment, assert_same
from lossml_jobs.catalogue import SECTIONS

WORKER_BYTES = 10**9


@pytest.fixture(scope="module")
def serverless(apart, book):
    with apart(sessions.start_serverless) as call:
        yield Deployment(call, book, book, "spark_catalog.pricing")


def test_the_stand_in_refuses(serverless):
    assert serverless.call(sessions.refusals) == [
        "CONFIG_NOT_AVAILABLE",
        "NOT_SUPPORTED_WITH_SERVERLESS",
        "NOT_SUPPORTED_WITH_SERVERLESS",
    ]


@pytest.mark.parametrize("job", SECTIONS)
def test_on_serverless(serverless, local, job):
    assert_same(serverless.run(job), local.run(job))
    assert serverless.call(sessions.largest_worker) < WORKER_BYTES


def test_a_refresh_a_cleaning_and_the_report(serverless, tmp_path):
    for day in (31, 30, 29):
        entry, _ = serverless.run("exposure", f"exposure.as_of=2024-12-{day}")
    assert entry.findings["notes"][-1].startswith("Refreshed")
    serverless.lossml("clean", "--keep-days", 0)
    serverless.lossml("report", "--output", tmp_path / "report.html")
    assert "Exposure" in (tmp_path / "report.html").read_text("utf-8")
    serverless.done.clear()


def test_the_largest_model_that_is_let_through_fits_in_a_message(serverless):
    assert serverless.call(sessions.round_trip_of_the_largest_model)
    assert serverless.call(sessions.largest_worker) > 0  # so the workers are being watched
