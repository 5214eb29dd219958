"""The ultimate job on simulated books.

python benchmarks/ultimate.py accuracy   its level against the truth, on 20 books
python benchmarks/ultimate.py speed      beside the exposure job, on 10 million records
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from pyspark.sql import functions as F

from harness import memory_peaks, timed
from lossml_jobs.exposure import ExposureJob
from lossml_jobs.ultimate import UltimateJob
from lossml_spark import ExposureBuilder, UltimateLosses, Warehouse, get_spark

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import long_tail

PRICING = {
    "by": ["kind"],
    "from_date": long_tail.PRICED_FROM,
    "trend": {"to_date": long_tail.TO_DATE},
}


def book(seed: int) -> long_tail.Book:
    rng = np.random.default_rng([seed, 1])
    return long_tail.Book(
        policies=40_000,
        growth=[0.0, 0.2, -0.15, 0.08][seed % 4],
        frequency_trend=rng.choice([-0.03, 0.0, 0.03]),
        severity_trend=[0.0, 0.03, 0.05, 0.08, 0.12][seed % 5],
        adequacy=rng.choice([0.4, 0.7, 1.0, 1.3]),
        young_share=tuple(rng.uniform(0.1, 0.4, 2)),
        seed=seed,
    )


def accuracy() -> None:
    spark, errors = get_spark(settings={"spark.sql.shuffle.partitions": "2"}), []
    builder = ExposureBuilder(as_of=long_tail.AS_OF, period="year", columns=long_tail.COLUMNS)
    for own in map(book, range(100, 120)):
        *tables, truth = own.extracts()
        with tempfile.TemporaryDirectory() as folder:
            with builder.build(*long_tail.save(Path(folder), tables)) as built:
                built.records.write.parquet(f"{folder}/records")
                built.claim_histories.write.parquet(f"{folder}/histories")
            read = [spark.read.parquet(f"{folder}/{name}") for name in ("records", "histories")]
            ultimate = UltimateLosses(**PRICING).develop(*read, as_of=long_tail.AS_OF)
        years = ultimate.tables["years"].query("priced_exposure > 0")
        levels = [years["priced_losses"].sum(), (years["paid"] + years["case"]).sum()]
        errors.append(np.array(levels) / years["priced_exposure"].sum() / truth - 1)
        print(f"{errors[-1][0]:+.1%}, {len(ultimate.warnings)} warnings: {own}", flush=True)
    for name, own in zip(("Ultimate", "Incurred"), np.transpose(errors), strict=True):
        print(
            f"{name}: mean {own.mean():+.2%}, mean absolute {np.abs(own).mean():.2%}, "
            f"sd {own.std(ddof=1):.2%}, from {own.min():+.1%} to {own.max():+.1%}"
        )


def speed() -> None:
    """Each simulated policy is followed by ten with no claims, for a frequency of about 5%."""
    spark = get_spark()
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 11):  # the first warms the JVM
            size = 195_000 if copies > 1 else 20_000
            paths = long_tail.save(Path(folder), long_tail.Book(policies=size).extracts())
            copy = spark.range(copies).crossJoin(spark.read.parquet(str(paths[0])))
            policies = copy.withColumn("policy_id", F.col("policy_id") + size * F.col("id"))
            policies.drop("id").repartition(4).write.parquet(f"{folder}/policies{copies}")
            jobs = [
                ExposureJob(
                    policies=f"{folder}/policies{copies}",
                    claims=paths[1],
                    claim_transactions=paths[2],
                    as_of=long_tail.AS_OF,
                    columns=long_tail.COLUMNS,
                ),
                UltimateJob(by=["kind"], trend=PRICING["trend"]),
            ]
            warehouse = Warehouse(f"{folder}/warehouse{copies}")
            for job in jobs:
                logged = warehouse.running(job.section, job.logged_settings())
                with memory_peaks() as peaks, logged as run:
                    seconds, outcome = timed(job.run, run)
                print(f"{job.section:9}{seconds:6.1f} s  {peaks}  {outcome.headline}", flush=True)


if __name__ == "__main__":
    {"accuracy": accuracy, "speed": speed}[sys.argv[1]]()
