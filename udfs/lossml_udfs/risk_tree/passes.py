"""The passes that executors make over blocks: count one level of a tree, or tally its leaves."""

import math
import pickle
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.risk_tree.bins import Bins, LevelBins
from lossml_udfs.risk_tree.blocks import Block, Ledger
from lossml_udfs.risk_tree.experience import SUMS
from lossml_udfs.risk_tree.tree import Node

TOTALS = (*SUMS, "records", "premium", "excess", "capped_claims", "seen", "unsettled")
COUNT_SCHEMA = "cell long, " + ", ".join(f"{name} double" for name in SUMS)
TALLY_SCHEMA = "split long, leaf long, band long, " + ", ".join(f"{name} double" for name in TOTALS)
_BANDS_PER_LOG = 20  # the resolution of the Q-Q data
_CELLS_IN_CACHE = 2**16
_BLOCKS_HELD = 32
_ROWS_AT_ONCE = 2**15  # stays in the processor's cache


class Frontier:
    """Sends binned rows down a tree to some of its leaves, the open nodes."""

    def __init__(self, root: Node, open_nodes: Sequence[Node], bins: Sequence[Bins]) -> None:
        nodes = {node: number for number, node in enumerate(root.walk())}
        self._levels = {
            i: pd.Index(b.levels) for i, b in enumerate(bins) if isinstance(b, LevelBins)
        }
        self._widths = [len(b) for b in bins]
        self.offsets = np.cumsum([0, *self._widths])
        self.shape = (len(open_nodes), int(self.offsets[-1]), len(SUMS))
        self.depth = _depth(root)
        self._pairs = list(_paired(self._widths, _CELLS_IN_CACHE // (len(open_nodes) + 1)))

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
        self._slot = np.full(len(nodes), len(open_nodes))  # one spare slot takes closed leaves
        self._slot[[nodes[node] for node in open_nodes]] = np.arange(len(open_nodes))

    def experience(self, blocks: Iterable[Block]) -> Floats:
        """The sums by open node, feature and bin, in an array of `shape`."""
        slots, cells, _ = self.shape
        sums = np.zeros(((slots + 1) * cells, len(SUMS)))
        for block in blocks:
            self._add(block, sums)
        return sums[: slots * cells].reshape(self.shape)

    def count(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """The filled cells of `experience`."""
        packed = (blob.as_buffer() for batch in batches for blob in batch.column("block"))
        sums = self.experience(map(pickle.loads, packed)).reshape(-1, len(SUMS))
        filled = np.flatnonzero(sums.any(axis=1))
        yield pa.record_batch([filled, *sums[filled].T], names=["cell", *SUMS])

    def tally(self, batches: Iterable[pa.RecordBatch], cap: float) -> Iterator[pa.RecordBatch]:
        """TOTALS by split, open node and narrow band of log amounts."""
        key, total = ["split", "leaf", "band"], []
        for batch in batches:
            for split, *packed in zip(
                *map(batch.column, ("split", "block", "ledger")), strict=True
            ):
                block, ledger = (pickle.loads(part.as_buffer()) for part in packed)
                total.append(self._cells(block, ledger, cap).assign(split=split.as_py()))
            if len(total) > _BLOCKS_HELD:
                total = [pd.concat(total).groupby(key, as_index=False).sum()]
        if total:
            cells = pd.concat(total).groupby(key, as_index=False).sum()
            yield pa.RecordBatch.from_pandas(cells[[*key, *TOTALS]], preserve_index=False)

    def _cells(self, block: Block, ledger: Ledger, cap: float) -> pd.DataFrame:
        leaf, leaves = self._slots(self._shared_bins(block)), self.shape[0]
        by_row = {"exposure": block.exposure, "records": ledger.records, "premium": ledger.premium}
        cover = {k: 0.0 if v is None else np.bincount(leaf, v, leaves) for k, v in by_row.items()}
        claims = pd.DataFrame(dict(zip(SUMS[1:], block.claim_sums, strict=True)))
        amount = np.nan_to_num(ledger.amount, nan=min(cap, 1.0))
        seen, unsettled, beyond = claims["open"] + claims["settled"], claims["open"], 0.0
        if ledger.as_reported is not None:
            seen, unsettled, beyond = ledger.as_reported
        claims = claims.assign(
            seen=seen,
            unsettled=unsettled,
            leaf=leaf[block.claim_rows],
            band=np.floor(np.log(np.minimum(amount, cap)) * _BANDS_PER_LOG).astype(int),
            excess=claims["settled"] * (np.maximum(amount - cap, 0) + beyond),
            capped_claims=seen * (amount + beyond > cap),
        )
        cells = [pd.DataFrame(cover).assign(leaf=range(leaves), band=0)]
        cells.append(claims.groupby(["leaf", "band"], as_index=False).sum())
        columns = dict.fromkeys(TOTALS, float) | {"leaf": int, "band": int}
        return pd.concat(
            [c.reindex(columns=[*columns], fill_value=0).astype(columns) for c in cells]
        )

    def _add(self, block: Block, sums: Floats) -> None:
        bins = self._shared_bins(block)
        slot = self._slots(bins)
        exposure = sums.reshape(-1, *self.shape[1:])[:, :, 0]
        cell = np.empty_like(slot)
        for pair in self._pairs:
            shape = (len(exposure), *(self._widths[feature] for feature in pair))
            within = (
                bins[pair[0]]
                if len(pair) == 1
                else bins[pair[0]].astype(np.uint16) * shape[2] + bins[pair[1]]
            )
            np.add(np.multiply(slot, math.prod(shape[1:]), out=cell), within, out=cell)
            by_cell = np.bincount(cell, block.exposure, math.prod(shape)).reshape(*shape[:2], -1)
            for feature, other_axis in zip(pair, (2, 1), strict=False):
                exposure[:, self.offsets[feature] : self.offsets[feature + 1]] += by_cell.sum(
                    axis=other_axis
                )

        # A claim adds its six sums to one cell of each feature: that is a sparse product.
        cell = bins.take(block.claim_rows, axis=1).T + self.offsets[:-1]
        cell += slot.take(block.claim_rows)[:, None] * self.shape[1]
        layout = (np.ones(cell.size), cell.ravel(), np.arange(len(cell) + 1) * len(bins))
        sums[:, 1:] += sparse.csc_array(layout, shape=(len(sums), len(cell))) @ block.claim_sums.T

    def _shared_bins(self, block: Block) -> Ints:
        """A level that the training data lacks goes in a bin of its own, just before missing."""
        bins = block.bins.astype(np.min_scalar_type(max(self._widths)))
        for feature, levels in self._levels.items():
            shared = levels.get_indexer(block.levels[feature])
            shared = np.append(np.where(shared < 0, len(levels), shared), len(levels) + 1)
            bins[feature] = shared.astype(bins.dtype).take(block.bins[feature])
        return bins

    def _slots(self, bins: Ints) -> Ints:
        count = bins.shape[1]
        feature_start, slot = self._feature * count, np.empty(count, np.intp)
        for first in range(0, count, _ROWS_AT_ONCE):
            rows = np.arange(first, min(first + _ROWS_AT_ONCE, count))
            node = np.zeros(len(rows), np.intp)
            for _ in range(self.depth):
                own_bin = bins.take(feature_start.take(node) + rows)
                node = self._steps.take(self._first_step.take(node) + own_bin)
            slot[first : first + len(rows)] = self._slot.take(node)
        return slot


def _paired(widths: Sequence[int], most_cells: int) -> Iterator[list[int]]:
    """Two narrow features are counted together, in one pass over the rows."""
    order = sorted(range(len(widths)), key=widths.__getitem__)
    while order:
        size = 2 if math.prod(widths[feature] for feature in order[:2]) <= most_cells else 1
        yield order[:size]
        order = order[size:]


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.children)) if node.children else 0
