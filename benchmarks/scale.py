"""The exposure job and the risk tree from 5 to 50 million simulated records, with a 4 GB heap.

Then two hard shapes: a feature with 5,000 levels, and one policy with 10,000 claims.

    python benchmarks/scale.py
"""

import tempfile

from pyspark.sql import functions as F

import tree_speed
from harness import memory_peaks, timed
from lossml_jobs.exposure import ExposureJob
from lossml_jobs.risk_tree import RiskTreeJob
from lossml_spark import ExposureBuilder, RiskTree, Warehouse, get_spark
from lossml_spark.simulate.motor import AS_OF, simulate_motor

RECORDS_A_POLICY = 8.55


def run_jobs(records: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        book = simulate_motor(get_spark(), round(records / RECORDS_A_POLICY))
        book.policies.write.parquet(f"{folder}/policies")
        book.claims.write.parquet(f"{folder}/claims")
        jobs = {
            "exposure": ExposureJob(
                policies=f"{folder}/policies", claims=f"{folder}/claims", as_of=AS_OF
            ),
            "risk_tree": RiskTreeJob(),
        }
        times = []
        for name, job in jobs.items():
            with memory_peaks() as peaks, Warehouse(f"{folder}/warehouse").running(name, {}) as run:
                seconds, outcome = timed(job.run, run)
            print(f"{name:10}{seconds:7.1f} s  {peaks}  {outcome.headline}", flush=True)
            times.append(seconds)
        return times


def many_levels() -> None:
    with tempfile.TemporaryDirectory() as folder:
        levels = tree_speed.LEVELS | {"postcode": 5000}
        tree_speed.simulate(5_000_000, levels).write.parquet(f"{folder}/records")
        tree = RiskTree(features=[*tree_speed.FEATURES, "postcode"])
        with memory_peaks() as peaks:
            seconds, model = timed(tree.fit, f"{folder}/records")
    splits = model.summary.tables["importance"].set_index("feature")["splits"]["postcode"]
    print(f"5,000 levels of noise in 5 million records: {seconds:.1f} s, {peaks}, ", end="")
    print(f"{len(model.groups)} groups, {splits} splits on the noise", flush=True)


def many_claims() -> None:
    spark = get_spark()
    policy = spark.createDataFrame(
        [("1", "2020-01-01", "2025-01-01")], ["policy_id", "start_date", "end_date"]
    )
    claims = spark.range(10_000).select(
        F.lit("1").alias("policy_id"),
        F.col("id").alias("claim_id"),
        F.expr("date_add(DATE'2020-01-01', INT(id * 37 % 1800))").alias("claim_date"),
        F.lit(100.0).alias("claim_amount"),
    )
    seconds, rows = timed(
        lambda: ExposureBuilder(as_of=AS_OF).build(policy, claims).records.collect()
    )
    print(f"One policy with 10,000 claims: {seconds:.1f} s, {len(rows):,} records")


if __name__ == "__main__":
    print("Warm-up")
    run_jobs(1_000_000)
    small, large = run_jobs(5_000_000), run_jobs(50_000_000)
    print(f"Growth: exposure {large[0] / small[0]:.1f} x, risk tree {large[1] / small[1]:.1f} x")
    many_levels()
    many_claims()
