import re
import tomllib
from pathlib import Path

import pytest
from lossml_spark.session import check_java

import lossml_jobs
import lossml_spark
from lossml_spark import ConfigError, RiskTree, SetupError


def test_the_public_names():
    assert lossml_spark.__all__ == [
        "ClaimReserveModel",
        "ClaimReserving",
        "ConfigError",
        "ExposureBuilder",
        "InputError",
        "LossmlError",
        "PremiumComparison",
        "PremiumModel",
        "RatingPlan",
        "RatingPlanModel",
        "ReserveReview",
        "RiskTree",
        "RiskTreeModel",
        "SetupError",
        "SeverityCurves",
        "SeverityModel",
        "Source",
        "TooManyRejectsError",
        "TriangleReserving",
        "UltimateLosses",
        "Warehouse",
        "WarehouseBusyError",
        "charts",
        "evaluate",
        "get_spark",
        "write_exhibits",
        "write_rating_tables",
        "write_report",
    ]
    assert lossml_jobs.__all__ == ["run"]


def test_a_bad_argument_is_named():
    with pytest.raises(
        ConfigError, match=r"columns: unknown key 'expsure'\. Did you mean 'exposure'"
    ):
        RiskTree(columns={"expsure": "years"})
    with pytest.raises(ConfigError, match="confidence: should be less than 1, not 90"):
        RiskTree(confidence=90)


@pytest.mark.parametrize(
    ("banner", "message"),
    [
        (None, "there is none in JAVA_HOME"),
        ('java version "1.7.0_80"', "Java 7 is too old"),
        ("", "does not run"),
    ],
)
def test_a_missing_or_old_java_gets_a_one_line_remedy(tmp_path, monkeypatch, banner, message):
    if banner is not None:
        (tmp_path / "bin").mkdir()
        (java := tmp_path / "bin/java").write_text(f"#!/bin/sh\necho '{banner}' >&2\n")
        java.chmod(0o755)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(SetupError, match=f"^[^\n]*{message}[^\n]*install Java[^\n]*$"):
        check_java()


def test_a_managed_runtime_gets_every_requirement_but_spark_and_delta():
    root = Path(__file__).parents[2]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = dict.fromkeys([*project["dependencies"], *extras["premium"], *extras["reserving"]])
    needed = [n.partition(";")[0] for n in needed if not re.search("^pyspark|^delta|== 'darwin", n)]
    assert re.findall(r"(?m)^\w.*", (root / "conf/managed-runtime.txt").read_text()) == needed
