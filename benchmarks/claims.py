"""Claim-level reserving, on Gabrielli and Wüthrich's simulated claim histories.

python benchmarks/claims.py booster     against one made of scikit-learn trees
python benchmarks/claims.py valuation
python benchmarks/claims.py search      the study, with all 63 subsets of modifiers
python benchmarks/claims.py large       a valuation of 3 million claims
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from scipy import sparse
from threadpoolctl import threadpool_limits

from harness import DATA, memory_peaks, timed
from lossml_jobs.configuration import load
from lossml_spark import Warehouse, get_spark
from lossml_udfs.claims import booster
from lossml_udfs.claims.data import Data

FILE = DATA / "simulated_claim_histories.parquet"


def against_scikit_learn() -> None:
    """The slides' settings: 1,000 stages, depth 5, one-claim leaves, RepDel as the modifier."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from oracles.varying_coefficients import fitted_values

    claims, rules = pd.read_parquet(FILE).sort_values("RepDel"), booster.Rules(min_leaf=1)
    paid = claims.filter(like="Pay").to_numpy(float)
    lines = pd.get_dummies(claims["LoB"], drop_first=True)
    x = np.column_stack(
        [np.ones(len(paid)), lines, claims[["age", "inj_part", "AQ"]], paid[:, :3]]
    ).astype(float)
    y, bins = paid[:, 3:].sum(axis=1), claims[["RepDel"]].to_numpy(np.uint8)

    def ours(stages: int) -> np.ndarray:
        data = Data.of_rows(sparse.csr_array(x), y, bins)
        return booster.fit(data, rules, stages).predict(data)

    ours(1)  # compile
    with threadpool_limits(1):
        (fast, found), (slow, expected) = (
            timed(ours, 1000),
            timed(fitted_values, x, y, bins, rules, 1000),
        )
    print(
        f"{x.shape[0]:,} claims, {x.shape[1]} coefficients: {fast:.2f} s against {slow:.1f} s, "
        f"{slow / fast:.0f} x"
    )
    print(
        f"The largest difference in a prediction is {np.abs(found - expected).max():.1e}, of up to "
        f"{np.abs(expected).max():.1e}"
    )
    print(f"The median difference is {np.median(np.abs(found - expected)):.1e}")


def run_job(*changes: str) -> None:
    job = load(
        DATA.parent / "examples/claim_histories.toml", [f"claim_reserve.{c}" for c in changes]
    ).claim_reserve
    with tempfile.TemporaryDirectory() as folder, memory_peaks() as peaks:
        with Warehouse(folder).running(job.logged_as, {}) as run:
            seconds, outcome = timed(job.run, run)
        print(
            f"{seconds:.0f} s, {peaks}. {outcome.headline}",
            outcome.table.round(2).to_string(),
            *outcome.findings.notes,
            sep="\n",
        )
        if job.logged_as == "claim_study":
            ages = Warehouse(folder).read("claim_study_ages").toPandas()
            print(
                ages.pivot(index=["age", "mean_actual"], columns="model", values="mean_predicted")
                .round(1)
                .to_string()
            )


def large() -> None:
    spark = get_spark()
    with tempfile.TemporaryDirectory() as folder:
        copies = spark.range(90).crossJoin(F.broadcast(spark.read.parquet(str(FILE))))
        copies.withColumn("ClNr", F.concat_ws("-", "id", "ClNr")).drop("id").write.parquet(
            f"{folder}/claims"
        )
        run_job(f"claims={folder}/claims")


if __name__ == "__main__":
    {
        "booster": against_scikit_learn,
        "valuation": run_job,
        "search": lambda: run_job("mode=study", "modifiers=search", "as_of_year=2016"),
        "large": large,
    }[sys.argv[1]]()
