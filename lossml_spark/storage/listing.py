"""The files of a source. The driver lists those that it has, and Spark lists the others.

So a plain path that the driver lacks is looked for in Spark's default filesystem.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError, SetupError, first_line
from lossml_spark.core.session import Session, started
from lossml_spark.storage.paths import files_under, is_on_driver, spark_path

_NO_CONNECTOR = re.compile(r"No FileSystem for scheme|Class \S+FileSystem not found")
_ABSENT = re.compile(r"PATH_NOT_FOUND|FileNotFoundException|NotInMountpointException")


class File(NamedTuple):
    path: str
    size: int
    modified: int


def binary_files(spark: SparkSession, *paths: str) -> DataFrame:
    places = list(map(spark_path, paths))
    return spark.read.format("binaryFile").load(places, recursiveFileLookup=True)


def listed_by_spark(session: Session, path: str) -> list[File] | None:
    """None where there is no such file or folder."""
    spark = started(session)
    try:
        files = binary_files(spark, path, path)  # of one path that is absent, Spark logs a trace
        rows = files.select("path", "length", F.unix_millis("modificationTime")).collect()
    except Exception as error:  # a filesystem's errors arrive as bare Java exceptions
        if _ABSENT.search(f"{type(error).__name__} {error}"):
            return None
        raise unreachable(path, error) from None
    return sorted({File(*row) for row in rows})


def unreachable(path: str, error: Exception) -> Exception:
    if _NO_CONNECTOR.search(str(error)):
        return SetupError(
            f"Spark has no connector for {path}. Add Hadoop's to spark.jars.packages: "
            "hadoop-aws for s3a://, or hadoop-azure for abfss://."
        )
    cause = getattr(error, "java_exception", error)
    return InputError(f"Spark cannot open {path}: {first_line(cause)}")


def file_names(spark: Session, path: str) -> list[str]:
    """The data files of a file, folder or pattern, at any depth."""
    if is_on_driver(path):
        return [file.as_posix() for file in files_under(path)]
    return [file.path for file in listed_by_spark(spark, path) or []]


def has_delta_log(spark: Session, path: str) -> bool:
    """Whether the folder, or one that the pattern matches, is a Delta table."""
    log = f"{path.rstrip('/')}/_delta_log"
    return is_on_driver(log) if is_on_driver(path) else listed_by_spark(spark, log) is not None


def folder_keys(spark: SparkSession, path: str) -> dict[str, set[str]]:
    """The values in the names of subfolders like key=value, by key.

    Spark either looks in all subfolders, or takes these as columns. Left to itself, it passes over
    any file that does not fit, and says nothing.
    """
    depth = len(_parts(path))
    folders = {tuple(_parts(file)[depth:-1]) for file in file_names(spark, path)}
    keys = {tuple(re.sub(r"=.*", "=", part) for part in own) for own in folders}
    for own in {own[:1] for own in folders if own} if is_on_driver(path) else [("*",)]:
        if any(folders) and has_delta_log(spark, f"{path.rstrip('/')}/{own[0]}"):
            raise InputError(f"{path} holds a Delta table in a subfolder: name that alone.")
    if not any(part.endswith("=") for own in keys for part in own):
        return {}
    if len(keys) > 1 or not all(part.endswith("=") for own in keys for part in own):
        shown = " and ".join(f"'{'/'.join(own) or '.'}'" for own in sorted(keys)[:2])
        raise InputError(
            f"{path} has files in {shown}, so Spark would pass over some. Where folders are named "
            "key=value, every file must be under the same keys, and no other folder."
        )
    values = defaultdict(set)
    for key, _, value in (part.partition("=") for own in sorted(folders) for part in own):
        values[unquote(key)].add(value)
    return dict(values)


def _parts(path: str) -> list[str]:
    within = re.sub(r"^\w\w+:(//[^/]*)?", "", path)
    return [part for part in Path(within).as_posix().split("/") if part]
