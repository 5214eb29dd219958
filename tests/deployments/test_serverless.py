"""Spark Connect and a catalog schema, behind a stand-in for serverless. It is not Databricks."""

import os

import pytest

from deployments import sessions
from deployments.jobs import Deployment, assert_refreshes_and_cleans, assert_same
from lossml_jobs.catalogue import SECTIONS

WORKER_BYTES = 10**9


@pytest.fixture(scope="module")
def serverless(apart, book):
    with apart(sessions.start_serverless) as call:
        tables = f"{call(os.getcwd)}/spark-warehouse/pricing.db"
        yield Deployment(call, book, "spark_catalog.pricing", tables=tables)


def test_the_stand_in_refuses(serverless):
    assert serverless.call(sessions.refusals) == [
        "CONFIG_NOT_AVAILABLE",
        "NOT_SUPPORTED_WITH_SERVERLESS",
        "NOT_SUPPORTED_WITH_SERVERLESS",
    ]


@pytest.mark.parametrize("job", SECTIONS)
def test_on_serverless(serverless, locally, job):
    assert_same(serverless.run(job), locally(job))
    assert serverless.call(sessions.largest_worker) < WORKER_BYTES


def test_a_refresh_a_cleaning_and_the_report(serverless, locally, tmp_path):
    assert_refreshes_and_cleans(serverless, locally)
    serverless.lossml("report", "--output", tmp_path / "report.html")
    assert "Exposure" in (tmp_path / "report.html").read_text("utf-8")


def test_the_largest_model_that_is_let_through_fits_in_a_message(serverless):
    assert serverless.call(sessions.round_trip_of_the_largest_model)
    assert serverless.call(sessions.largest_worker) > 0  # so the workers are being watched
