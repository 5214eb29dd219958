"""Decide which features are numbers and which are levels."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.errors import ConfigError, InputError
from lossml_spark.settings import suggestion
from lossml_spark.sources import values
from lossml_spark.sources.table import Check, Table

# One typing slip must not turn an age into eighty unordered levels.
_NUMERIC_SHARE = 0.95


@dataclass(frozen=True)
class Feature:
    name: str
    numeric: bool

    def value(self, table: Table) -> Column:
        return table.number(self.name) if self.numeric else table.text(self.name)

    def checks(self, table: Table) -> list[Check]:
        return table.number_checks(self.name, required=False) if self.numeric else []


def classify(table: Table, names: Sequence[str], categorical: Sequence[str]) -> list[Feature]:
    """Text is numeric when nearly all of it reads as numbers and none looks like a code."""
    table.require("features", *names)
    for name in categorical:
        if name not in names:
            raise ConfigError(f"categorical: {name!r} is not a feature. {suggestion(name, names)}")
    for name in names:
        if table.dtype(name).startswith(("array", "map", "struct", "binary")):
            raise InputError(f"{table.name}: {name} is of type {table.dtype(name)}: not a feature.")
    open_to_numbers = [name for name in names if name not in categorical]
    numeric = {name for name in open_to_numbers if values.is_numeric(table.dtype(name))}
    if texts := [name for name in open_to_numbers if table.dtype(name) == "string"]:
        numeric |= _mostly_numbers(table, texts)
    return [Feature(name, name in numeric) for name in names]


def _mostly_numbers(table: Table, names: list[str]) -> set[str]:
    pairs = [
        F.struct(F.lit(i).alias("feature"), table.text(name).alias("value"))
        for i, name in enumerate(names)
    ]
    # Counting distinct values first keeps the patterns away from most rows.
    distinct = table.frame.select(F.inline(F.array(*pairs))).groupBy("feature", "value").count()
    value = F.col("value")
    shares = (
        distinct.where(~value.rlike(values.NOT_AVAILABLE))
        .groupBy("feature")
        .agg(
            (F.sum(F.when(value.rlike(values.NUMBER), F.col("count"))) / F.sum("count")),
            F.max(value.rlike(values.CODE)),
        )
    )
    return {
        names[i]
        for i, share, code in shares.collect()
        if not code and (share or 0) >= _NUMERIC_SHARE
    }
