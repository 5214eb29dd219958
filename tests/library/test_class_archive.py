"""The archive of Spark's classes, with a script in the place of spark-submit."""

import os
import subprocess
import time
from pathlib import Path

import pyspark
import pytest

from lossml_spark.core import class_archive
from lossml_spark.core.class_archive import archive_option

pytestmark = pytest.mark.skipif(pyspark.__version__ < "4", reason="Spark 3 has no archive")

WRITES_THE_ARCHIVE = 'eval "set -- $2"; cp "${2#*=}" "${3#*=}"'


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A process's life: it gives the JVM's option, and waits for what its exit started."""
    (tmp_path / "jars").mkdir()
    (submit := tmp_path / "bin" / "spark-submit").parent.mkdir()
    monkeypatch.setenv("SPARK_HOME", str(tmp_path))
    monkeypatch.setenv("LOSSML_CACHE", str(tmp_path / "my cache"))
    start, exits = subprocess.Popen, []
    monkeypatch.setattr(class_archive.atexit, "register", lambda *call: exits.append(call))
    monkeypatch.setattr(subprocess, "Popen", lambda *given, **named: start(*given, **named).wait())

    def run(classes=20_000, script=WRITES_THE_ARCHIVE):
        submit.write_text(f"#!/bin/sh\n{script}\n")
        submit.chmod(0o700)
        name, _, file = archive_option().strip('"').partition("=")
        if name == "-XX:DumpLoadedClassList":
            Path(file).write_text("java/lang/Object\n" * classes + "java/la")
        while exits:
            work, *arguments = exits.pop()
            work(*arguments)
        return name.removeprefix("-XX:"), Path(file)

    return run


def make_older(file, days):
    then = time.time() - days * 24 * 3600
    os.utime(file, (then, then))


def test_the_first_run_of_any_size_leaves_an_archive_for_the_rest(run, tmp_path):
    assert run(classes=100)[0] == run()[0] == "DumpLoadedClassList"
    option, archive = run()
    assert option == "SharedArchiveFile"
    assert archive.read_text() == "java/lang/Object\n" * 20_000
    assert sorted(file.suffix for file in archive.parent.iterdir()) == [".classes", ".jsa"]

    make_older(archive, days=31)
    (theirs := archive.with_name("notes.txt")).touch()
    make_older(theirs, days=31)
    make_older(tmp_path / "jars", days=1)  # another Spark
    assert run()[0] == "DumpLoadedClassList"
    assert theirs.exists() and not archive.exists()


def test_an_archive_that_failed_is_not_used_and_waits_a_day(run):
    _, listed = run(script=f"{WRITES_THE_ARCHIVE}; exit 1")
    assert run()[0] == ""
    make_older(listed.with_suffix(".classes"), days=2)
    assert [run()[0], run()[0]] == ["DumpLoadedClassList", "SharedArchiveFile"]


@pytest.mark.parametrize("folder", ["", "{}/bin/spark-submit/cache", "{}/100%p"])
def test_spark_starts_without_a_folder_for_it(run, monkeypatch, tmp_path, folder):
    monkeypatch.setenv("LOSSML_CACHE", folder.format(tmp_path))
    assert run()[0] == ""
