"""The executors' part of a refresh: find the policies that changed, and copy files without them."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from xxhash import xxh64_intdigest

from lossml_udfs import digests, parquet

POLICIES = [(1, 10), (1, 11), (2, 2**63 - 1), (2, 5), (-3, 30), (33, 40), (5, 50)]
CLAIMS = [(1, 7, 100), (33, 8, None), (5, 9, None)]  # policy, digest and the claim's id


def compared(policies, claims, last=None):
    pieces = [] if last is None else [last[["bucket", "payload"]].assign(kind=digests.LAST_RUN)]
    for rows, kind in ((policies, digests.POLICY_ROWS), (claims, digests.CLAIM_ROWS)):
        names = ["policy", "digest", "id"][: len(rows[0])]
        batches = [pa.record_batch([pa.array([v], pa.int64()) for v in r], names) for r in rows]
        pieces += [batch.to_pandas() for batch in digests.pack(batches, kind)]
    return pd.concat(digests.compare(own) for _, own in pd.concat(pieces).groupby("bucket"))


@pytest.mark.parametrize("packed_rows", [4, 1000])
def test_only_policies_that_changed_came_left_or_share_a_claim_are_stale(monkeypatch, packed_rows):
    monkeypatch.setattr(digests, "_PACKED_ROWS", packed_rows)
    first = compared(POLICIES, CLAIMS)
    assert first[["policies", "policy_rows", "claim_rows"]].sum().tolist() == [5, 7, 3]
    assert first["bucket"].tolist() == [*range(32)]
    assert first.query("policies > 0")["bucket"].tolist() == [1, 2, 5, -3 % 32]

    def stale(policies, claims):
        return set(np.concatenate(compared(policies, claims, first)["stale"].tolist()))

    assert stale(POLICIES[::-1], CLAIMS[::-1]) == set()
    assert stale([*POLICIES[:4], (33, 39), (5, 50), (6, 1)], CLAIMS) == {-3, 33, 6}
    assert stale(POLICIES, [*CLAIMS, (2, 1, 100)]) == {1, 2}


def test_a_copy_lacks_only_the_rows_of_stale_keys(tmp_path):
    rows = {
        "policy": [*"aaabbc"] * 50,
        "cover": [*"xxyyyx"] * 50,
        "area": ["north", None, "south"] * 100,
        "note": [f"note {number}" for number in range(300)],
        "days": range(300),
    }
    table, key = pa.table(rows, metadata={"calendar": "proleptic"}), ["policy", "cover"]
    old, new = tmp_path / "old.parquet", tmp_path / "new.parquet"
    pq.write_table(table, old)

    def hashes(*keys):
        each = [xxh64_intdigest(b.encode(), xxh64_intdigest(a.encode(), 42)) for a, b in keys]
        return np.array(each, np.uint64).view(np.int64)

    assert not parquet.copy_without(old, key, hashes("bx"), new)
    assert parquet.copy_without(old, key, hashes("ax", "ay", "by", "cx"), new)
    assert not new.exists()
    assert parquet.copy_without(old, key, hashes("ay", "cx"), new)
    kept = [row for row in table.to_pylist() if row["days"] % 3 != 2]
    assert pq.read_table(new).to_pylist() == kept
    assert pq.read_metadata(new).metadata[b"calendar"] == b"proleptic"


def test_expired_rows_go_whatever_their_key(tmp_path):
    old, new = tmp_path / "old.parquet", tmp_path / "new.parquet"
    days = [date(2024, 8, day) for day in (13, 14, 15)]
    pd.DataFrame({"id": [*"abc"], "end": days}).to_parquet(old)
    none = np.array([], np.int64)
    assert not parquet.copy_without(old, ["id"], none, new, parquet.Expired("end", date.max))
    assert parquet.copy_without(old, ["id"], none, new, parquet.Expired("end", days[1]))
    assert pd.read_parquet(new)["id"].tolist() == ["a"]
