"""The ways to install and run lossml, each in processes of its own: `make deployments`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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
    """The demo's configuration, with every job, on the small simulated insurer."""
    folder = tmp_path_factory.mktemp("book")
    for table in (format_1 / "inputs").iterdir():
        shutil.copytree(table, folder / f"{table.name}.parquet")
    text = (PROJECT / "jobs/lossml_jobs/demo.toml").read_text()
    (folder / "book.toml").write_text(text.replace("max_error = 0.10", "max_error = 0.2"))
    return folder / "book.toml"
