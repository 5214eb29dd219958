"""Ultimates that the user gives, such as those selected in a reserve review."""

from collections.abc import Mapping

import pandas as pd
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.sources.source import Input, open_table


def read_ultimates(given: Mapping[int, float] | Input, by: list[str]) -> pd.DataFrame:
    """`origin` and `ultimate`, and those of the columns `by` that the table has."""
    if isinstance(given, Mapping):
        return pd.DataFrame({"origin": map(int, given), "ultimate": map(float, given.values())})
    table = open_table(given, "ultimates", by, ["origin", "ultimate"])
    table.require("ultimates", "origin", "ultimate")
    rows = table.frame
    if table.find("method"):  # a review's table has every method, and totals
        rows = rows.where((table.text("method") == "selected") & ~table.blank("origin"))
    year = table.number("origin")
    is_year = F.coalesce(year.between(1900, 2200) & (year % 1 == 0), F.lit(False))
    faults = [(~is_year, "origin is not a calendar year"), *table.amount_checks("ultimate")]
    found = rows.select(
        *(table.text(name).alias(name) for name in by if table.find(name)),
        year.alias("origin"),
        table.number("ultimate").alias("ultimate"),
        F.concat(table.reason(faults), F.lit(", in the row "), table.row()).alias("_fault"),
    ).toPandas()
    for fault in found.pop("_fault").dropna()[:1]:
        raise InputError(f"{table.name}: {fault}.")
    return found
