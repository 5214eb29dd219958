"""The records as cached blocks on the executors, and the passes that add them up."""

import pickle
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.fan_out import task_slots
from lossml_spark.core.frames import cached
from lossml_spark.core.session import sending_narrow_rows
from lossml_udfs.rating_plan import tasks
from lossml_udfs.rating_plan.axes import Axis
from lossml_udfs.rating_plan.blocks import LEARNING, Block, Sums, Work, add_up

_FEW_TASKS = 4


class SparkBook:
    """`rows` are as `pack` takes them, with a `draw` that picks the sample. There are `count`."""

    def __init__(self, rows: DataFrame, axes: Sequence[Axis], count: int, cache: ExitStack) -> None:
        self._rows, self._axes = rows, axes
        self._tasks = min(task_slots(rows.sparkSession), 1 + count // tasks.ROWS_AT_ONCE)
        blocks = rows.drop("draw").mapInArrow(partial(tasks.packed, axes=axes), tasks.BLOCKS)
        # A task's sums are as large as a block, so each task takes many blocks.
        self._blocks = cached(blocks.repartition(self._tasks), cache)
        with sending_narrow_rows(rows.sparkSession):
            self._blocks.count()

    def total(self, work: Work, folds: Sequence[int]) -> Sums:
        blocks = self._blocks.where(F.col("fold").isin(list(folds)))
        parts = blocks.mapInArrow(partial(tasks.summed, work=work), tasks.SUMS)
        if self._tasks > _FEW_TASKS:  # for a few, the driver is quicker than a shuffle
            parts = parts.groupBy("key").applyInPandas(tasks.joined, tasks.SUMS)
        return add_up(map(pickle.loads, parts.select("value").toPandas()["value"]))

    def on_sample(self, work: Callable[[list[Block]], Any], share: float) -> Any:
        sample = self._rows.where(F.col("fold").isin(list(LEARNING)) & (F.col("draw") < share))
        whole = partial(tasks.whole, work=work, axes=self._axes)
        (row,) = sample.drop("draw").repartition(1).mapInArrow(whole, "result binary").collect()
        return pickle.loads(row["result"])
