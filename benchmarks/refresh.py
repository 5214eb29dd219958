"""The exposure job on 10 million simulated records: a refresh against a rebuild.

The rebuild has `incremental = false`, so it does not pay for the digests. The changed policies are
drawn at random, so every file of the table holds some.

    python benchmarks/refresh.py [records]
"""

import shutil
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from multiprocessing import get_context

from pyspark.sql import functions as F

from harness import timed
from lossml_jobs.exposure import ExposureJob
from lossml_spark import Warehouse, get_spark
from lossml_spark.simulate.motor import AS_OF, simulate_motor
from scale import RECORDS_A_POLICY


def write_books(folder: str, records: int) -> None:
    """In `changed`, 1% of the policies have a corrected feature, a late claim, or are deleted."""
    spark = get_spark()
    book = simulate_motor(spark, round(records / RECORDS_A_POLICY))
    book.policies.write.parquet(f"{folder}/first/policies")
    book.claims.write.parquet(f"{folder}/first/claims")
    policies, claims = (spark.read.parquet(f"{folder}/first/{n}") for n in ("policies", "claims"))
    lot = F.pmod(F.xxhash64("policy_id", F.lit("change")), F.lit(300))
    colour = F.when(lot == 1, "green").otherwise(F.col("colour"))
    policies.where(lot != 0).withColumn("colour", colour).write.parquet(
        f"{folder}/changed/policies"
    )
    late = (
        policies.where(lot == 2).groupBy("policy_id").agg(F.min("start_date").alias("claim_date"))
    )
    late = late.withColumn("claim_id", F.concat(F.lit("late-"), "policy_id"))
    claims = claims.where(lot != 0).unionByName(late, allowMissingColumns=True)
    claims.write.parquet(f"{folder}/changed/claims")


def run_job(book: str, warehouse: str, as_of: date, incremental: bool) -> tuple[float, list[str]]:
    """Its seconds and its last note."""
    job = ExposureJob(
        policies=f"{book}/policies", claims=f"{book}/claims", as_of=as_of, incremental=incremental
    )

    def work(store: Warehouse) -> list[str]:
        with store.running("exposure", {}) as run:
            job.log_inputs(run)
            return job.run(run).findings.notes[-1:]

    return timed(work, Warehouse(warehouse))


def in_a_new_process(*arguments: object) -> tuple[float, list[str]]:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(run_job, *arguments).result()


def contents(warehouse: str) -> tuple:
    records = Warehouse(warehouse).read("exposure_records").drop("run_id")
    return tuple(records.agg(F.count("*"), F.sum(F.hash(*records.columns).cast("long"))).first())


def compare(name: str, folder: str, book: str, as_of: date, runs: int, run=run_job) -> None:
    times, notes = {True: [], False: []}, {}
    for _ in range(runs):
        for incremental, own in times.items():
            warehouse = f"{folder}/{incremental}"
            shutil.rmtree(warehouse, ignore_errors=True)
            shutil.copytree(f"{folder}/base", warehouse)
            seconds, notes[incremental] = run(f"{folder}/{book}", warehouse, as_of, incremental)
            own.append(round(seconds, 1))
    if (found := contents(f"{folder}/True")) != contents(f"{folder}/False"):
        sys.exit("The refresh and the rebuild differ.")
    ratio = statistics.median(times[False]) / statistics.median(times[True])
    print(f"{name}: refresh {times[True]} s, rebuild {times[False]} s: {ratio:.2f} x")
    print(f"  The same {found[0]:,} records.", *notes[True], flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_books(folder, int(sys.argv[1]) if sys.argv[1:] else 10_000_000)
        seconds, _ = run_job(f"{folder}/first", f"{folder}/base", AS_OF, True)
        print(f"First run, which warms the JVM: {seconds:.1f} s", flush=True)
        compare("A day later", folder, "first", AS_OF + timedelta(1), 3)
        compare("1% changed", folder, "changed", AS_OF, 5)
        compare("1% changed, in a new JVM", folder, "changed", AS_OF, 1, in_a_new_process)
