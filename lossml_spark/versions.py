"""The versions that stored tables and models carry."""

from importlib.metadata import PackageNotFoundError, version

from lossml_spark.errors import InputError

FORMAT_VERSION = 1


def package_version() -> str:
    try:
        return version("lossml-spark")
    except PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"


def check_format(found: int, what: str) -> None:
    if found > FORMAT_VERSION:
        raise InputError(
            f"{what} has format {found}, and this lossml reads up to {FORMAT_VERSION}: upgrade it."
        )
