"""An archive of Spark's classes, from which a local JVM starts and warms up seconds sooner.

One run lists the classes that it loads. As it ends, a process of low priority has Java archive
them. Java checks an archive against its JARs, and does without one that does not fit.
"""

import atexit
import hashlib
import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pyspark

from lossml_spark.core.machine import find_java, spark_home

_LEAST_CLASSES = 15_000  # a run that loads fewer has done too little to stand for others
_DAY = 24 * 3600
_KEPT_UNUSED = 30 * _DAY
# Through spark-submit, so that the class path is a run's. Java ends before it calls any of it.
_DUMP = 'nice -n 19 "$1" --driver-java-options "-Xshare:dump $2" pyspark-shell && mv -f "$3" "$4"'
_UNQUOTABLE = set('"\\%:')  # in an option of Java's


def archive_option() -> str:
    """The JVM's option to use the archive, or to prepare one. Empty where neither can be done."""
    with suppress(OSError, RuntimeError):  # as for a user with no home to write in
        if archive := _archive():
            if archive.exists():
                with suppress(OSError):
                    archive.touch()
                return f'"-XX:SharedArchiveFile={archive}"'
            if not _was_tried(archive):
                archive.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                listed = archive.with_suffix(f".{os.getpid()}")
                listed.touch()
                atexit.register(_start_archiving, listed, archive)
                return f'"-XX:DumpLoadedClassList={listed}"'
    return ""


def _archive() -> Path | None:
    """Each Java and each Spark has its own."""
    folder = os.environ.get("LOSSML_CACHE")
    if folder is None:
        folder = str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "lossml"))
    may_be_java_8 = pyspark.__version__.startswith("3.")
    if not folder or set(folder) & _UNQUOTABLE or may_be_java_8 or os.name != "posix":
        return None
    parts = [Path(find_java() or "java").resolve(), spark_home() / "jars"]
    identity = repr([(str(part), part.stat().st_mtime) for part in parts])
    name = hashlib.sha256(identity.encode()).hexdigest()[:16]
    return Path(folder, f"spark-{name}.jsa").absolute()


def _was_tried(archive: Path) -> bool:
    """Whether it is being made, or could not be made today."""
    return _age(archive.with_suffix(".classes")) < _DAY


def _start_archiving(listed: Path, archive: Path) -> None:
    with suppress(OSError):
        whole_lines = listed.read_bytes().splitlines(keepends=True)[:-1]
        listed.unlink()
        for file in archive.parent.glob(f"spark-{'[0-9a-f]' * 16}.*"):
            if _age(file) > _KEPT_UNUSED:
                file.unlink()
        classes, draft = archive.with_suffix(".classes"), archive.with_suffix(".draft")
        if len(whole_lines) < _LEAST_CLASSES or _was_tried(archive):
            return
        classes.write_bytes(b"".join(whole_lines))
        options = f'"-XX:SharedClassListFile={classes}" "-XX:SharedArchiveFile={draft}"'
        submit = spark_home() / "bin" / "spark-submit"
        quiet = subprocess.DEVNULL
        subprocess.Popen(
            ["sh", "-c", _DUMP, "sh", submit, options, draft, archive],
            stdin=quiet,
            stdout=quiet,
            stderr=quiet,
            cwd=archive.parent,
        )


def _age(file: Path) -> float:
    return time.time() - file.stat().st_mtime if file.exists() else float("inf")
