"""Spread units of numerical work over executors, as partitioned pandas UDFs.

Each unit is a partition of its own, so adaptive execution cannot merge heavy ones. Results are
pickled only on their way between the workers and the driver of one run.
"""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_udfs.threads import task_cores

Unit = TypeVar("Unit")
Piece = TypeVar("Piece")
Result = TypeVar("Result")
_SCHEMA = "key long, unit long, payload binary"


def task_slots(spark: SparkSession) -> int:
    """About how many tasks can run at once."""
    return spark.range(100_000).select(F.spark_partition_id()).distinct().count()


def fan_out(
    spark: SparkSession, units: Sequence[Unit], work: Callable[[Unit], Result]
) -> list[Result]:
    """The result of each unit, in order."""
    return _collect(_scatter(spark, units, lambda unit: [(0, work(unit))]))


def fan_out_and_gather(
    spark: SparkSession,
    units: Sequence[Unit],
    work: Callable[[Unit], Iterable[tuple[int, Piece]]],
    finish: Callable[[int, list[Piece]], Result],
    tasks: int,
) -> list[Result]:
    """Units yield numbered pieces. Executors finish each number from its pieces, in unit order."""
    cores = _cores(spark)

    def gather(group: pd.DataFrame) -> pd.DataFrame:
        key, pieces = int(group["key"].iloc[0]), group.sort_values("unit")["payload"]
        with task_cores(cores):
            result = finish(key, [pickle.loads(piece) for piece in pieces])
        return pd.DataFrame({"key": [key], "unit": 0, "payload": [pickle.dumps(result)]})

    pieces = _scatter(spark, units, work).repartition(tasks, "key")
    return _collect(pieces.groupBy("key").applyInPandas(gather, _SCHEMA))


def _scatter(
    spark: SparkSession,
    units: Sequence[Unit],
    work: Callable[[Unit], Iterable[tuple[Hashable, Any]]],
) -> DataFrame:
    cores = _cores(spark)

    def run(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for number in (number for batch in batches for number in batch["id"]):
            with task_cores(cores):
                rows = [(key, number, pickle.dumps(piece)) for key, piece in work(units[number])]
            yield pd.DataFrame(rows, columns=["key", "unit", "payload"])

    return spark.range(0, len(units), 1, len(units)).mapInPandas(run, _SCHEMA)


def _cores(spark: SparkSession) -> int:
    return int(spark.conf.get("spark.task.cpus", "1") or 1)


def _collect(results: DataFrame) -> list[Any]:
    return [pickle.loads(row["payload"]) for row in sorted(results.collect(), key=lambda r: r[:2])]
