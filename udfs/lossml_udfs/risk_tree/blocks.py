"""Records packed into binned blocks, so that a pass over them is a few array operations.

Blocks are pickled only to sit in Spark's cache during one fit.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.risk_tree.bins import NumberBins
from lossml_udfs.risk_tree.experience import Centre, claim_sums

BLOCK_SCHEMA = (
    "split int, block binary, ledger binary, levels array<array<string>>, missing array<boolean>"
)
_BLOCK_ROWS = 2**18


@dataclass(frozen=True)
class Block:
    """What growing needs. Each run of records with the same bins is one row."""

    bins: Ints  # feature by row; a level's bin is its place in this block's own `levels`
    levels: list[list[str]]
    exposure: Floats
    claim_rows: Ints
    claim_sums: Floats


@dataclass(frozen=True)
class Ledger:
    """What only the final tally needs."""

    records: Ints  # by row
    premium: Floats | None  # by row
    amount: Floats  # by claim row, before the cap
    as_reported: Floats | None  # claims seen, those open, and each one's amount beyond a cap


@dataclass(frozen=True)
class Packer:
    """Arrow is slow by the column, so a batch brings its numbers in two lists.

    `numbers` holds the numeric features, then exposure, split and any premium. `claims` is null, or
    holds open, settled, amount and records, and then any of the ledger's `as_reported`. The
    features of levels follow, a column each.
    """

    edges: Sequence[Floats | None]  # None for a feature of levels
    centre: Centre
    cap: float

    def pack(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        bins = [NumberBins(bounds) for bounds in self.edges if bounds is not None]
        held, rows = [], 0
        for batch in batches:
            if batch.num_rows:
                held.append(self._read(batch, bins))
                rows += batch.num_rows
            if rows >= _BLOCK_ROWS:
                yield from self._blocks(held)
                held, rows = [], 0
        if held:
            yield from self._blocks(held)

    def _read(
        self, batch: pa.RecordBatch, bins: Sequence[NumberBins]
    ) -> tuple[Ints, Floats, pa.RecordBatch]:
        """Bin the numbers while they are small enough to stay in the processor's cache."""
        flat = batch.column("numbers").flatten().to_numpy(zero_copy_only=False)
        numbers = np.ascontiguousarray(flat.reshape(batch.num_rows, -1).T)
        widest = max(map(len, bins), default=1)
        codes = np.zeros((len(bins), batch.num_rows), np.min_scalar_type(widest - 1))
        for code, values, own in zip(codes, numbers, bins, strict=False):
            code[:] = own.codes(values)
        return codes, numbers[len(bins) :].copy(), batch.drop_columns(["numbers"])

    def _blocks(self, held: list[tuple[Ints, Floats, pa.RecordBatch]]) -> Iterator[pa.RecordBatch]:
        binned, (exposure, split, *premium) = (np.hstack([h[i] for h in held]) for i in (0, 1))
        rest = pa.Table.from_batches([h[2] for h in held]).combine_chunks()
        numeric, texts = iter(binned), iter(rest.columns[1:])
        coded = [_levels(next(texts)) if e is None else (next(numeric), []) for e in self.edges]
        levels = [names for _, names in coded]
        blanks = [
            len(n) if e is None else len(e) + 1 for n, e in zip(levels, self.edges, strict=True)
        ]
        bins = np.array([codes for codes, _ in coded], np.min_scalar_type(max(blanks)))
        listed = rest.column("claims").chunk(0)
        claim_at = np.flatnonzero(listed.is_valid().to_numpy(zero_copy_only=False))
        flat = listed.flatten().to_numpy(zero_copy_only=False)
        parts = flat.reshape(len(claim_at), -1).T if len(claim_at) else np.zeros((4, 0))
        opened, settled, amount, is_record = parts[:4]
        sums = claim_sums(opened, settled, np.minimum(amount, self.cap), self.centre)

        # A policy's records follow one another and mostly share their bins, so keep one of a run.
        changes = (bins[:, 1:] != bins[:, :-1]).any(axis=0) | (split[1:] != split[:-1])
        firsts = np.flatnonzero(np.append(True, changes))
        claim_run = np.searchsorted(firsts, claim_at, "right") - 1
        records = np.diff(firsts, append=len(split))
        np.subtract.at(records, claim_run[is_record == 0], 1)
        exposure, *premium = (np.add.reduceat(values, firsts) for values in (exposure, *premium))
        run_split = split.take(firsts)
        for number in range(3):
            own = np.flatnonzero(run_split == number)
            if not own.size:
                continue
            claims, own_bins = split.take(claim_at) == number, bins.take(firsts.take(own), axis=1)
            claim_rows = np.searchsorted(own, claim_run[claims])
            block = Block(own_bins, levels, exposure.take(own), claim_rows, sums[:, claims])
            counts = records.take(own).astype(np.min_scalar_type(records.max()))
            earned = premium[0].take(own) if premium else None
            ledger = Ledger(
                counts, earned, amount[claims], parts[4:, claims] if parts[4:].size else None
            )
            met = [_met(codes, names) for codes, names in zip(own_bins, levels, strict=True)]
            row = {
                "split": pa.array([number], pa.int32()),
                "block": _blob(block),
                "ledger": _blob(ledger),
                "levels": pa.array([met], pa.list_(pa.list_(pa.string()))),
                "missing": [(own_bins.max(axis=1) == blanks).tolist()],
            }
            yield pa.record_batch(row)


def _blob(value: Block | Ledger) -> pa.Array:
    """A binary array of one pickle, without copying it again."""
    pickled = pickle.dumps(value, protocol=5)
    ends = pa.py_buffer(np.array([0, len(pickled)], np.int32))
    return pa.Array.from_buffers(pa.binary(), 1, [None, ends, pa.py_buffer(pickled)])


def _levels(column: pa.ChunkedArray) -> tuple[Ints, list[str]]:
    coded = pc.dictionary_encode(column.chunk(0))
    levels = coded.dictionary.to_pylist()
    return coded.indices.fill_null(len(levels)).to_numpy(), levels


def _met(codes: Ints, levels: list[str]) -> list[str]:
    return [levels[i] for i in np.flatnonzero(np.bincount(codes)[: len(levels)])] if levels else []
