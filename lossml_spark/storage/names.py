"""Column names that Delta refuses are stored plainly, with the user's spelling in metadata."""

import re
from collections.abc import Sequence
from typing import Literal

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lossml_spark.core.frames import col, numbers
from lossml_udfs.arrays import Ints
from lossml_udfs.parquet import Expired

Mode = Literal["append", "overwrite"]
STALE = "_stale"  # the one column of a merge's stale keys

_ORIGINAL = "lossml.name"
# Types that would need a newer Delta protocol, or that Parquet cannot hold.
_STORED_AS = {"timestamp_ntz": T.TimestampType(), "void": T.StringType()}


def is_path(place: str) -> bool:
    return "/" in place or "\\" in place


def stored_schema(schema: T.StructType) -> T.StructType:
    taken = {name.lower() for name in schema.names}
    fields = []
    for field in schema:
        name, metadata = re.sub(r"[ ,;{}()\n\t=]", "_", field.name), dict(field.metadata)
        if name != field.name:
            while name.lower() in taken:
                name += "_"
            taken.add(name.lower())
            metadata[_ORIGINAL] = field.name
        dtype = _STORED_AS.get(field.dataType.simpleString(), field.dataType)
        fields.append(T.StructField(name, dtype, True, metadata))
    return T.StructType(fields)


def storable(frame: DataFrame) -> DataFrame:
    pairs = zip(frame.schema, stored_schema(frame.schema), strict=True)
    return frame.select(
        *(
            (
                col(own.name) if own.dataType == new.dataType else col(own.name).cast(new.dataType)
            ).alias(new.name, metadata=new.metadata)
            for own, new in pairs
        )
    )


def stored_names(stored: T.StructType, names: Sequence[str]) -> list[str]:
    return [stored.names[given_names(stored).index(name)] for name in names]


def given_names(stored: T.StructType) -> list[str]:
    return [field.metadata.get(_ORIGINAL, field.name) for field in stored]


def as_given(frame: DataFrame) -> DataFrame:
    return frame.toDF(*given_names(frame.schema))


def merged(
    old: DataFrame, key: Sequence[str], stale: Ints, rows: DataFrame, expired: Expired | None = None
) -> DataFrame:
    """The whole of what a merge leaves."""
    if expired:
        old = old.where(col(expired.column) < F.lit(expired.since))
    is_stale = F.xxhash64(*map(col, key)) == F.col(STALE)
    return old.join(numbers(old.sparkSession, STALE, stale), is_stale, "anti").unionByName(rows)
