"""The default tree beside the paper's, whose thresholds are bin edges and whose pruning is plain.

python benchmarks/thresholds.py
"""

import tempfile

import pandas as pd

from harness import DATA
from lossml_jobs.configuration import load
from lossml_spark import ExposureBuilder, RiskTree, get_spark
from lossml_spark.simulate.motor import AS_OF, simulate_motor

SEEDS = range(5)
WAYS = {"default": {}, "paper": {"thresholds": "bins", "min_evidence": 0.0}}


def planted() -> None:
    """A simulated motor book. Its truth: age 25, sports cars, the city and 15,000 miles."""
    spark = get_spark()
    for seed in SEEDS:
        book = simulate_motor(spark, 60_000, seed)
        tree = RiskTree(max_error=0.1, cap=30_000, columns={"annual_premium": "annual_premium"})
        with tempfile.TemporaryDirectory() as folder:
            with ExposureBuilder(as_of=AS_OF).build(book.policies, book.claims) as built:
                built.records.write.parquet(f"{folder}/records")
            print(seed, *tree.fit(f"{folder}/records").groups["rule"], sep="\n  ", flush=True)


def real(example: str, seeds: int) -> None:
    job, rows = load(DATA.parent / "examples" / f"{example}.toml").risk_tree, []
    for seed in range(seeds):
        for way, settings in WAYS.items():
            model = job.model_copy(update={"seed": seed, **settings}).fit(job.records, job.claims)
            gini = model.summary.metrics.query("split == 'test' and metric == 'gini'")["value"]
            rows.append((way, gini.item(), len(model.groups)))
    runs = pd.DataFrame(rows, columns=["way", "gini", "groups"])
    print(example, runs.groupby("way").agg(["mean", "sem"]).round(4), sep="\n", flush=True)


if __name__ == "__main__":
    planted()
    real("fremtpl2", 5)
    real("bemtpl97", 10)
