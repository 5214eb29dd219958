"""What executors do for a tree: pack records into binned blocks once, then count each level.

Blocks are pickled only to sit in Spark's cache during one fit.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.risk_tree.bins import Bins, LevelBins
from lossml_udfs.risk_tree.experience import SUMS, Centre, claim_sums
from lossml_udfs.risk_tree.tree import Node

BLOCK_SCHEMA = "block binary, levels array<array<string>>, missing array<boolean>"
COUNT_SCHEMA = "cell long, " + ", ".join(f"{name} double" for name in SUMS)
_BLOCK_ROWS = 2**17


@dataclass(frozen=True)
class _Block:
    bins: Ints  # feature by row; a level's bin is its place in this block's own `levels`
    levels: list[list[str]]
    exposure: Floats
    claim_rows: Ints
    claim_sums: Floats


def pack(
    batches: Iterable[pa.RecordBatch], edges: Sequence[Floats | None], centre: Centre
) -> Iterator[pa.RecordBatch]:
    """Features come first in a batch; `edges` is None for those that are levels."""
    for table in _gathered(batches):
        coded = [_code(table.column(i), bounds) for i, bounds in enumerate(edges)]
        codes, levels = [c for c, _ in coded], [names for _, names in coded]
        bins = np.array(codes, np.min_scalar_type(max(int(c.max()) for c in codes)))
        # A policy's records follow one another and mostly share their bins, so keep one of a run.
        starts_run = np.append(True, (bins[:, 1:] != bins[:, :-1]).any(axis=0))
        run = np.cumsum(starts_run) - 1
        exposure, opened, settled, amount = (
            table[name].to_numpy() for name in ("exposure", "open", "settled", "amount")
        )
        claims = np.flatnonzero(opened + settled > 0)
        block = _Block(
            np.ascontiguousarray(bins[:, starts_run]),
            levels,
            np.bincount(run, exposure),
            run[claims],
            claim_sums(opened[claims], settled[claims], amount[claims], centre),
        )
        yield pa.record_batch(
            {
                "block": [pickle.dumps(block)],
                "levels": pa.array([levels], pa.list_(pa.list_(pa.string()))),
                "missing": [[table.column(i).null_count > 0 for i in range(len(edges))]],
            }
        )


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held, rows = [], 0
    for batch in batches:
        held.append(batch)
        rows += batch.num_rows
        if rows >= _BLOCK_ROWS:
            yield pa.Table.from_batches(held)
            held, rows = [], 0
    if rows:
        yield pa.Table.from_batches(held)


def _code(column: pa.ChunkedArray, edges: Floats | None) -> tuple[Ints, list[str]]:
    if edges is None:
        coded = pc.dictionary_encode(column.combine_chunks())
        levels = coded.dictionary.to_pylist()
        return coded.indices.fill_null(len(levels)).to_numpy(), levels
    values = column.to_numpy()
    # For so few edges, comparing with each is several times faster than a binary search.
    codes = np.zeros(len(values), np.uint8)
    for edge in edges:
        codes += (values > edge).view(np.uint8)
    codes[np.isnan(values)] = len(edges) + 1
    return codes, []


class Frontier:
    """Sends binned rows down a tree, and sums their experience by open node, feature and bin."""

    def __init__(self, root: Node, open_nodes: Sequence[Node], bins: Sequence[Bins]) -> None:
        nodes = {node: number for number, node in enumerate(root.walk())}
        self._levels = {
            i: pd.Index(b.levels) for i, b in enumerate(bins) if isinstance(b, LevelBins)
        }
        self._widths = [len(b) for b in bins]
        self.offsets = np.cumsum([0, *self._widths])
        self.shape = (len(open_nodes), int(self.offsets[-1]), len(SUMS))

        # For each node, the next node for each bin of its feature. A leaf leads to itself.
        steps = []
        for node, number in nodes.items():
            if node.split is None:
                steps.append(np.full(self._widths[0], number))
            else:
                goes_left = bins[node.split.feature].goes_left(node.split)
                steps.append(np.where(goes_left, nodes[node.children[0]], nodes[node.children[1]]))
        self._steps = np.concatenate(steps)
        self._first_step = np.cumsum([0, *map(len, steps)])
        self._feature = np.array([node.split.feature if node.split else 0 for node in nodes])
        self.depth = _depth(root)
        self._slot = np.full(len(nodes), len(open_nodes))  # one spare slot takes closed leaves
        self._slot[[nodes[node] for node in open_nodes]] = np.arange(len(open_nodes))

    def count(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """The sums of each filled cell, numbered as in an array of `shape`."""
        slots, cells, _ = self.shape
        sums = np.zeros((len(SUMS), slots + 1, cells))
        for batch in batches:
            for packed in batch.column("block"):
                self._add(pickle.loads(packed.as_buffer()), sums)
        flat = sums[:, :slots].reshape(len(SUMS), -1)
        filled = np.flatnonzero(flat.any(axis=0))
        yield pa.record_batch([filled, *flat[:, filled]], names=["cell", *SUMS])

    def _add(self, block: _Block, sums: Floats) -> None:
        bins = block.bins.astype(np.min_scalar_type(max(self._widths)))
        for feature, levels in self._levels.items():
            shared = np.append(levels.get_indexer(block.levels[feature]), len(levels))
            bins[feature] = shared.astype(bins.dtype).take(block.bins[feature])
        slot = self._slots(bins)
        for feature, width in enumerate(self._widths):
            own = sums[:, :, self.offsets[feature] : self.offsets[feature + 1]]
            cell = slot * width + bins[feature]
            own[0] += np.bincount(cell, block.exposure, own[0].size).reshape(-1, width)
            cell = cell.take(block.claim_rows)
            for total, weights in zip(own[1:], block.claim_sums, strict=True):
                total += np.bincount(cell, weights, total.size).reshape(-1, width)

    def _slots(self, bins: Ints) -> Ints:
        rows = np.arange(bins.shape[1])
        feature_start = self._feature * len(rows)
        node = np.zeros(len(rows), np.intp)
        for _ in range(self.depth):
            own_bin = bins.take(feature_start.take(node) + rows)
            node = self._steps.take(self._first_step.take(node) + own_bin)
        return self._slot.take(node)


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.children)) if node.children else 0
