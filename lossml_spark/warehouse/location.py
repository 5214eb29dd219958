"""Whether a warehouse is a folder or a catalog schema, and where Spark finds it."""

import difflib
import re
from pathlib import Path
from typing import NamedTuple

from pyspark.errors import AnalysisException

from lossml_spark.core.errors import ConfigError, InputError, SetupError
from lossml_spark.core.frames import quote
from lossml_spark.core.session import Session, has_delta, is_local, started
from lossml_spark.storage.listing import listed_by_spark
from lossml_spark.storage.paths import Place, as_place, driver_uri, is_remote, locate

RUNS = "runs"
_PART = r"`(?:[^`/\\]|``)+`|[\w-]+"
_BROKEN_NAME = re.compile(r"(?=.*\w)(?=.*(`|\.$|\.\.))[\w.`-]+")
_LIKE_A_SLIP = 0.75  # how alike two names are, where one is taken for the other mistyped


class Location(NamedTuple):
    """`name` is what users are shown, and `root` is what Delta is given."""

    name: str
    root: str


def is_name(text: str) -> bool:
    """Whether it could be a schema's name.

    >>> list(map(is_name, ["results", "`main`.motor-pricing", "./results", "..", "my results"]))
    [True, True, False, False, False]
    """
    return re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART}))*", text) is not None


def find_warehouse(spark: Session, given: Place, within: Place = ".") -> Location:
    """A bare name is a schema if there is one. It is a new folder only if it is surely no slip."""
    if not (isinstance(given, str) and is_name(given)):
        is_slip = isinstance(given, str) and _BROKEN_NAME.fullmatch(given)
        if is_slip and not Path(locate(given, within)).exists():
            raise ConfigError(f"The warehouse {given} is no schema's name; for a folder, add ./")
        return _folder(spark, given, within)
    parts = re.findall(_PART, given)
    schema = ".".join(quote(part) if "-" in part and "`" not in part else part for part in parts)
    folder, is_quoted = locate(given, within), "`" in given
    if has_delta(spark) and _is_schema(spark, schema):
        if not is_quoted and _is_on_driver(folder):
            raise ConfigError(
                f"The warehouse {given} is both a schema and a folder: write ./{given} for the "
                "folder, or the schema's name in backticks."
            )
        return Location(schema, schema)
    is_new = is_remote(folder) or not Path(folder).exists()
    if is_quoted or (is_new and not _has_runs(spark, folder)):
        _refuse_if_meant_as_schema(spark, given, is_sure=is_quoted or len(parts) > 1)
    return _folder(spark, given, within)


def _refuse_if_meant_as_schema(spark: Session, given: str, *, is_sure: bool) -> None:
    as_folder = f"or write ./{given.replace('`', '')} for a folder"
    if not has_delta(spark):
        if is_sure:
            raise SetupError(f"The schema {given} needs Delta: add --delta-jars, {as_folder}.")
        return
    schemas = [row[0] for row in started(spark).sql("SHOW SCHEMAS").collect()]
    near = difflib.get_close_matches(given.lower().rpartition(".")[2], schemas, 1, _LIKE_A_SLIP)
    if is_sure or near or not is_local(started(spark)):
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise SetupError(f"Create the schema {given}, {as_folder}.{hint}")


def _folder(spark: Session, given: Place, within: Place) -> Location:
    """With delta-spark a plain path is in Spark's default filesystem, which all nodes share,
    unless the warehouse is on the driver already, or the driver is the only node.
    """
    is_uri = isinstance(given, str) and is_remote(given)
    place = as_place(locate(given, within))
    if isinstance(place, str):
        if has_delta(spark):
            listed_by_spark(spark, f"{place.rstrip('/')}/_none")  # names a missing connector or key
        return Location(place.rstrip("/"), place.rstrip("/"))
    if place.is_file():
        raise InputError(f"The warehouse {place} is a file; it must be a folder.")
    name = place.as_posix()
    if not has_delta(spark):
        return Location(name, name)
    # An empty parent, as /mnt is, only stands where the other filesystem has its files.
    is_homely = is_local(started(spark)) and place.parent.is_dir() and any(place.parent.iterdir())
    is_drivers = is_uri or _is_on_driver(name) or (is_homely and not _has_runs(spark, name))
    return Location(name, driver_uri(place) if is_drivers or name.startswith("/dbfs/") else name)


def _is_schema(spark: Session, name: str) -> bool:
    try:
        return started(spark).catalog.databaseExists(name)
    except AnalysisException:  # there is no such catalog
        return False


def _is_on_driver(folder: str) -> bool:
    return not is_remote(folder) and Path(folder, RUNS, "_delta_log").is_dir()


def _has_runs(spark: Session, folder: str) -> bool:
    try:
        return has_delta(spark) and bool(listed_by_spark(spark, f"{folder}/{RUNS}/_delta_log"))
    except InputError:  # a default filesystem that may not be used, as on serverless
        return False
