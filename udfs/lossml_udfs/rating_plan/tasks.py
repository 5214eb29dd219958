"""What Spark's tasks run. Values are pickled only on their way within one fit."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from lossml_udfs.rating_plan.axes import Axis
from lossml_udfs.rating_plan.blocks import Block, Work, add_up, pack
from lossml_udfs.threads import task_cores

ROWS_AT_ONCE = 250_000
BLOCKS, SUMS = "fold long, block binary", "key string, value binary"
Batches = Iterable[pa.RecordBatch]


def packed(batches: Batches, axes: Sequence[Axis]) -> Batches:
    for block in _blocks(batches, axes):
        yield _batch(fold=[block.fold], block=[pickle.dumps(block)])


def summed(batches: Batches, work: Work) -> Batches:
    blocks = (pickle.loads(own.as_py()) for batch in batches for own in batch["block"])
    with task_cores(1):
        sums = add_up(piece for block in blocks for piece in work(block))
    for key, value in sums.items():
        yield _batch(key=[repr(key)], value=[pickle.dumps((key, value))])


def joined(parts: pd.DataFrame) -> pd.DataFrame:
    """The tasks' sums for one key, as one."""
    (pair,) = add_up(map(pickle.loads, parts["value"])).items()
    return pd.DataFrame({"key": [repr(pair[0])], "value": [pickle.dumps(pair)]})


def whole(batches: Batches, work: Callable[[list[Block]], Any], axes: Sequence[Axis]) -> Batches:
    yield _batch(result=[pickle.dumps(work(list(_blocks(batches, axes))))])


def _blocks(batches: Batches, axes: Sequence[Axis]) -> Iterator[Block]:
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= ROWS_AT_ONCE:
            yield from pack(_as_pandas(waiting), axes)
            waiting = []
    if waiting:
        yield from pack(_as_pandas(waiting), axes)


def _as_pandas(batches: list[pa.RecordBatch]) -> pd.DataFrame:
    return pa.Table.from_batches(batches).to_pandas(strings_to_categorical=True)


def _batch(**columns: list[Any]) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(columns)
