"""A valuation's totals by origin, beside the chain ladder and what was later paid."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing, money
from lossml_spark.reserving.claims.histories import Book
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_udfs.arrays import Floats
from lossml_udfs.claims.study import BOOSTER
from lossml_udfs.triangles.mack import chain_ladder
from lossml_udfs.triangles.triangle import Triangle

_FAR_FROM_PAID = 0.25


def by_origin(book: Book, samples: Floats, linear: Floats) -> pd.DataFrame:
    """`samples` has the reserve by age reached: first of the claims, then of each bootstrap."""
    later = sum((F.col("later")[age] for age in range(book.columns)), F.lit(0.0))
    sums = [F.sum(F.col("paid")[age]).alias(str(age)) for age in range(book.ages)]
    found = (
        book.frame.groupBy("origin", "age")
        .agg(
            F.count("*").alias("claims"),
            F.when(F.count(later) == F.count("*"), F.sum(later)).alias("later"),
            *sums,
        )
        .toPandas()
        .sort_values("origin", ignore_index=True)
    )
    age, origin = found["age"].to_numpy(int), found["origin"].to_numpy(int)
    paid = found[[str(lag) for lag in range(book.ages)]].to_numpy(float)
    ladder = chain_ladder(
        Triangle(np.where(np.arange(book.ages) <= age[:, None], paid, np.nan), False)
    )

    def with_total(values: Floats) -> Floats:
        return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)

    reserve, *others = with_total(samples[:, age])
    low, high = np.quantile(others, [0.05, 0.95], axis=0) if others else (np.nan, np.nan)
    table = {
        "origin": pd.array([*origin, None], "Int64"),
        "claims": with_total(found["claims"].to_numpy()),
        "paid": ladder.latest,
        "reserve": reserve,
        "reserve_p05": low,
        "reserve_p95": high,
        "linear": with_total(linear[age]),
        "chain_ladder": ladder.reserve,
        "later_paid": with_total(found["later"].to_numpy(float)),
    }
    return pd.DataFrame(table)


def figures(table: pd.DataFrame) -> dict[tuple[str, str], dict[str, float]]:
    total, found = table.drop(columns="origin").iloc[-1], {}
    columns = {BOOSTER: "reserve", "linear": "linear", "chain_ladder": "chain_ladder"}
    for model, column in columns.items():
        found[model, "train"] = {"reserve": total[column]}
        if total["later_paid"] > 0:
            found[model, "test"] = {
                "reserve_to_paid": total[column] / total["later_paid"],
                "origin_absolute_error": (table[column] - table["later_paid"])[:-1].abs().sum(),
            }
    return found


def tell(
    findings: Findings,
    table: pd.DataFrame,
    ages: int,
    stages: Sequence[int],
    settings: ClaimSettings,
) -> None:
    total = table.drop(columns="origin").iloc[-1]
    findings.note(
        "Claims not yet reported are not included. The chain ladder's factors do include them.",
        f"Reserves run to age {ages - 1}: there is no tail. "
        f"Boosting took {listing(stages, most=ages)} stages, from the first age to the last.",
        "The range is the error in the expected reserve. What is paid will vary by more.",
    )
    if settings.boosting.loss != "squared":
        findings.warn(
            "robust_loss",
            total["reserve"] - total["linear"],
            f"The {settings.boosting.loss} loss discounts large payments, so it under-reserves. "
            f'The linear model gives {money(total["linear"])}: set boosting.loss = "squared".',
        )
    if total["later_paid"] > 0:
        share = total["reserve"] / total["later_paid"]
        findings.check(
            "later_paid",
            share,
            f"These claims later paid {total['later_paid']:,.0f}: "
            f"the reserve is {share:.1%} of that.",
            warn=abs(share - 1) > _FAR_FROM_PAID,
            advice="Check that the later payments are complete, and compare the chain ladder.",
            tell=True,
        )
