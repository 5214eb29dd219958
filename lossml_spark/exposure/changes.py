"""Which policies have changed since the last run.

A policy's records follow from its own rows and claims. Each run stores a digest of them as they
stood on `as_of`, so a correction, a deletion, a late claim and another day of cover all show as a
new digest. The settings are part of every digest.
"""

from collections.abc import Iterator
from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.session import environment
from lossml_spark.exposure.cover import first_day_after
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.exposure.steps import Book
from lossml_spark.sources.screening import usable
from lossml_spark.sources.table import key_names, union
from lossml_udfs import digests


def policy_hash(settings: ExposureSettings) -> Column:
    """Two policies that share one are merely rebuilt together."""
    return F.xxhash64(*key_names(len(settings.columns.policy_id))).alias("policy")


def compared(settings: ExposureSettings, book: Book, last: DataFrame | None) -> DataFrame:
    """For each bucket: its packed digests, its rows, and the policies that are `stale`."""
    packed = [
        rows.mapInArrow(partial(digests.pack, kind=kind), digests.PACKED)
        for kind, rows in enumerate(_row_digests(settings, book))
    ]
    if last is not None:
        packed.append(last.select("bucket", F.lit(digests.LAST_RUN).alias("kind"), "payload"))
    return union(packed).groupBy("bucket").applyInPandas(digests.compare, digests.COMPARED)


def _row_digests(settings: ExposureSettings, book: Book) -> Iterator[DataFrame]:
    table, rows = book.policies
    basis = [
        environment(rows.sparkSession),
        settings.model_dump_json(
            include=set(ExposureSettings.model_fields) - {"as_of", "max_reject_share"}
        ),
        table.require("columns.policy_id", *settings.columns.policy_id),
        [(name, table.dtype(name)) for name in book.features],
    ]
    seed = F.xxhash64(F.lit(repr(basis)))
    horizon, start, end = first_day_after(settings.as_of), F.col("start"), F.col("end")
    # Spark's hash skips a null, so (1, null) would pass for (null, 1), in a row as in an array.
    features = [F.col("features")[f"f{i}"] for i in range(len(book.features))]
    features = [
        F.to_json(F.array(value)) if "<" in table.dtype(name) else value
        for name, value in zip(book.features, features, strict=True)
    ]
    values = [
        [start, end, F.least(end, horizon), start >= horizon, *features],
        [*map(F.col, ["day", "claim_id", "claim_status", "claim_amount"]), F.col("day") >= horizon],
    ]
    for source, part in enumerate(book.parts):
        marked = [column for value in values[source] for column in (value, value.isNull())]
        digest = F.xxhash64(seed, F.lit(source), usable(), *marked).alias("digest")
        own_id = F.when(F.col("claim_id").isNotNull(), F.xxhash64("claim_id")).alias("id")
        yield part.frame.select(policy_hash(settings), digest, *[own_id] * source)
