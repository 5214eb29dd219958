"""Decide which features are numbers and which are levels."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.frames import quote, sql_text
from lossml_spark.core.settings import suggestion
from lossml_spark.sources import values
from lossml_spark.sources.table import Fault, Table, first_that_holds

# One typing slip must not turn an age into eighty unordered levels.
_NUMERIC_SHARE = 0.95


@dataclass(frozen=True)
class Feature:
    name: str
    numeric: bool

    def sql(self, dtype: str) -> str:
        """The value in a column of this type; null where it is missing or unreadable."""
        if not self.numeric:
            return values.text_sql(self.name, dtype)
        if dtype in ("float", "double"):  # infinity has its place in the order
            return f"nanvl(DOUBLE({quote(self.name)}), NULL)"
        return values.number_sql(self.name, dtype)

    def sql_in(self, table: Table) -> str:
        own = Feature(table.find(self.name) or self.name, self.numeric)
        return own.sql(table.dtype(self.name))

    def value(self, table: Table) -> Column:
        return F.expr(self.sql_in(table))

    def checks(self, table: Table) -> list[Fault]:
        is_safe = not self.numeric or values.is_numeric(table.dtype(self.name))
        return [] if is_safe else table.number_checks(self.name, required=False)

    def required(self, table: Table) -> list[Fault]:
        """For a method that has no place for a missing value."""
        return table.number_checks(self.name) if self.numeric else table.key_checks([self.name])


def fallback(
    table: Table, known: Sequence[tuple[Feature, Sequence[str]]], more: Sequence[Fault] = ()
) -> Column:
    """Name a row's values that are unreadable, missing or not among a feature's known levels."""
    remarks = [table.reason(more)]
    for feature, levels in known:
        checks = [
            *feature.checks(table),
            (feature.value(table).isNull(), f"{feature.name} is missing"),
        ]
        if not feature.numeric:
            listed = ", ".join(map(sql_text, levels or [""]))
            unseen = F.expr(f"{feature.sql_in(table)} NOT IN ({listed})")
            checks.append((unseen, f"{feature.name} has an unseen level"))
        remarks.append(first_that_holds(checks))
    words = F.concat_ws("; ", *remarks)
    return F.when(words != "", words)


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
    # First characters rule out most columns cheaply. Words for "not available" start with N.
    firsts = [F.ascii(table.column(name)) for name in names]
    lettered = [F.count_if((first > ord("9")) & ~first.isin(*b"Nn")) for first in firsts]
    rows, *counts = table.frame.agg(F.count("*"), *lettered).collect()[0]
    names = [
        n for n, count in zip(names, counts, strict=True) if count <= rows * (1 - _NUMERIC_SHARE)
    ]
    if not names:
        return set()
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
