"""The versions that stored tables and models carry."""

import hashlib
from collections.abc import Iterator
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from importlib.resources.abc import Traversable

from lossml_spark.core.errors import InputError

FORMAT_VERSION = 1


def package_version() -> str:
    try:
        return version("lossml-spark")
    except PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"


@cache
def code_digest() -> str:
    """Changes with any upgrade, even one from git that keeps the version number."""

    def sources(folder: Traversable) -> Iterator[bytes]:
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
            if entry.is_dir():
                yield from sources(entry)
            elif entry.name.endswith(".py"):
                yield entry.read_bytes()

    packages = map(files, ("lossml_jobs", "lossml_spark", "lossml_udfs"))
    return hashlib.sha256(b"".join(s for p in packages for s in sources(p))).hexdigest()[:16]


def check_format(found: int, what: str) -> None:
    if found > FORMAT_VERSION:
        raise InputError(
            f"{what} has format {found}, and this lossml reads up to {FORMAT_VERSION}: upgrade it."
        )
