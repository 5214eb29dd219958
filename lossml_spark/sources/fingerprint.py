"""Text that changes whenever a source's rows could have, so that a job may be skipped."""

import hashlib
import re
from pathlib import Path

from lossml_spark.core.frames import quote
from lossml_spark.core.session import Session
from lossml_spark.sources.source import Source, delta_place, format_of
from lossml_spark.storage.delta import delta_access
from lossml_spark.storage.listing import listed_by_spark
from lossml_spark.storage.paths import files_under, is_on_driver, read_file

# Up to this size the contents decide, so a file exported again as it was is the same.
_READ_UP_TO_BYTES = 2**29
# SQL whose value can change while the source does not.
_UNSTEADY = re.compile(
    r"(?i)\b(current_\w+|now|today|yesterday|tomorrow|curdate|getdate|localtimestamp|session_user"
    r"|unix_timestamp\s*\(\s*\)|rand\w*|uniform|uuid|shuffle|reflect|java_method|select|table)(?!\w)"
    r"|\$\{"
)


def fingerprint(spark: Session, source: Source) -> str | None:
    """None where a change could go unseen, as in a view. A joined source has its own."""
    if _UNSTEADY.search(source.sql):
        return None
    if source.path is None:
        if "/" in source.name:
            return None
        name = ".".join(quote(part.strip("`")) for part in source.name.split("."))
        return delta_access(spark).stamp(name)
    if format_of(spark, source) == "delta":
        return delta_access(spark).stamp(delta_place(spark, source.path))
    if is_on_driver(source.path):
        return of_files(source.path)
    return _digest(repr(list(map(tuple, listed_by_spark(spark, source.path) or []))).encode())


def of_files(path: str) -> str:
    """Of the driver's files, or of one small file anywhere."""
    if not is_on_driver(path):
        return _digest(read_file(path))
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


def _digest(content: bytes) -> str:
    return f"files {hashlib.sha256(content).hexdigest()[:16]}"
