"""Single files in S3, ADLS, Google's storage and HDFS, since Spark cannot write one by name.

pyarrow finds the machine's own credentials. What the session was told of S3 comes before them.
"""

import os
from typing import Any
from urllib.parse import urlsplit

from pyspark.sql import SparkSession

from lossml_spark.core.errors import InputError, first_line
from lossml_spark.core.secrets import remember_secrets
from lossml_spark.core.session import setting

SCHEMES = ("s3", "s3a", "s3n", "abfs", "abfss", "gs", "hdfs", "viewfs")
_S3_SETTINGS = {
    "access.key": "access_key",
    "secret.key": "secret_key",
    "session.token": "session_token",
    "endpoint": "endpoint_override",
    "endpoint.region": "region",
}


def download(uri: str) -> bytes:
    store, path = _open(uri)
    with store.open_input_stream(path, compression=None) as stream:
        return stream.read()


def upload(content: bytes, uri: str) -> None:
    """An object appears only once it is whole."""
    store, path = _open(uri)
    if store.type_name == "hdfs":
        store.create_dir(path.rpartition("/")[0])
    with store.open_output_stream(path, compression=None) as stream:
        stream.write(content)


def _open(uri: str) -> tuple[Any, str]:
    from pyarrow import fs

    scheme, _, rest = uri.partition(":")
    if scheme not in SCHEMES:
        raise InputError(
            f"lossml cannot open a single file at {uri}: give a path on the driver, "
            f"or a URI that begins with one of {', '.join(SCHEMES)}."
        )
    if scheme.startswith("s3"):
        path = rest.lstrip("/")
        return fs.S3FileSystem(**_s3_options(path.partition("/")[0])), path
    # Spark takes a path as it is written, where pyarrow would decode its escapes.
    root = f"{scheme}://{urlsplit(uri).netloc}"
    try:
        store, top = fs.FileSystem.from_uri(f"{root}/")
    except (ValueError, NotImplementedError) as error:  # not every build has every store
        raise InputError(f"pyarrow cannot open {uri}: {first_line(error)}") from None
    return store, top.rstrip("/") + uri.removeprefix(root).removeprefix(f"{scheme}:")


def _s3_options(bucket: str) -> dict[str, str]:
    from pyarrow import fs

    options, spark = {}, SparkSession.getActiveSession()
    for scope in ("fs.s3a", f"fs.s3a.bucket.{bucket}"):
        for name, option in _S3_SETTINGS.items():
            for key in (f"spark.hadoop.{scope}.{name}", f"{scope}.{name}"):
                if spark and (value := setting(spark, key)):
                    options[option] = value
    remember_secrets(options)
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        options.setdefault("endpoint_override", endpoint)
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        options.setdefault("region", region)
    if not options.keys() & {"endpoint_override", "region"}:
        options["region"] = fs.resolve_s3_region(bucket)
    return options
