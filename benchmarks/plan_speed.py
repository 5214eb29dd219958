"""A rating plan's whole fit, tuning included and Spark's start apart.

    python benchmarks/plan_speed.py textbook    # with the test deviance on the textbook split
    python benchmarks/plan_speed.py t-boost 2   # its rival there, with one bag, up to this order
    python benchmarks/plan_speed.py scale       # 5 and 50 million simulated records, a 4 GB heap
    python benchmarks/plan_speed.py connect     # a small book, over Spark Connect

t-boost is not among the extras: pip install t-boost.
"""

import sys
import tempfile

import psutil
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from harness import memory_peaks, timed
from lossml_spark import RatingPlan, get_spark
from lossml_spark.simulate.draws import Draws
from public_books import FRENCH, deviance, textbook

FEATURES = ["age", "area", "car", "height"]  # the last is noise


def cpu_seconds() -> float:
    """Of this process and all below it, the JVM and its Python workers included."""
    own = psutil.Process()
    return sum(sum(process.cpu_times()[:4]) for process in [own, *own.children(recursive=True)])


def on_the_textbook_split() -> None:
    """The first fit is the session's first work, with the JVM cold."""
    get_spark()
    learning, test = textbook()
    with tempfile.TemporaryDirectory() as folder:
        learning.to_parquet(f"{folder}/learning.parquet")
        test.to_parquet(f"{folder}/test.parquet")
        for interactions in (10, 0):
            plan = RatingPlan(features=FRENCH, interactions=interactions, test_share=0)
            started = cpu_seconds()
            seconds, model = timed(plan.fit, f"{folder}/learning.parquet")
            busy = cpu_seconds() - started
            rows = model.transform(f"{folder}/test.parquet").toPandas()
            figure = deviance(rows, rows["frequency"].to_numpy())
            sizes = model.factors.groupby("table", sort=False)["relativity"].nunique()
            print(f"Up to {interactions} two-way tables: {seconds:.1f} s, {busy:.0f} s of CPU")
            print(
                f"  test deviance {figure:.3f}, {sizes.sum()} factors: {sizes.to_dict()}",
                flush=True,
            )


def rival(order: int) -> None:
    import polars
    from t_boost import TBoostRegressor

    learning, test = textbook()
    rows = polars.from_pandas(learning[[*FRENCH, "claim_count", "exposure"]])
    model = TBoostRegressor(objective="poisson", n_bags=1, max_interaction_order=order)
    started = cpu_seconds()
    seconds, _ = timed(lambda: model.fit(rows, "claim_count", exposure="exposure"))
    busy = cpu_seconds() - started
    figure = deviance(test, model.predict(polars.from_pandas(test[FRENCH])))
    print(
        f"t-boost, order {order}: {seconds:.1f} s, {busy:.0f} s of CPU, test deviance {figure:.3f}"
    )


def simulate(spark: SparkSession, records: int) -> DataFrame:
    draws = Draws(0, ("id",))
    book = spark.range(records).select(
        "id",
        draws.whole("age", 18, 80).alias("age"),
        draws.one_of("area", ["city", "town", "village", "farm"]).alias("area"),
        draws.one_of("car", ["saloon", "sports", "van"]).alias("car"),
        draws.whole("height", 150, 200).alias("height"),
        F.lit(0.25).alias("exposure"),
    )
    chance = F.expr(
        "0.02 * IF(age <= 25, IF(car = 'sports', 3.6, 1.8), 1) * IF(area = 'city', 1.5, 1)"
    )
    amount = -F.log(draws.uniform("amount")) * F.expr("IF(car = 'van', 1500, 1000)")
    claim = F.when(draws.uniform("claim") < chance, amount).otherwise(0.0)
    return book.withColumn("claim_amount", claim).withColumnRenamed("id", "policy_id")


def on_simulated(spark: SparkSession, records: int, compare: bool = False) -> float:
    """The booster's time does not grow, so it would flatter the growth."""
    plan = RatingPlan(features=FEATURES, compare=compare)
    with tempfile.TemporaryDirectory() as folder:
        simulate(spark, records).write.parquet(path := f"{folder}/records")
        started = cpu_seconds()
        with memory_peaks() as peaks:
            seconds, model = timed(plan.fit, spark.read.parquet(path))
        busy = cpu_seconds() - started
        scored = model.transform(spark.read.parquet(path))
        balance = F.sum(F.expr("pure_premium * exposure")) / F.sum("claim_amount")
        scoring, (row,) = timed(scored.agg(balance).collect)
    sizes = model.factors.groupby("table", sort=False)["relativity"].nunique().to_dict()
    print(f"{records:,} records: {seconds:.1f} s, {busy:.0f} s of CPU, {peaks}, factors {sizes}")
    print(
        f"  scored in {scoring:.1f} s, balance {row[0]:.9f}, warnings {model.summary.warnings}",
        flush=True,
    )
    return seconds


if __name__ == "__main__":
    if "textbook" in sys.argv:
        on_the_textbook_split()
    if "t-boost" in sys.argv:
        rival(int(sys.argv[-1]))
    if "scale" in sys.argv:
        _, small, large = (
            on_simulated(get_spark(), size) for size in (200_000, 5_000_000, 50_000_000)
        )
        print(f"Growth from 5 to 50 million: {large / small:.1f} x")
    if "connect" in sys.argv:
        on_simulated(SparkSession.builder.remote("local[2]").getOrCreate(), 300_000, compare=True)
