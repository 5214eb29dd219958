import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from lossml_spark import get_spark
from lossml_spark.core.session import SMALL_DATA

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

os.environ["LOSSML_CACHE"] = ""  # the tests leave nothing in the user's home

SHARED = Path(os.environ.get("LOSSML_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.fixture(scope="session")
def spark():
    two_cores = {"spark.master": "local[2]", "spark.sql.shuffle.partitions": "2"}
    return get_spark(settings=SMALL_DATA | two_cores)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data is not beside the project, in ../shared")
    return SHARED


@pytest.fixture
def lossml(spark, capsys):
    """Run the command in this process; give its exit status and all that it printed."""
    from lossml_jobs.cli import main

    def run(*arguments):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as end:
            return end.code, "".join(capsys.readouterr())
        return 0, capsys.readouterr().out

    return run


@pytest.fixture(scope="session")
def format_1(tmp_path_factory):
    """A simulated insurer's inputs, warehouse and saved models: see fixtures/make_fixture.py."""
    folder = tmp_path_factory.mktemp("format_1")
    shutil.unpack_archive(Path(__file__).with_name("fixtures") / "format_1.zip", folder)
    return folder
