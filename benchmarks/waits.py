"""Whole commands, each in a new process, beside those of another checkout.

python benchmarks/waits.py small [CHECKOUT]   2,000 policies, against a bare Spark counting one row
python benchmarks/waits.py night RECORDS [CHECKOUT]   as_of a day later, against a rebuild
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from datetime import timedelta
from pathlib import Path

from harness import timed
from lossml_spark import get_spark
from lossml_spark.simulate.motor import AS_OF, simulate_motor
from refresh import contents
from scale import RECORDS_A_POLICY

BARE = (
    "from pyspark.sql import SparkSession as S; "
    "S.builder.config('spark.ui.enabled', 'false').getOrCreate().range(1).count()"
)
BOOK = f"""[exposure]
policies = "policies"
claims = "claims"
as_of = {AS_OF}
[risk_tree]
max_error = 0.3
"""
SMALL = {
    "exposure, tree and report": ["run"],
    "nothing changed": ["run"],
    "show": ["show", "risk_groups"],
    "export": ["export", "risk_tree", "--as", "sql"],
    "report": ["report"],
}


def seconds(folder: str, checkout: Path, *command: str) -> float:
    paths = os.pathsep.join(str(checkout / own) for own in (".", "jobs", "udfs"))
    environment = os.environ | {"PYTHONPATH": paths, "SPARK_LOCAL_IP": "127.0.0.1"}

    def run() -> None:
        subprocess.run(
            [sys.executable, "-c", *command],
            cwd=folder,
            env=environment,
            check=True,
            capture_output=True,
        )

    return timed(run)[0]


def lossml(folder: str, checkout: Path, *arguments: str) -> float:
    main = "from lossml_jobs.cli import main; main()"
    return seconds(folder, checkout, main, *arguments, "--config", "book.toml")


def write_book(folder: str, policies: int) -> None:
    book = simulate_motor(get_spark(), policies)
    book.policies.write.parquet(f"{folder}/policies")
    book.claims.write.parquet(f"{folder}/claims")
    Path(folder, "book.toml").write_text(BOOK)


def small(folder: str, checkouts: list[Path]) -> None:
    write_book(folder, 2000)
    bare, times = [], defaultdict(list)
    for turn in range(3):
        bare.append(seconds(folder, checkouts[0], BARE))
        for checkout in checkouts[:1] if turn else checkouts:  # another is timed once
            shutil.rmtree(f"{folder}/warehouse", ignore_errors=True)
            for name, arguments in SMALL.items():
                times[checkout, name].append(lossml(folder, checkout, *arguments))
    print(f"A bare Spark: {(unit := statistics.median(bare)):.1f} s")
    for (checkout, name), own in times.items():
        median = statistics.median(own)
        print(f"{checkout.name:10}{name:28}{median:6.1f} s {median / unit:5.2f} x")


def night(folder: str, checkouts: list[Path], records: int) -> None:
    write_book(folder, round(records / RECORDS_A_POLICY))
    for place, checkout in enumerate(checkouts):
        job, kept = ["exposure", "--set=report=false"], f"{folder}/kept{place}"
        lossml(folder, checkout, *job, f"--warehouse={kept}")
        job.append(f"--set=exposure.as_of={AS_OF + timedelta(1)}")
        refresh = lossml(folder, checkout, *job, f"--warehouse={kept}")
        job.append("--set=exposure.incremental=false")
        rebuild = lossml(folder, checkout, *job, f"--warehouse={kept}-anew")
        if contents(kept) != contents(f"{kept}-anew"):
            sys.exit("The refresh and the rebuild differ.")
        print(
            f"{checkout.name}: {refresh:.1f} s against {rebuild:.1f} s: {rebuild / refresh:.2f} x"
        )


if __name__ == "__main__":
    case, *given = sys.argv[1:]
    sizes = [int(given.pop(0))] if case == "night" else []
    with tempfile.TemporaryDirectory() as scratch:
        checkouts = [Path(own).resolve() for own in (Path(__file__).parents[1], *given)]
        {"small": small, "night": night}[case](scratch, checkouts, *sizes)
