"""What Spark needs of the machine, checked before it fails in its own words."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pyspark

from lossml_spark.core.errors import SetupError

# By the first Spark of each range. Arrow fails on a later Java under 3.5, and Hadoop under 4.0.
_JAVAS = {(3, 5): (8, 20), (4, 0): (17, 22), (4, 2): (17, 25)}


def spark_home() -> Path:
    return Path(os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent)


def find_java() -> str | None:
    """The one that Spark would run."""
    home = os.environ.get("JAVA_HOME")
    return shutil.which("java", path=Path(home, "bin") if home else None)


def check_java() -> None:
    """Raise, with the remedy, unless a Java that this Spark can run on is installed."""
    spark = tuple(map(int, pyspark.__version__.split(".")[:2]))
    oldest, newest = _JAVAS[max(first for first in _JAVAS if first <= spark)]
    remedy = "install Java 17 (such as Temurin 17) and set JAVA_HOME to it."
    java = find_java()
    if java is None:
        home = os.environ.get("JAVA_HOME")
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise SetupError(f"Spark needs Java and there is none {where}: {remedy}")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(?:1\.)?(\d+)', banner)
    if version is None:
        raise SetupError(f"Spark needs Java and {java} does not run: {remedy}")
    if not oldest <= int(version[1]) <= newest:
        age = "old" if int(version[1]) < oldest else "new"
        raise SetupError(
            f"Java {version[1]} is too {age} for Spark {pyspark.__version__}: {remedy}"
        )


def check_winutils() -> None:
    """On Windows, Hadoop needs two files of its own to write a folder of Parquet."""
    if sys.platform != "win32":
        return
    home = os.environ.get("HADOOP_HOME")
    paths = [Path(folder) for folder in os.environ.get("PATH", "").split(os.pathsep)]
    if not (home and Path(home, "bin", "winutils.exe").is_file()):
        lacking = r"winutils.exe in HADOOP_HOME\bin"
    elif not any((folder / "hadoop.dll").is_file() for folder in paths):
        lacking = "hadoop.dll on the PATH"
    else:
        return
    raise SetupError(
        f"On Windows, Spark cannot write tables without {lacking}. Run lossml in WSL "
        r"(wsl --install); or put Hadoop 3's winutils.exe and hadoop.dll in C:\hadoop\bin, "
        r"set HADOOP_HOME to C:\hadoop, and add C:\hadoop\bin to the PATH."
    )
