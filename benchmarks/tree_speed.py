"""The risk tree against MLlib's and LightGBM's, on simulated records of 12 features, at depth 6.

Each starts from the same Parquet files, trains on every record and does its own binning. No two
records share a policy, so the tree gains nothing from collapsing repeated rows.

    python benchmarks/tree_speed.py [RECORDS]
"""

import statistics
import sys
import tempfile

import lightgbm
import pandas as pd
from pyspark.ml.feature import StringIndexer, VectorAssembler
from pyspark.ml.regression import DecisionTreeRegressor
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from harness import timed
from lossml_spark import RiskTree, get_spark
from lossml_spark.simulate.draws import Draws

DEPTH = 6
NUMBERS = [f"x{i}" for i in range(9)]
LEVELS = {"region": 22, "make": 11, "use": 4}
FEATURES = [*NUMBERS, *LEVELS]


def simulate(rows: int, levels: dict[str, int] = LEVELS) -> DataFrame:
    draw = Draws(0, ("policy_id",))
    records = get_spark().range(rows).toDF("policy_id")
    records = records.withColumns(
        {name: F.round(100 * draw.uniform(name), i % 3) for i, name in enumerate(NUMBERS)}
        | {name: draw.whole(name, 1, count) for name, count in levels.items()}
        | {"exposure": F.round(0.1 + 0.9 * draw.uniform("exposure"), 2)}
    )
    risk = "0.012 * x0 - 0.008 * x1 + 0.006 * x2 + 0.004 * x3 + 0.08 * (region % 5) + 0.1 * use"
    has_claim = draw.uniform("claim") < F.col("exposure") * 0.04 * F.exp(F.expr(risk))
    amount = F.exp(7 + 0.005 * F.col("x4") + draw.normal("amount"))
    return records.withColumns(
        {"claim_amount": F.when(has_claim, F.round(amount, 2)).otherwise(0.0)}
        | {name: F.concat(F.lit(name[0].upper()), name) for name in levels}
    )


def lossml(path: str, **splits: float) -> int:
    tree = RiskTree(
        features=FEATURES, categorical=[*LEVELS], max_depth=DEPTH, max_error=0.1, **splits
    )
    return len(tree.fit(path).groups)


def mllib(path: str) -> int:
    records = get_spark().read.parquet(path)
    codes = [f"{name}_code" for name in LEVELS]
    records = StringIndexer(inputCols=[*LEVELS], outputCols=codes).fit(records).transform(records)
    records = VectorAssembler(inputCols=[*NUMBERS, *codes], outputCol="features").transform(records)
    records = records.withColumn("label", F.col("claim_amount") / F.col("exposure"))
    tree = DecisionTreeRegressor(maxDepth=DEPTH, maxBins=32, weightCol="exposure")
    return (tree.fit(records).numNodes + 1) // 2


def one_lightgbm_tree(path: str) -> int:
    records = pd.read_parquet(path, read_dictionary=[*LEVELS])
    label = records["claim_amount"] / records["exposure"]
    data = lightgbm.Dataset(records[FEATURES], label, weight=records["exposure"])
    settings = {"max_depth": DEPTH, "num_leaves": 2**DEPTH, "max_bin": 32, "verbose": -1}
    return lightgbm.train(settings, data, 1).dump_model()["tree_info"][0]["num_leaves"]


def main(rows: int) -> None:
    def whole(path: str) -> int:
        return lossml(path, validation_share=0, test_share=0)

    # The machine's speed drifts and the JVM warms up, so lossml runs before and after MLlib.
    order = [whole, whole, mllib, whole, one_lightgbm_tree]
    seconds: dict[object, list[float]] = {fit: [] for fit in order}
    with tempfile.TemporaryDirectory() as folder:
        simulate(rows // 10).write.parquet(f"{folder}/warm-up")
        simulate(rows).write.parquet(f"{folder}/records")
        for fit in seconds:
            fit(f"{folder}/warm-up")
        for fit in order:
            taken, leaves = timed(fit, f"{folder}/records")
            seconds[fit].append(taken)
            print(
                f"{'lossml' if fit is whole else fit.__name__:20}{taken:6.1f} s, {leaves} leaves",
                flush=True,
            )
    print(
        f"MLlib over lossml's median: {seconds[mllib][0] / statistics.median(seconds[whole]):.1f} x"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
