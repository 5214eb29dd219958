"""Clusters and machines unlike the one that the tests run on."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pandas as pd
import pyspark
import pytest

from lossml_spark import ConfigError, SetupError
from lossml_spark.core import extras, fan_out, frames, machine
from lossml_spark.premium.distributed import check_fixed_executors
from lossml_udfs import compiled


def session_with(settings):
    return SimpleNamespace(conf={f"spark.{name}": value for name, value in settings.items()})


@pytest.mark.parametrize(
    ("settings", "parallelism", "slots"),
    [
        ({"master": "local[4]"}, 4, 4),
        ({"master": "local[4]", "task.cpus": "2"}, 4, 2),
        ({"master": "local[2]", "default.parallelism": "200"}, 200, 2),
        ({"master": "yarn", "task.cpus": "2"}, 16, 8),
        ({"master": "yarn", "task.cpus": "2", "executor.cores": "3"}, 12, 4),
        ({"master": "yarn", "executor.cores": "1"}, 2, 1),
        ({"master": "yarn", "executor.cores": "4", "default.parallelism": "200"}, 200, 4),
    ],
)
def test_xgboost_asks_for_no_more_slots_than_there_are(monkeypatch, settings, parallelism, slots):
    monkeypatch.setattr(fan_out, "_parallelism", lambda spark: parallelism)
    assert fan_out.sure_slots(session_with(settings)) == slots


def test_xgboost_is_refused_where_executors_come_and_go():
    dynamic = {"dynamicAllocation.enabled": "true"}
    check_fixed_executors(session_with({"master": "yarn"}))
    check_fixed_executors(session_with(dynamic | {"master": "local[2]"}))  # Spark ignores it there
    with pytest.raises(ConfigError, match="dynamic allocation"):
        check_fixed_executors(session_with(dynamic | {"master": "yarn"}))


def test_numba_compiles_with_nowhere_to_keep_its_cache(tmp_path):
    """Root can write anywhere, so files stand where numba would make its folders."""
    (code := tmp_path / "code").mkdir()
    shutil.copy(compiled.__file__, code)
    for name in ("installed", "zipped"):
        lines = "from compiled import njit_cached\n@njit_cached\ndef twice(x):\n    return 2 * x\n"
        (code / f"{name}.py").write_text(lines)
    archive = shutil.make_archive(tmp_path / "wheel", "zip", code)
    (code / "zipped.py").unlink()
    (blocked := code / "__pycache__").touch()
    homeless = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    done = subprocess.run(
        [sys.executable, "-c", "import installed, zipped; print(installed.twice(zipped.twice(1)))"],
        cwd=code,
        env=os.environ | homeless | {"PYTHONPATH": archive},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "4\n", done.stderr


@pytest.mark.parametrize(
    ("spark_version", "java", "fault"),
    [
        ("3.5.0", 17, None),
        ("3.5.10", 21, "new"),
        ("3.5.10", 25, "new"),
        ("4.0.1", 11, "old"),
        ("4.1.0", 21, None),
        ("4.1.0", 25, "new"),
        ("4.2.0", 25, None),
    ],
)
def test_java_must_suit_spark(monkeypatch, spark_version, java, fault):
    banner = SimpleNamespace(stderr=f'openjdk version "{java}.0.1"')
    monkeypatch.setattr(pyspark, "__version__", spark_version)
    monkeypatch.setattr(subprocess, "run", lambda *command, **options: banner)
    if fault is None:
        assert machine.check_java() is None
        return
    with pytest.raises(SetupError, match=f"Java {java} is too {fault} for Spark {spark_version}"):
        machine.check_java()


def test_windows_is_told_what_hadoop_lacks(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setenv("HADOOP_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    (tmp_path / "bin").mkdir()
    for name in ("winutils.exe", "hadoop.dll"):
        with pytest.raises(SetupError, match=f"without {name}.*WSL"):
            machine.check_winutils()
        (tmp_path / "bin" / name).touch()
    machine.check_winutils()


def test_a_mac_is_told_of_libomp(monkeypatch):
    def unloadable(package):
        raise OSError("dlopen(lib_lightgbm.dylib): Library not loaded: @rpath/libomp.dylib")

    monkeypatch.setattr(extras, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(extras, "import_module", unloadable)
    extras.require_extra("premium", ["glum"])
    with pytest.raises(SetupError, match="brew install libomp"):
        extras.require_extra("premium", ["glum", "lightgbm"])


def test_a_model_too_large_for_spark_connect_is_named(monkeypatch):
    monkeypatch.setattr(frames, "is_connect", lambda spark: True)
    with pytest.raises(SetupError, match="The model has 128 MB"):
        frames.to_spark(None, pd.DataFrame({"model": ["x" * 2**27]}))
