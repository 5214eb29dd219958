"""A sample of the records or the claims, with each feature as a few levels."""

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.frames import col
from lossml_spark.evaluation.splits import uniform
from lossml_spark.experience.layout import with_role
from lossml_spark.sources.table import Table
from lossml_spark.sources.values import is_numeric
from lossml_udfs.arrays import Ints
from lossml_udfs.risk_tree.bins import NumberBins, equiprobable_edges

_SAMPLE_ROWS, _BINS, _MOST_LEVELS = 200_000, 16, 100


def feature_names(records: Table, chosen: list[str] | None = None) -> list[str]:
    names = (
        with_role(records, "feature") if chosen is None else records.require("trend.mix", *chosen)
    )
    return [
        name
        for name in names
        if is_numeric(records.dtype(name)) or records.dtype(name) in ("string", "boolean")
    ]


def sample(
    records: Table, frame: DataFrame, rows: float, names: list[str], **values: Column
) -> pd.DataFrame:
    """Of a `frame` of so many `rows`: f0, f1, ... for the features, and the `values`."""
    draw = uniform(
        *map(col, with_role(records, "policy_id")), F.col("end_date"), F.lit(len(values))
    )
    features = [
        (records.number(n) if is_numeric(records.dtype(n)) else records.text(n)).alias(f"f{i}")
        for i, n in enumerate(names)
    ]
    chosen = frame.where(draw < _SAMPLE_ROWS / rows)
    return chosen.select(*features, *(own.alias(n) for n, own in values.items())).toPandas()


def level_codes(rows: pd.DataFrame, features: int, weight: str) -> Ints:
    """By feature and row. Numbers go in bands of equal `weight`."""
    levels = np.zeros((features, len(rows)), int)
    for i in range(features):
        values = rows[f"f{i}"]
        if pd.api.types.is_numeric_dtype(values):
            numbers = values.to_numpy(float)
            bins = 64 if values.nunique() <= 64 else _BINS
            edges = equiprobable_edges(numbers, rows[weight].to_numpy(float), bins)
            levels[i] = NumberBins(edges).codes(numbers)
        else:
            commonest = values.value_counts().sort_index().nlargest(_MOST_LEVELS).index
            levels[i] = commonest.get_indexer(values) + 1
    return levels
