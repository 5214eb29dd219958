"""Which policies have changed since the last run.

A policy's records follow from its own rows and claims. Each run stores a digest of them as they
stood on `as_of`, so a correction, a deletion and a late claim all show as a new digest. So does any
of its dates that `as_of` has reached or passed. The settings are part of every digest.
"""

from collections.abc import Iterator, Sequence
from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.frames import col
from lossml_spark.core.session import environment
from lossml_spark.exposure.earning import a_year_on
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.exposure.steps import Book
from lossml_spark.sources.accounts import REASON, usable
from lossml_spark.sources.screening import ROW
from lossml_spark.sources.table import union
from lossml_udfs import digests

_NOT_VALUES = (REASON, ROW, "features", "others")
_POLICY_DAYS = ("start", "end", "cancelled")
_CLAIM_DAYS = ("day", "report_date", "close_date", "moved")


def policy_hash(key: Sequence[str]) -> Column:
    """Two policies that share one are merely rebuilt together."""
    return F.xxhash64(*map(col, key)).alias("policy_hash")


def compared(book: Book, last: DataFrame | None) -> DataFrame:
    """For each bucket: its packed digests, its rows, and the policies that are `stale`."""
    packed = [
        rows.mapInArrow(partial(digests.pack, kind=kind), digests.PACKED)
        for kind, rows in enumerate(_row_digests(book))
    ]
    if last is not None:
        packed.append(last.select("bucket", F.lit(digests.LAST_RUN).alias("kind"), "payload"))
    return union(packed).groupBy("bucket").applyInPandas(digests.compare, digests.COMPARED)


def _side(day: Column, horizon: int) -> Column:
    """Before or after the horizon, or the exact gap where the day's eve or morrow may touch it."""
    return F.greatest(F.least(day - horizon, F.lit(2)), F.lit(-2))


def _row_digests(book: Book) -> Iterator[DataFrame]:
    settings, table, horizon = book.settings, book.tables[0], book.settings.horizon
    shaping = set(ExposureSettings.model_fields) - {"as_of", "max_reject_share"}
    basis = [
        environment(book.policies.sparkSession),
        settings.model_dump_json(include=shaping),
        table.require("columns.policy_id", *settings.columns.policy_id),
        [(name, table.dtype(name)) for name in book.features],
        [(name, book.tables[1].dtype(name)) for name in book.layout.others] if book.layout else [],
        book.layout,
    ]
    seed = F.xxhash64(F.lit(repr(basis)))

    def digest(rows: DataFrame, source: int, more: list[Column]) -> Column:
        values = [F.col(name) for name in rows.columns if name not in (*book.key, *_NOT_VALUES)]
        # Spark's hash skips a null, so (1, null) would pass for (null, 1), in a row as in an array.
        marked = [column for value in (*values, *more) for column in (value, value.isNull())]
        return F.xxhash64(seed, F.lit(source), usable(), *marked).alias("digest")

    features = [F.col("features")[f"f{i}"] for i in range(len(book.features))]
    features = [
        F.to_json(F.array(value)) if "<" in table.dtype(name) else value
        for name, value in zip(book.features, features, strict=True)
    ]
    days = [F.col(day) for day in _POLICY_DAYS if day in book.policies.columns]
    if settings.columns.written_premium:
        # An open-ended premium lasts a year, and a cancellation may start at its row's end.
        days += [a_year_on(F.least(day, F.lit(horizon))) for day in ("start", "end")]
    so_far = [_side(day, horizon) for day in days]
    policy = policy_hash(book.key).alias("policy")
    yield book.policies.select(policy, digest(book.policies, 0, [*so_far, *features]))
    if book.lines is not None and book.layout:
        others = [F.col("others")[f"c{i}"] for i in range(len(book.layout.others))]
        later = [_side(F.col(day), horizon) for day in _CLAIM_DAYS]
        # Whether a row copies another can turn on a column that is not otherwise read.
        whole_row = [F.col(ROW)] if book.layout.transaction_date or settings.ignore else []
        own_id = F.when(F.col("claim_id").isNotNull(), F.xxhash64("claim_id")).alias("id")
        yield book.lines.select(
            policy, digest(book.lines, 1, [*others, *later, *whole_row]), own_id
        )
