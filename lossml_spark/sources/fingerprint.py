"""Text that changes whenever a source's rows could have, so that a job may be skipped."""

import hashlib
import re
from pathlib import Path

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.frames import quote
from lossml_spark.sources.source import Source, format_of
from lossml_spark.storage.delta import delta_access
from lossml_spark.storage.paths import files_under, is_remote

# Up to this size the contents decide, so a file exported again as it was is the same.
_READ_UP_TO_BYTES = 2**29
# SQL whose value can change while the source does not.
_UNSTEADY = re.compile(
    r"(?i)\b(current_\w+|now|today|yesterday|tomorrow|curdate|getdate|localtimestamp|session_user"
    r"|unix_timestamp\s*\(\s*\)|rand\w*|uniform|uuid|shuffle|reflect|java_method|select|table)(?!\w)"
    r"|\$\{"
)


def fingerprint(spark: SparkSession, source: Source) -> str | None:
    """None where a change could go unseen, as in a view. A joined source has its own."""
    if _UNSTEADY.search(source.sql):
        return None
    if source.path is None:
        if "/" in source.name:
            return None
        name = ".".join(quote(part.strip("`")) for part in source.name.split("."))
        return delta_access(spark).stamp(name)
    if format_of(source) == "delta":
        return delta_access(spark).stamp(source.path)
    return _of_remote_files(spark, source.path) if is_remote(source.path) else of_files(source.path)


def of_files(path: str) -> str:
    files, digest = files_under(path), hashlib.sha256()
    is_small = sum(file.stat().st_size for file in files) <= _READ_UP_TO_BYTES
    for file in files:
        status = file.stat()
        state = _contents(file) if is_small else (status.st_mtime_ns, status.st_ctime_ns)
        digest.update(repr((str(file), status.st_size, state)).encode())
    return f"files {digest.hexdigest()[:16]}"


def _contents(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _of_remote_files(spark: SparkSession, path: str) -> str | None:
    try:
        listing = spark.read.format("binaryFile").load(path, recursiveFileLookup=True)
        files = listing.select("path", "length", F.unix_millis("modificationTime")).collect()
    except PySparkException:  # reading it will say what is wrong
        return None
    return f"files {hashlib.sha256(repr(sorted(map(tuple, files))).encode()).hexdigest()[:16]}"
