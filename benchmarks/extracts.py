"""The exposure job on simulated extracts.

python benchmarks/extracts.py plain CHECKOUT   10 million records, beside another checkout's job
python benchmarks/extracts.py transactions     ten times the transactions
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pyspark.sql import functions as F

import lossml_jobs
from lossml_spark import get_spark
from lossml_spark.simulate.motor import AS_OF, simulate_motor

PLAIN = f"""report = false
[exposure]
policies = "policies"
claims = "claims"
as_of = {AS_OF}
"""
LEDGER = """claim_transactions = "ledger"
[exposure.columns]
transaction_type = "type"
sequence = "seq"
written_premium = "premium"
paid = "paid"
case_reserve = "reserve"
"""


def seconds_for(config: Path) -> float:
    with tempfile.TemporaryDirectory() as warehouse:
        started = time.perf_counter()
        lossml_jobs.run(config, warehouse)
        return time.perf_counter() - started


def serve(config: str) -> None:
    """Run the job for each line read. This needs only what every release has."""
    get_spark()
    for _ in sys.stdin:
        print("seconds", seconds_for(Path(config)), flush=True)


def plain(checkout: str) -> None:
    """The two take turns, each in a JVM of its own. Their first runs only warm it."""
    with tempfile.TemporaryDirectory() as folder:
        book = simulate_motor(get_spark(), 1_170_000)
        book.policies.write.parquet(f"{folder}/policies")
        book.claims.write.parquet(f"{folder}/claims")
        (config := Path(folder, "book.toml")).write_text(PLAIN)
        other = os.pathsep.join(f"{checkout}/{part}" for part in ("", "jobs", "udfs"))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        command, env = (
            [sys.executable, __file__, "serve", config],
            os.environ | {"PYTHONPATH": other},
        )
        ours, theirs = [], []
        with subprocess.Popen(command, text=True, env=env, cwd=folder, **pipes) as server:
            for _ in range(4):
                ours.append(round(seconds_for(config), 1))
                print(file=server.stdin, flush=True)
                line = next(line for line in server.stdout if line.startswith("seconds"))
                theirs.append(round(float(line.split()[1]), 1))
    ratio = statistics.median(ours[1:]) / statistics.median(theirs[1:])
    print(f"RESULT this checkout {ours} s, the other {theirs} s: {ratio:.2f} x")


def transactions() -> None:
    """For 20,000 policies and 5,000 claims: 10 and then 100 transactions each."""
    spark, times = get_spark(), []
    first = F.lit("2023-01-01").cast("date")
    for each in (10, 10, 100):  # the first warms the JVM
        rows = spark.range(20_000 * each).select(
            (F.col("id") % 20_000).alias("policy_id"), F.floor(F.col("id") / 20_000).alias("seq")
        )
        day = F.date_add(first, (F.col("seq") * 300 / each).cast("int"))
        kind = (
            F.when(F.col("seq") == 0, "NB").when(F.col("seq") == each - 1, "CAN").otherwise("END")
        )
        policies = {"type": kind, "start_date": day, "end_date": F.add_months(first, 12)}
        policies |= {"area": F.col("seq") % 3, "premium": F.when(kind == "CAN", -9).otherwise(50)}
        claimed = rows.where("policy_id < 5000").withColumn("claim_id", F.col("policy_id"))
        moves = {"transaction_date": day, "paid": F.lit(10.0), "reserve": each - 1 - F.col("seq")}
        with tempfile.TemporaryDirectory() as folder:
            rows.withColumns(policies).write.parquet(f"{folder}/policies")
            claims = claimed.where("seq = 0").drop("seq").withColumn("claim_date", first)
            claims.write.parquet(f"{folder}/claims")
            claimed.withColumns(moves).write.parquet(f"{folder}/ledger")
            (config := Path(folder, "book.toml")).write_text(PLAIN + LEDGER)
            times.append(seconds_for(config))
    print(f"RESULT {times[1]:.1f} s and {times[2]:.1f} s: {times[2] / times[1]:.1f} x")


if __name__ == "__main__":
    {"plain": plain, "serve": serve, "transactions": transactions}[sys.argv[1]](*sys.argv[2:])
