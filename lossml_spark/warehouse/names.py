"""Column names that Delta refuses are stored plainly, with the user's spelling in metadata."""

import re

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.frames import col

_ORIGINAL = "lossml.name"
# Types that would need a newer Delta protocol, or that Parquet cannot hold.
_STORED_AS = {"timestamp_ntz": "timestamp", "void": "string"}


def storable(frame: DataFrame) -> DataFrame:
    taken = {name.lower() for name in frame.columns}
    columns = []
    for field in frame.schema:
        name, metadata = re.sub(r"[ ,;{}()\n\t=]", "_", field.name), dict(field.metadata)
        if name != field.name:
            while name.lower() in taken:
                name += "_"
            taken.add(name.lower())
            metadata[_ORIGINAL] = field.name
        value = col(field.name)
        if stored_as := _STORED_AS.get(field.dataType.simpleString()):
            value = value.cast(stored_as)
        columns.append(value.alias(name, metadata=metadata))
    return frame.select(*columns)


def as_given(frame: DataFrame) -> DataFrame:
    return frame.toDF(*(field.metadata.get(_ORIGINAL, field.name) for field in frame.schema))


def with_run_id(frame: DataFrame, run_id: str) -> DataFrame:
    return frame.withColumn("run_id", F.lit(run_id))
