"""Small DataFrame tools that work alike on classic Spark and Spark Connect."""

import uuid
from collections.abc import Iterable
from contextlib import ExitStack, suppress

import pandas as pd
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lossml_spark.core.errors import SetupError
from lossml_udfs.arrays import Ints

MOST_MESSAGE_BYTES = 127 * 2**20  # Spark Connect's 128 MB, less room for the rest of the message
_SPARK_TYPES = {
    "b": T.BooleanType(),
    "i": T.LongType(),
    "u": T.LongType(),
    "f": T.DoubleType(),
    "M": T.TimestampType(),
}


def quote(name: str) -> str:
    """A column name as Spark SQL, whatever is in it."""
    return "`" + name.replace("`", "``") + "`"


def sql_text(text: str) -> str:
    """Text as a Spark SQL string. Spark would substitute ${variables}, even inside one."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\u0024{") + "'"


def col(name: str) -> Column:
    """The column of exactly this name: a dot in it is not a field access."""
    return F.col(quote(name))


def struct_of(columns: Iterable[Column]) -> Column:
    """`F.struct`, of which Spark 3.5 refuses an empty one."""
    return F.struct(*(list(columns) or [F.lit(False).alias("none")]))


def cached(frame: DataFrame, until: ExitStack) -> DataFrame:
    """Cache the frame until the stack closes, where the runtime allows caching."""
    # Spark matches caches by plan, so without a tag a rewritten file would read as its old self.
    tagged = frame.withColumn("_cache_tag", F.lit(uuid.uuid4().int % 2**63))
    with suppress(PySparkException):
        until.callback(tagged.persist().unpersist)
    return tagged.drop("_cache_tag")


def small_schema(table: pd.DataFrame) -> T.StructType:
    return T.StructType(
        [
            T.StructField(name, _SPARK_TYPES.get(dtype.kind, T.StringType()))
            for name, dtype in table.dtypes.items()
        ]
    )


def to_spark(spark: SparkSession, table: pd.DataFrame) -> DataFrame:
    """A small table of results as a Spark DataFrame, with NaN as null."""
    schema = small_schema(table)
    if table.empty:
        return spark.createDataFrame([], schema)
    if is_connect(spark):
        _check_fits_a_message(table)
    return spark.createDataFrame(table.astype(object).where(table.notna(), None), schema)


def _check_fits_a_message(table: pd.DataFrame) -> None:
    for name, column in table.select_dtypes(object).items():
        size = max((len(value) for value in column if isinstance(value, str)), default=0)
        if size > MOST_MESSAGE_BYTES:
            raise SetupError(
                f"The {name} has {size / 2**20:.0f} MB, which is too much for one message of "
                "Spark Connect: make it smaller, or use a classic session."
            )


def numbers(spark: SparkSession, name: str, values: Ints) -> DataFrame:
    """Up to some millions of whole numbers as a frame to broadcast, sent as arrays, not rows."""
    parts = [(values[at : at + 2**16].tolist(),) for at in range(0, len(values), 2**16)]
    packed = spark.createDataFrame(pd.DataFrame(parts, columns=["part"]), "part array<long>")
    return F.broadcast(packed.select(F.explode("part").alias(name)))


def lookup(values: Iterable[float], index: Column) -> Column:
    """The value at a zero-based index, exactly and with no join."""
    return F.expr(f"array({', '.join(f'{float(value)!r}D' for value in values)})")[index]


def is_connect(frame: object) -> bool:
    """Whether the frame or session is Spark Connect's, which has no JVM for MLlib to reach into."""
    return "connect" in type(frame).__module__


def with_columns(frame: DataFrame, columns: dict[str, Column]) -> DataFrame:
    """`withColumns`, which Spark Connect refuses when there are none."""
    return frame.withColumns(columns) if columns else frame
