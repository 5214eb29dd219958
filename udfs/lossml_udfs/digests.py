"""Compare each policy's digest with the last run's, a bucket of policies at a time.

Rows travel between executors as a few packed arrays: shuffled one by one, they cost several times
as much as everything else here.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from lossml_udfs.arrays import Ints

BUCKET_BITS = 5
# What a payload's pairs are: (policy, digest) for the first three, and then (claim id, policy).
POLICY_ROWS, CLAIM_ROWS, LAST_RUN, CLAIM_IDS = range(4)
PACKED = "bucket long, kind long, payload binary"
COMPARED = (
    "bucket long, payload binary, policies long, policy_rows long, claim_rows long, "
    "stale array<long>"
)
_PACKED_ROWS = 2**20


def pack(batches: Iterable[pa.RecordBatch], kind: int) -> Iterator[pa.RecordBatch]:
    """Batches have a policy's hash and a digest and, for claims, the hash of any id."""
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= _PACKED_ROWS:
            yield from _packed(pa.Table.from_batches(waiting), kind)
            waiting = []
    if waiting:
        yield from _packed(pa.Table.from_batches(waiting), kind)


def compare(pieces: pd.DataFrame) -> pd.DataFrame:
    """One bucket's digests, to store, and its policies that must be rebuilt."""
    policies, claims, last, ids = (
        np.frombuffer(b"".join(pieces["payload"][pieces["kind"] == kind]), "<i8").reshape(-1, 2)
        for kind in range(4)
    )
    now = _sums(np.concatenate([policies, claims]))
    change = _sums(np.concatenate([now, last * [1, -1]]))
    # The one tie between policies: a new claim can get another policy's claim rejected.
    ids = pd.DataFrame(ids).drop_duplicates().to_numpy()
    is_repeated = pd.Index(ids[:, 0]).duplicated(keep=False)
    found = {
        "bucket": pieces["bucket"].iloc[0],
        "payload": now.astype("<i8").tobytes(),
        "policies": len(now),
        "policy_rows": len(policies),
        "claim_rows": len(claims),
        "stale": np.concatenate([change[change[:, 1] != 0, 0], ids[is_repeated, 1]]),
    }
    return pd.DataFrame([found])


def _packed(rows: pa.Table, kind: int) -> Iterator[pa.RecordBatch]:
    yield _in_buckets(rows.select(["policy", "digest"]), kind)
    if kind == CLAIM_ROWS:
        yield _in_buckets(rows.select(["id", "policy"]).drop_null(), CLAIM_IDS)


def _in_buckets(rows: pa.Table, kind: int) -> pa.RecordBatch:
    pairs = np.column_stack([column.to_numpy() for column in rows.columns]).astype("<i8")
    bucket = (pairs[:, 0] & (2**BUCKET_BITS - 1)).astype(np.uint8)
    sizes = np.bincount(bucket, minlength=2**BUCKET_BITS)
    parts = np.split(pairs[np.argsort(bucket, kind="stable")], np.cumsum(sizes)[:-1])
    payloads = pa.array([part.tobytes() for part in parts], pa.binary())
    columns = [pa.array(range(len(parts))), pa.array([kind] * len(parts)), payloads]
    return pa.RecordBatch.from_arrays(columns, ["bucket", "kind", "payload"])


def _sums(pairs: Ints) -> Ints:
    """A digest for each policy. Sums wrap around, and ignore the order of rows."""
    places, policies = pd.factorize(pairs[:, 0])
    sums = np.zeros(len(policies), np.int64)
    np.add.at(sums, places, pairs[:, 1])
    return np.column_stack([policies, sums])
