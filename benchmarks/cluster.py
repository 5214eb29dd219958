"""What a cluster's size depends on.

python benchmarks/cluster.py large [RECORDS]   four jobs on 200 million records, with a 4 GB heap
python benchmarks/cluster.py executors         the tree and the sweep, on two executors and on one
"""

import json
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pyspark
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import sweep
import texas
import tree_speed
from harness import memory_peaks, timed
from lossml_jobs.exposure import ExposureJob
from lossml_jobs.rating_plan import RatingPlanJob
from lossml_jobs.risk_tree import RiskTreeJob
from lossml_jobs.ultimate import UltimateJob
from lossml_spark import Warehouse, get_spark
from lossml_spark.simulate.liability import simulate_liability
from lossml_spark.simulate.motor import AS_OF, simulate_motor
from scale import RECORDS_A_POLICY

TREE_MILLIONS = (1, 10, 50)


def in_fleets(rows: DataFrame) -> DataFrame:
    """One policy in twenty becomes a vehicle of one of four fleets."""
    lot = F.pmod(F.xxhash64("policy_id"), F.lit(80))
    fleet = F.when(lot < 4, F.concat(F.lit("fleet "), lot))
    unit = F.when(lot < 4, F.col("policy_id")).otherwise("1")
    return rows.withColumns({"policy_id": F.coalesce(fleet, "policy_id"), "unit": unit})


def status(spark: SparkSession, what: str, since: pd.Timestamp) -> pd.DataFrame:
    """Spark's own account of its jobs or stages, from its page on loopback."""
    context = spark.sparkContext
    address = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/{what}"
    with build_opener(ProxyHandler({})).open(address) as answer:
        rows = pd.DataFrame(json.load(answer)).dropna(subset="completionTime")
    times = {"start": "submissionTime", "end": "completionTime"}
    rows = rows.assign(**{new: pd.to_datetime(rows[old].str[:-3]) for new, old in times.items()})
    return rows[rows["start"] >= since].sort_values("start")


def busy_seconds(jobs: pd.DataFrame) -> float:
    """For which at least one Spark job was running."""
    reached = jobs["end"].cummax()
    idle = (jobs["start"] - reached.shift()).dt.total_seconds().clip(lower=0).sum()
    return (reached.max() - jobs["start"].min()).total_seconds() - idle


def large(folder: str, records: int) -> None:
    spark = get_spark(settings={"spark.ui.enabled": "true"})
    book = simulate_motor(spark, round(records / RECORDS_A_POLICY))
    extracts = {name: f"{folder}/{name}" for name in ("policies", "claims")}
    in_fleets(book.policies).write.parquet(extracts["policies"])
    in_fleets(book.claims).write.parquet(extracts["claims"])
    key = {"policy_id": ["policy_id", "unit"]}
    exposure = ExposureJob(**extracts, as_of=AS_OF, columns=key, ignore=["annual_premium"])
    jobs = [exposure, UltimateJob(), RiskTreeJob(), RatingPlanJob(compare=False)]
    for job in jobs:
        since, warehouse = pd.Timestamp.now("UTC").tz_localize(None), Warehouse(f"{folder}/tables")
        with memory_peaks() as peaks, warehouse.running(job.section, job.logged_settings()) as run:
            run.sections = [own.section for own in jobs]
            seconds, outcome = timed(job.run, run)
        stages, alone = status(spark, "stages", since), seconds
        alone -= busy_seconds(status(spark, "jobs", since))
        print(
            f"{job.section}: {seconds:.0f} s, of which the driver alone {alone:.0f} s; {peaks}; "
            f"{stages['shuffleWriteBytes'].sum() / 1e9:.2f} GB shuffled, "
            f"{stages['outputBytes'].sum() / 1e9:.2f} GB written. {outcome.headline}",
            *outcome.findings.warnings,
            sep="\n  ",
            flush=True,
        )


def on_executors(count: int, folder: str) -> dict[str, float]:
    """Each executor has a core. The driver has none of its own, so it is held to theirs."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    os.environ.update(SPARK_HOME=str(Path(pyspark.__file__).parent), SPARK_SCALA_VERSION="2.13")
    cluster = {
        "spark.master": f"local-cluster[{count},1,3072]",
        "spark.executor.memory": "3g",
        # Or each of two JVMs would choose its collector and threads as if it had both cores.
        "spark.executor.extraJavaOptions": "-XX:ActiveProcessorCount=1",
    }
    book, seconds = simulate_liability(get_spark(settings=cluster)), {}
    for millions in TREE_MILLIONS:  # in turn, so the first is mostly the JVMs' warming up
        seconds[f"tree, {millions} million"] = timed(tree_speed.lossml, f"{folder}/{millions}")[0]
    clock, curves = sweep.SweepClock(), texas.curves(sweep=sweep.CASES["six sets"][0])
    curves.fit(book.claims, [book.counties, book.classes])
    return seconds | {"sweep": clock.ticks[-1] - clock.ticks[0]}


def write_records(folder: str) -> None:
    for millions in TREE_MILLIONS:
        tree_speed.simulate(millions * 10**6).write.parquet(f"{folder}/{millions}")


def executors(folder: str) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:  # so that it warms no cluster
        process.submit(write_records, folder).result()
    times = {}
    for count in (2, 1):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            times[count] = process.submit(on_executors, count, folder).result()
    print(pd.DataFrame(times).assign(ratio=lambda own: own[1] / own[2]).round(2))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1] == "executors":
            executors(scratch)
        else:
            large(scratch, int(sys.argv[2]) if sys.argv[2:] else 200_000_000)
