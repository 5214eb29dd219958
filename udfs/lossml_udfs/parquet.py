"""Copy a Parquet file without the rows of some keys, a batch at a time."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from xxhash import xxh64_intdigest

from lossml_udfs.arrays import Ints

_BATCH, _GLANCE = 2**19, 2**14
_SPARKS_SEED = 42


class Expired(NamedTuple):
    """The rows that have this day, or a later one, in a column of dates with no nulls."""

    column: str
    since: date


def key_hashes(keys: pa.RecordBatch) -> Ints:
    """Spark's xxhash64 of text columns with no nulls. A run of one key is hashed once.

    >>> key_hashes(pa.record_batch({"a": ["Spark", "Spark"]})).tolist()
    [-4294468057691064905, -4294468057691064905]
    """
    is_new = np.zeros(len(keys), bool)
    is_new[:1] = True
    for column in keys.columns:
        is_new[1:] |= pc.not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False)
    hashes = [_SPARKS_SEED] * int(is_new.sum())
    for column in keys.filter(is_new).columns:
        texts = column.cast(pa.binary()).to_numpy(zero_copy_only=False)
        hashes = list(map(xxh64_intdigest, texts, hashes))
    return np.array(hashes, np.uint64).view(np.int64)[np.cumsum(is_new) - 1]


def copy_without(
    old: Path, key: Sequence[str], stale: Ints, new: Path, expired: Expired | None = None
) -> bool:
    """Whether `old` has a row that is expired, or whose key's hash is stale.

    If so, `new` gets any that are left. `stale` has no repeats.
    """
    file, known = pq.ParquetFile(old), pd.Index(stale)

    def is_kept(batch: pa.RecordBatch) -> np.ndarray:
        kept = known.get_indexer(key_hashes(batch.select(key))) < 0
        if expired:
            is_earlier = pc.less(batch.column(expired.column), expired.since)
            kept &= is_earlier.to_numpy(zero_copy_only=False)
        return kept

    telling = [*key, expired.column] if expired else key
    metadata, keys = file.metadata, file.iter_batches(_GLANCE, columns=telling, use_threads=False)
    if all(is_kept(batch).all() for batch in keys):
        return False
    # Text of few values is copied as indexes into its dictionary, and other text as it is.
    columns = [metadata.row_group(0).column(i) for i in range(metadata.num_columns)]
    text = [column for column in columns if column.physical_type == "BYTE_ARRAY"]
    varied = {c.path_in_schema for c in text if c.total_uncompressed_size > 2 * c.num_values}
    varied |= {*key, *(c.path_in_schema for c in columns if not c.has_dictionary_page)}
    file = pq.ParquetFile(
        old,
        read_dictionary={column.path_in_schema for column in text} - varied,
        coerce_int96_timestamp_unit="us",
    )
    with pq.ParquetWriter(
        new,
        file.schema_arrow,
        use_dictionary=[c.path_in_schema for c in columns if c.path_in_schema not in varied],
        store_schema=False,
        write_statistics=False,
        write_batch_size=_GLANCE,
    ) as writer:
        # Spark looks here to learn which calendar the dates are in.
        writer.add_key_value_metadata(file.metadata.metadata or {})
        for batch in file.iter_batches(_BATCH, use_threads=False):
            writer.write_batch(batch.filter(is_kept(batch)))
    if pq.read_metadata(new).num_rows == 0:
        new.unlink()
    return True
