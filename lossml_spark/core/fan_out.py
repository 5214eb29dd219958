"""Spread units of numerical work over executors, as partitioned pandas UDFs.

Each task is a partition of its own, so adaptive execution cannot merge heavy ones. Values are
pickled only on their way between the workers and the driver of one run.
"""

import os
import pickle
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.frames import cached
from lossml_spark.core.session import setting, task_cpus
from lossml_udfs.garbage import freeze_imports
from lossml_udfs.threads import task_cores

Piece = TypeVar("Piece")
Result = TypeVar("Result")
_SCHEMA = "key long, unit long, payload binary"
_SET_PARALLELISM = ("spark.default.parallelism", "spark.sql.leafNodeDefaultParallelism")


def task_slots(spark: SparkSession) -> int:
    """About how many tasks can run at once."""
    return max(1, _parallelism(spark) // task_cpus(spark))


def sure_slots(spark: SparkSession) -> int:
    """No more tasks than can run at once, for work whose tasks wait for each other."""
    cpus, each = task_cpus(spark), int(setting(spark, "spark.executor.cores") or 0)
    master = setting(spark, "spark.master") or ""
    if local := re.fullmatch(r"local(?:\[(\d+|\*).*)?", master):
        cores = os.cpu_count() if local[1] == "*" else int(local[1] or 1)
        return max(1, min(cores or 1, _parallelism(spark)) // cpus)
    # Spark's parallelism is the count of cores, unless it was set, or is its floor of two.
    cores = _parallelism(spark)
    if cores <= 2 or any(setting(spark, name) for name in _SET_PARALLELISM):
        executors = int(setting(spark, "spark.executor.instances") or 1)
        cores = min(cores, executors * (each or cpus))
    # A task cannot take what is left over on two executors.
    return max(1, cores // each * (each // cpus) if each else cores // cpus)


def _parallelism(spark: SparkSession) -> int:
    return spark.range(100_000).select(F.spark_partition_id()).distinct().count()


def share(rows: DataFrame, pack: Callable[[pd.DataFrame], Any], cache: ExitStack) -> DataFrame:
    """Pack rows into one value for every unit to see, without bringing it to Python's driver."""

    def whole(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        yield pd.DataFrame({"shared": [pickle.dumps(pack(pd.concat(batches, ignore_index=True)))]})

    return cached(rows.repartition(1).mapInPandas(whole, "shared binary"), cache)


def fan_out(
    spark: SparkSession,
    units: Sequence[Any],
    work: Callable[..., Result],
    *,
    shared: DataFrame | None = None,
    most_tasks: int | None = None,
) -> list[Result]:
    """`work(unit)` for each unit, in order; or `work(unit, value)` with a value from `share`."""
    return _collect(_scatter(spark, units, lambda *given: [(0, work(*given))], shared, most_tasks))


def fan_out_and_gather(
    spark: SparkSession,
    units: Sequence[Any],
    work: Callable[..., Iterable[tuple[int, Piece]]],
    finish: Callable[[int, list[Piece]], Result],
    tasks: int,
    *,
    shared: DataFrame | None = None,
    most_tasks: int | None = None,
) -> list[Result]:
    """Units yield numbered pieces. Executors finish each number from its pieces, in unit order."""
    cores = task_cpus(spark)

    def gather(group: pd.DataFrame) -> pd.DataFrame:
        key, pieces = int(group["key"].iloc[0]), group.sort_values("unit")["payload"]
        with task_cores(cores):
            result = finish(key, [pickle.loads(piece) for piece in pieces])
        return pd.DataFrame({"key": [key], "unit": 0, "payload": [pickle.dumps(result)]})

    pieces = _scatter(spark, units, work, shared, most_tasks).repartition(tasks, "key")
    return _collect(pieces.groupBy("key").applyInPandas(gather, _SCHEMA))


def in_waves(
    units: Sequence[Piece], size: int, run: Callable[[Sequence[Piece]], Result]
) -> Iterator[Result]:
    """`run(wave)` for each `size` units, in order, so that the caller can save and report them.

    With two waves in flight, executors do not idle while one ends.
    """
    waves = [units[first : first + size] for first in range(0, len(units), size)]
    pool = ThreadPoolExecutor(2)
    try:
        yield from pool.map(run, waves)
    finally:
        pool.shutdown(cancel_futures=True)


def _scatter(
    spark: SparkSession,
    units: Sequence[Any],
    work: Callable[..., Iterable[tuple[int, Any]]],
    shared: DataFrame | None,
    most_tasks: int | None,
) -> DataFrame:
    cores, tasks = task_cpus(spark), min(len(units), most_tasks or len(units))

    def run(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for task, *packed in (row for batch in batches for row in batch.itertuples(index=False)):
            values = [pickle.loads(value) for value in packed]
            for number in range(task, len(units), tasks):
                with task_cores(cores):
                    rows = [
                        (key, number, pickle.dumps(piece))
                        for key, piece in work(units[number], *values)
                    ]
                yield pd.DataFrame(rows, columns=["key", "unit", "payload"])
        freeze_imports()

    numbers = spark.range(0, tasks, 1, tasks)
    return (numbers if shared is None else numbers.crossJoin(F.broadcast(shared))).mapInPandas(
        run, _SCHEMA
    )


def _collect(results: DataFrame) -> list[Any]:
    return [pickle.loads(row["payload"]) for row in sorted(results.collect(), key=lambda r: r[:2])]
