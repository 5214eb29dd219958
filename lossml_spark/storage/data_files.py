"""The Parquet files of a Delta table in a local folder. Readers see only committed ones."""

import shutil
import uuid
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import compress, islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from lossml_spark.core.errors import SetupError
from lossml_spark.core.fan_out import fan_out
from lossml_spark.storage.paths import driver_uri
from lossml_udfs.arrays import Ints
from lossml_udfs.parquet import Expired, copy_without

_ARROW_TYPES = {
    "boolean": pa.bool_(),
    "bigint": pa.int64(),
    "double": pa.float64(),
    "string": pa.string(),
    "timestamp": pa.timestamp("us", "UTC"),
}


def write(frame: DataFrame, table: Path) -> list[Path]:
    """Have executors write the rows."""
    staging = table / f"_staging-{uuid.uuid4().hex}"
    try:
        frame.write.parquet(driver_uri(staging))
        if not (staging / "_SUCCESS").exists() and not any(staging.glob("*.parquet")):
            raise SetupError(
                f"The driver cannot see the files written to {table}: use delta-spark."
            )
        return [file.rename(table / file.name) for file in sorted(staging.glob("*.parquet"))]
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def write_small(rows: pd.DataFrame, schema: T.StructType, table: Path) -> Path:
    """Results that are already in the driver need no Spark job."""
    arrow = _small_schema(schema)
    columns = [
        pa.array(column.astype("string") if kind == pa.string() else column, kind, from_pandas=True)
        for (_, column), kind in zip(rows.items(), arrow.types, strict=True)
    ]
    table.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns, schema.names), file := _new_file(table))
    return file


def read_small(files: Sequence[Path], schema: T.StructType) -> pd.DataFrame:
    arrow = _small_schema(schema)
    parts = [pq.ParquetFile(file, coerce_int96_timestamp_unit="us").read() for file in files]
    rows = pa.concat_tables([arrow.empty_table(), *(part.cast(arrow) for part in parts)])
    return rows.replace_schema_metadata().to_pandas()


def first_rows(files: Sequence[Path], names: Sequence[str], most: int) -> pd.DataFrame:
    """Times are in UTC and have no zone, as a local session gives them."""
    parts: list[pa.Table] = []
    for file in files:
        if (wanted := most - sum(map(len, parts))) <= 0:
            break
        batches = pq.ParquetFile(file, coerce_int96_timestamp_unit="us").iter_batches(wanted)
        parts += [_without_zones(pa.table(batch)) for batch in islice(batches, 1)]
    if not parts:
        return pd.DataFrame(columns=names)
    rows = pa.concat_tables(parts, promote_options="permissive")
    return rows.replace_schema_metadata().to_pandas().reindex(columns=names)


def _without_zones(rows: pa.Table) -> pa.Table:
    fields = [
        field.with_type(pa.timestamp("us")) if pa.types.is_timestamp(field.type) else field
        for field in rows.schema
    ]
    return rows.cast(pa.schema(fields))


def counts(files: Sequence[Path], columns: Sequence[str]) -> pd.DataFrame:
    """A batch at a time, so that a table of any size fits."""
    found: Counter[tuple] = Counter()
    for file in files:
        for batch in pq.ParquetFile(file).iter_batches(columns=columns):
            groups = pa.table(batch).group_by(columns).aggregate([([], "count_all")])
            for group in groups.to_pylist():
                found[tuple(group[name] for name in columns)] += group["count_all"]
    return pd.DataFrame([(*key, rows) for key, rows in found.items()], columns=[*columns, "rows"])


def without_keys(
    spark: SparkSession,
    files: Sequence[Path],
    key: Sequence[str],
    stale: Ints,
    expired: Expired | None,
) -> tuple[list[Path], list[Path]]:
    """Have executors copy the files that hold rows to go: the old files, and the new.

    Arrow copies columns several times faster than Spark, which takes them apart into rows.
    """
    pairs = [(file, _new_file(file.parent)) for file in files]
    changed = fan_out(
        spark, pairs, lambda pair: copy_without(pair[0], key, stale, pair[1], expired)
    )
    replaced = list(compress(pairs, changed))
    return [old for old, _ in replaced], [new for _, new in replaced if new.exists()]


def delete_others(table: Path, needed: Collection[Path]) -> None:
    """Also what killed runs left behind."""
    for file in set(table.glob("*.parquet")) - set(needed):
        file.unlink()
    for staging in table.glob("_staging-*"):
        shutil.rmtree(staging)


def _small_schema(schema: T.StructType) -> pa.Schema:
    return pa.schema((field.name, _ARROW_TYPES[field.dataType.simpleString()]) for field in schema)


def _new_file(table: Path) -> Path:
    return table / f"part-{uuid.uuid4().hex}.snappy.parquet"
