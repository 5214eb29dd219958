"""The ways to install and run lossml, each in processes of its own: `make deployments`."""

import hashlib
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import pyspark
import pytest

from deployments import sessions
from deployments.jobs import Deployment, remembered
from lossml_spark.core.versions import code_digest

PROJECT = Path(__file__).parents[2]
collect_ignore = ["nights_with_delta.py"]  # a script for spark-submit


@pytest.fixture(scope="session")
def shell():
    def run(*command, cwd, **environment):
        done = subprocess.run(
            [str(part) for part in command],
            cwd=cwd,
            env=os.environ | {"COLUMNS": "200"} | {k: str(v) for k, v in environment.items()},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        Path(cwd, "printed.log").write_text(done.stdout)
        assert done.returncode == 0, done.stdout[-6000:]
        return done.stdout

    return run


@pytest.fixture(scope="session")
def wheel(shell, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    shell(sys.executable, "-m", "pip", "wheel", "--no-deps", PROJECT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="session")
def book(format_1, tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    for table in (format_1 / "inputs").iterdir():
        shutil.copytree(table, folder / f"{table.name}.parquet")
    return Path(shutil.copy(Path(__file__).with_name("book.toml"), folder))


@pytest.fixture(scope="session")
def apart(tmp_path_factory):
    """`with apart(start, ...) as call`: a process has one JVM, so each session gets its own."""

    @contextmanager
    def apart(start, *arguments):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:

            def call(function, *given):
                return process.submit(function, *given).result()

            call(start, tmp_path_factory.mktemp("session"), *arguments)
            yield call

    return apart


@pytest.fixture(scope="session")
def locally(apart, book, tmp_path_factory, pytestconfig):
    """`locally(job, *changes)` is what every other way must agree with."""
    with ExitStack() as sessions_open:

        @cache
        def local():
            call = sessions_open.enter_context(apart(sessions.start, {}, {}))
            return Deployment(call, book, tmp_path_factory.mktemp("local"))

        state = repr((code_digest(), book.read_text(), pyspark.__version__))
        folder = pytestconfig.cache.mkdir(f"local-{hashlib.sha256(state.encode()).hexdigest()[:8]}")
        yield remembered(lambda *given: local().run(*given), folder)
