"""A fitted model's features, read the same way in scoring and in exported SQL."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from pyspark.sql import functions as F

from lossml_spark.core.frames import col, quote, sql_text, with_columns
from lossml_spark.sources import values
from lossml_spark.sources.features import Feature
from lossml_spark.sources.table import Table


@dataclass(frozen=True)
class TrainedFeature(Feature):
    """A feature as the training data had it."""

    dtype: str
    levels: list[str]
    had_missing: bool

    @property
    def is_text(self) -> bool:
        return not self.numeric and self.dtype == "string"


def as_trained(table: Table, features: Iterable[TrainedFeature]) -> Table:
    """Spell true and false as the training data did, where they now come as text."""
    names = [table.find(f.name) for f in features if f.dtype == "boolean" and not f.numeric]
    lowered = {name: F.lower(col(name)) for name in names if name and table.dtype(name) == "string"}
    return replace(table, frame=with_columns(table.frame, lowered))


@dataclass(frozen=True)
class Dialect:
    operand: Callable[[TrainedFeature], str]
    text: Callable[[str], str]
    name: Callable[[str], str]


def number_literal(number: float) -> str:
    """With an exponent, SQL reads it as a double."""
    text = repr(float(number))
    return text if "e" in text else text + "e0"


def _ansi_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _ansi_operand(feature: TrainedFeature) -> str:
    name = _ansi_name(feature.name)
    if feature.dtype == "boolean":
        return f"CASE WHEN {name} THEN 'true' WHEN NOT {name} THEN 'false' END"
    if values.is_numeric(feature.dtype) and feature.numeric:
        return name
    if feature.dtype != "string":
        text, whole = f"CAST({name} AS VARCHAR(255))", f"CAST({name} AS BIGINT)"
        if values.is_fractional(feature.dtype):
            return f"CASE WHEN {name} = {whole} THEN CAST({whole} AS VARCHAR(255)) ELSE {text} END"
        return text
    text = f"NULLIF(TRIM({name}), '')"
    return f"CAST({text} AS DOUBLE PRECISION)" if feature.numeric else text


DIALECTS = {
    "spark": Dialect(lambda feature: feature.sql(feature.dtype), sql_text, quote),
    "ansi": Dialect(_ansi_operand, lambda text: "'" + text.replace("'", "''") + "'", _ansi_name),
}
