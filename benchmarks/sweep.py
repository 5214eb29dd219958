"""Sweeps of the simulated Texas-like book, each in a process and a Spark session of its own.

python benchmarks/sweep.py [ranges | full | cores | size]
"""

import logging
import os
import subprocess
import sys
import tempfile
import time

from pyspark.sql import functions as F

import texas
from harness import memory_peaks, timed
from lossml_spark import Warehouse, get_spark
from lossml_spark.simulate.draws import Draws
from lossml_spark.simulate.liability import simulate_liability

# Every value that the monograph tried, crossed in full.
FULL = {
    "weights": texas.weight_sets(26),
    "clusters": texas.CLUSTERS,
    "knn": {"neighbors": texas.NEIGHBORS},
    "kernel": {"bandwidth": texas.KERNEL_BANDWIDTHS, "prior_claims": texas.PRIOR_CLAIMS},
    "rvm": {"bandwidth": texas.RVM_BANDWIDTHS, "prior_claims": texas.PRIOR_CLAIMS},
}
# Every k, and the ends and the middle of the other ranges.
RANGES = FULL | {
    "kernel": {"bandwidth": [5e-9, 5e-5, 0.05], "prior_claims": [2, 100]},
    "rvm": {"bandwidth": [5e-9, 5, 500], "prior_claims": [2, 100]},
}
ONE_SET = RANGES | {"weights": texas.weight_sets(1)}
CASES = {
    "ranges": (RANGES, {}),
    "full": (FULL, {}),
    "six sets": (RANGES | {"weights": texas.weight_sets(6)}, {}),
    "one set": (ONE_SET, {}),
    "10 x claims": (ONE_SET, {"claims": 494_350}),
    "10 x claims, all limits and deductibles distinct": (ONE_SET, {"claims": 494_350}),
    "10 x segments": (ONE_SET, {"counties": 2540}),
}
PLANS = {
    "ranges": [("ranges", 2)],
    "full": [("full", 2)],
    "cores": [("six sets", 1), ("six sets", 2)],
    "size": [(name, 2) for name in list(CASES)[3:]],
}


class SweepClock(logging.Handler):
    """Times the sweep apart from reading the claims, by its progress messages."""

    def __init__(self) -> None:
        super().__init__()
        self.ticks: list[float] = []
        logging.getLogger("lossml").setLevel(logging.INFO)
        logging.getLogger("lossml").addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("Sweeping"):
            self.ticks.append(time.perf_counter())


def run(name: str, cores: int) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    spark, (sweep, size) = get_spark(settings={"spark.master": f"local[{cores}]"}), CASES[name]
    book, estimator = simulate_liability(spark, **size), texas.curves(sweep=sweep)
    claims = book.claims
    if "distinct" in name:
        draw = Draws(1, ("claim_id",))
        claims = claims.withColumn("deductible", 10_000 * F.exp(draw.uniform("deductible")))
        claims = claims.withColumn(
            "policy_limit", F.col("policy_limit") * (1 - draw.uniform("limit") / 2)
        )
        claims = claims.where("indemnity > deductible")
        columns = estimator.columns.model_dump() | {"truncation": "deductible"}
        estimator = texas.curves(sweep=sweep, truncation=None, columns=columns)
    with tempfile.TemporaryDirectory() as folder:
        claims.write.parquet(f"{folder}/claims")
        clock, saved = SweepClock(), Warehouse(f"{folder}/warehouse")
        with memory_peaks() as peaks:
            seconds, model = timed(
                lambda: estimator.fit(
                    f"{folder}/claims", [book.counties, book.classes], checkpoint=saved
                )
            )
    table = model.summary.tables["sweep"]
    print(
        f"{name}, {cores} cores: {seconds:.1f} s, "
        f"of which the sweep {clock.ticks[-1] - clock.ticks[0]:.1f} s; "
        f"{peaks}; {len(model.segments):,} segments, "
        f"{(model.segments['claims'] > 0).sum():,} with claims; "
        f"{len(table):,} scenarios {table['method'].value_counts().to_dict()}, "
        f"{table['error'].count()} failed {table['error'].dropna().unique()[:3]}"
    )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        run(sys.argv[1], int(sys.argv[2]))
    else:
        for case, count in PLANS[sys.argv[1] if sys.argv[1:] else "ranges"]:
            subprocess.run([sys.executable, __file__, case, str(count)], check=True)
