"""Local and remote paths."""

import glob
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lossml_spark.core.errors import InputError


def is_remote(path: str) -> bool:
    """Whether only Spark can open it, as with s3://bucket/file or dbfs:/file."""
    return re.match(r"[a-z][a-z0-9]+:/", path) is not None


def files_under(path: str) -> list[Path]:
    """The data files of a local file, folder or pattern."""
    roots = [path] if Path(path).exists() else glob.glob(path)  # noqa: PTH207
    found = [f for root in map(Path, roots) for f in _within(root)]
    return sorted(f for f in found if f.is_file() and not f.name.startswith(("_", ".")))


def _within(root: Path) -> list[Path]:
    """Spark follows links to folders, and `rglob` does not."""
    walk = os.walk(root, followlinks=True)
    return [Path(folder, name) for folder, _, names in walk for name in names] or [root]


def has_plain_subfolders(path: str) -> bool:
    """Unless told to look, Spark passes over subfolders that are not named key=value."""
    folders = {
        part
        for file in files_under(path)
        if Path(path).is_dir()
        for part in file.relative_to(path).parts[:-1]
    }
    return bool(folders) and not any("=" in name for name in folders)


def spark_path(path: str) -> str:
    """Spark reads every path as a pattern, so escape one that exists as it is written."""
    if is_remote(path) or not Path(path).exists():
        return path
    return re.sub(r"([*?\[\]{}])", r"\\\1", Path(path).as_posix())


@contextmanager
def writing_file(path: Path) -> Iterator[Path]:
    """Give a draft to write, which then replaces the file: it is there whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
