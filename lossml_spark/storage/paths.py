"""Places: a `Path` on the driver, or a URI as text, which never reaches `pathlib`."""

import glob
import os
import posixpath
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import url2pathname

from lossml_spark.core.errors import ConfigError, InputError, first_line
from lossml_spark.core.secrets import has_secret, without_secrets
from lossml_spark.core.session import on_databricks
from lossml_spark.storage import object_stores

Place = Path | str
_DBFS = Path("/dbfs")


def is_remote(path: str) -> bool:
    """Whether it is a URI, as s3://bucket/file and dbfs:/file are."""
    return re.match(r"[A-Za-z][A-Za-z0-9]+:/", path) is not None


def as_place(given: Place) -> Place:
    """A URI as text, and anything else as a `Path`, as a file:// URI is too.

    >>> as_place(Path("S3://books/rates.xlsx")), as_place("file:///my%20rates.xlsx").name
    ('s3://books/rates.xlsx', 'my rates.xlsx')
    """
    text = given if isinstance(given, str) else Path(given).as_posix()
    if has_secret(text):
        raise ConfigError(
            f"{without_secrets(text)} holds a key or a query, which Spark would write to its log. "
            "Give credentials in the environment or in Spark's settings."
        )
    if not is_remote(text):
        if lost := {f"{scheme}:" for scheme in object_stores.SCHEMES} & set(text.split("/")):
            raise ConfigError(f"{text} has {min(lost)} as a folder: give the URI alone, as text.")
        return Path(text).expanduser()
    scheme, _, rest = text.partition(":")
    if (scheme := scheme.lower()) == "file":
        if host := re.match(r"//(?!localhost/)([^/]+)", rest):
            raise ConfigError(f"{text} names the host {host[1]}: write file:/// and then the path.")
        path = re.sub(r"^//(localhost)?", "", rest)
        # Spark takes a % as it stands, and other programs write it for an escape.
        return Path(path if Path(path).exists() else url2pathname(path))
    if scheme.startswith(("s3", "abfs", "gs", "wasb")):  # `pathlib` drops one of the slashes
        return f"{scheme}://{rest.lstrip('/')}"
    return f"{scheme}:{rest}"


def locate(given: Place, folder: Place = ".") -> str:
    """In full, as settings hold it. A relative path is within the `folder`.

    >>> locate("../claims.csv", "s3://books/conf")
    's3://books/claims.csv'
    """
    place, within = as_place(given), as_place(folder)
    if isinstance(place, str):
        return place
    if isinstance(within, Path) or place.is_absolute():
        return str((within / place if isinstance(within, Path) else place).resolve())
    root, path = re.findall(r"^(\w+:(?://[^/]*)?)(.*)", within)[0]
    return root + posixpath.normpath(posixpath.join(path or "/", place.as_posix()))


def name_of(place: Place) -> str:
    """The last part, such as rates.xlsx."""
    return place.name if isinstance(place, Path) else re.split(r"[/\\]", place.rstrip("/"))[-1]


def suffix_of(place: Place) -> str:
    """In lower case, such as .xlsx."""
    return posixpath.splitext(name_of(place))[1].lower()


def folder_of(place: Place) -> Place:
    place = as_place(place)
    return place.parent if isinstance(place, Path) else place.rstrip("/").rpartition("/")[0]


def inside(folder: Place, name: str) -> Place:
    folder = as_place(folder)
    return folder / name if isinstance(folder, Path) else f"{folder.rstrip('/')}/{name}"


def read_file(place: Place) -> bytes:
    """A small file, whole."""
    file = _for_python(place)
    try:
        return file.read_bytes() if isinstance(file, Path) else object_stores.download(file)
    except OSError as error:
        raise InputError(f"Cannot read {place}: {_cause(error)}.") from None


@contextmanager
def writing_file(place: Place) -> Iterator[Path]:
    """Give a draft to write, which then replaces the file: it is there whole or not at all.

    The draft is on the driver's own disk, since a Databricks volume takes only writes in order.
    """
    file = _for_python(place)
    try:
        with tempfile.TemporaryDirectory(prefix="lossml-") as scratch:
            yield (draft := Path(scratch, f"draft{suffix_of(file)}"))
            if isinstance(file, Path):
                _copy_whole(draft, file)
            else:
                object_stores.upload(draft.read_bytes(), file)
    except OSError as error:
        raise InputError(f"Cannot write {place}: {_cause(error)}.") from None


def _copy_whole(draft: Path, file: Path) -> None:
    beside = file.with_name(f".{file.name}.{uuid.uuid4().hex[:8]}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("rb") as source, beside.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        beside.replace(file)
    finally:
        with suppress(OSError):
            beside.unlink()


def _for_python(given: Place) -> Place:
    """Databricks shows Python its volumes at /Volumes, and the rest of DBFS at /dbfs."""
    place = as_place(given)
    text = place if isinstance(place, str) else place.as_posix()
    if not (on_databricks() and text.startswith(("dbfs:/", "/mnt/"))):
        return place
    path = text.removeprefix("dbfs:").lstrip("/")
    if path.startswith("Volumes/"):
        return Path("/", path)
    if not _DBFS.is_dir():
        raise InputError(f"Python cannot reach {place} on this compute: use a path in /Volumes.")
    return _DBFS / path


def _cause(error: OSError) -> str:
    return (error.strerror or first_line(error)).rstrip(".")


def is_on_driver(path: str) -> bool:
    """Whether the driver has this file or folder, or one that this pattern matches."""
    return not is_remote(path) and bool(_matches(path))


def files_under(path: str) -> list[Path]:
    """The data files of a local file, folder or pattern."""
    found = [file for root in _matches(path) for file in _within(root)]
    return sorted(file for file in found if file.is_file() and not _is_hidden(file.name))


def _matches(path: str) -> list[Path]:
    return [Path(path)] if Path(path).exists() else list(map(Path, glob.glob(path)))  # noqa: PTH207


def _within(root: Path) -> list[Path]:
    """Spark follows links to folders, and `rglob` does not."""
    files = []
    for folder, inner, names in os.walk(root, followlinks=True):
        inner[:] = [name for name in inner if not _is_hidden(name)]
        files += [Path(folder, name) for name in names]
    return files or [root]


def _is_hidden(name: str) -> bool:
    """From Spark, that is."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def driver_uri(path: Path) -> str:
    """How Spark is told of the driver's path, since its default filesystem may be another."""
    text = path.absolute().as_posix()
    if on_databricks() and text.startswith(("/Volumes/", "/dbfs/")):
        return f"dbfs:{text.removeprefix('/dbfs')}"
    return f"file://{'' if text.startswith('/') else '/'}{text}"


def spark_path(path: str) -> str:
    """Spark reads every path as a pattern, so escape one that exists as it is written."""
    if not is_on_driver(path):
        return path
    uri = driver_uri(Path(path))
    return as_pattern(uri) if Path(path).exists() else uri


def as_pattern(path: str) -> str:
    """The pattern that matches this path alone."""
    return re.sub(r"([*?\[\]{}])", r"\\\1", path)
