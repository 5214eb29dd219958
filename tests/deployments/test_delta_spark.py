"""The nightly refresh through delta-spark, under the settings of conf/spark-submit.conf."""

import sys
from pathlib import Path

import pyspark

from deployments.sessions import SMALL

PROJECT = Path(__file__).parents[2]


def test_merging_clashing_and_cleaning_in_a_catalog(shell, book, tmp_path):
    home = Path(pyspark.__file__).parent
    printed = shell(
        *[home / "bin/spark-submit", "--properties-file", PROJECT / "conf/spark-submit.conf"],
        *[
            "--master",
            "local[2]",
            *(own for pair in SMALL.items() for own in ("--conf", "=".join(pair))),
        ],
        *[Path(__file__).with_name("nights_with_delta.py"), book],
        cwd=tmp_path,
        PYSPARK_PYTHON=sys.executable,
        SPARK_HOME=home,
        SPARK_LOCAL_IP="127.0.0.1",
    )
    assert "Every night was right." in printed
