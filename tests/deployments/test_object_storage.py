"""The configuration, sources, warehouse, models, exports and report, all in an S3 server."""

import io
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import boto3
import openpyxl
import pandas as pd
import pyspark
import pytest

from deployments import sessions
from deployments.jobs import Deployment, assert_refreshes_and_cleans, assert_same
from lossml_jobs.catalogue import SECTIONS
from lossml_jobs.score import MODELS
from lossml_spark import InputError, RiskTreeModel

KEY, SECRET = "dummy-key", "dummy-secret-of-the-tests"
FORMS = {job: kind.forms for job, kind in MODELS.items()} | {
    "reserve_review": ["xlsx"],
    "premium": ["json"],  # the book's model is a booster, which has no tables
}


@pytest.fixture(scope="module")
def endpoint():
    with socket.socket() as free:
        free.bind(address := ("127.0.0.1", 0))
        address = free.getsockname()
    command = [sys.executable, "-m", "moto.server", "-H", address[0], "-p", str(address[1])]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(300):
                with socket.socket() as probe:
                    if probe.connect_ex(address) == 0:
                        break
                time.sleep(0.2)
            yield f"http://{address[0]}:{address[1]}"
        finally:
            server.kill()


@pytest.fixture(scope="module")
def environment(endpoint):
    """Every client goes to the server, and none to a profile or to a machine's metadata."""
    own = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in own.items():
            patch.setenv(name, value)
        yield own


@pytest.fixture(scope="module")
def bucket(endpoint, environment, book):
    bucket = boto3.resource("s3", endpoint_url=endpoint).create_bucket(Bucket="books")
    for file in filter(Path.is_file, book.parent.rglob("*")):
        key = f"motor/{file.relative_to(book.parent).as_posix()}"
        bucket.put_object(Key=key, Body=file.read_bytes())
    return bucket


@pytest.fixture(scope="module")
def s3(apart, book, bucket, endpoint, environment):
    (client,) = Path(pyspark.__file__).with_name("jars").glob("hadoop-client-api-*.jar")
    s3a = {
        "endpoint": endpoint,
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        "access.key": KEY,
        "secret.key": SECRET,
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "input.stream.type": "classic",
        "retry.limit": "2",
    }
    settings = {f"spark.hadoop.fs.s3a.{name}": value for name, value in s3a.items()}
    settings["spark.jars.packages"] = f"org.apache.hadoop:hadoop-aws:{client.stem.split('-')[-1]}"
    with apart(sessions.start, environment, settings, True) as call:
        yield Deployment(call, book, "s3a://books/warehouse", "s3a://books/motor/book.toml")
        assert not [name for name in call(os.listdir) if name.startswith("s3")]


def content(bucket, key):
    return bucket.Object(key).get()["Body"].read()


@pytest.mark.parametrize("job", SECTIONS)
def test_in_s3(s3, locally, bucket, job):
    assert_same(s3.run(job), locally(job))
    for form in FORMS.get(job, []):
        s3.lossml("export", job, "--as", form, "--output", f"s3://books/out/{job}.{form}")
        files = [own.key for own in bucket.objects.filter(Prefix=f"out/{job}")]
        written = content(bucket, next(key for key in files if key.endswith(f".{form}")))
        if form == "xlsx":
            assert openpyxl.load_workbook(io.BytesIO(written)).sheetnames
        elif form == "json":
            assert json.loads(written)["model"] == job
        else:
            assert written.strip()


def test_a_saved_model_scores_and_the_report_is_written(s3, bucket, format_1, book):
    RiskTreeModel.load(format_1 / "models/risk_tree.json").save("s3://books/models/my tree.json")
    scored = s3.run("score", "score.model=../models/my tree.json")
    policies = pd.read_parquet(book.with_name("policies.parquet"))
    in_force = (pd.to_datetime(policies["end_date"]) > "2024-12-31").sum()
    assert scored.tables["risk_tree_scores"]["pure_premium"].count() == in_force
    s3.lossml("report", "--output", "s3://books/out/report.html")
    page = content(bucket, "out/report.html").decode()
    assert (f"{in_force:,} rows scored" in page, SECRET in page) == (True, False)


def test_a_csv_folder_is_read_whole_or_refused(s3, book, bucket):
    policies = pd.read_parquet(book.with_name("policies.parquet"))
    for key, rows in {"a.csv": policies[:100], "later/b.csv": policies[100:]}.items():
        bucket.put_object(Key=f"csv/{key}", Body=rows.to_csv(index=False))
    assert s3.call(sessions.rows_in, "s3://books/csv") == len(policies)
    bucket.put_object(Key="csv/later/c.csv", Body=policies.iloc[:1, ::-1].to_csv(index=False))
    with pytest.raises(InputError, match="same header"):
        s3.call(sessions.rows_in, "s3://books/csv")


def test_a_refresh_and_a_cleaning(s3, locally):
    assert_refreshes_and_cleans(s3, locally)
