"""A valuation's totals by origin, beside the chain ladder and what was later paid."""

import numpy as np
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.reserving.claims.handling import Handling, Known
from lossml_spark.reserving.claims.histories import Book
from lossml_spark.reserving.claims.weighing import Weighed
from lossml_udfs.arrays import Floats
from lossml_udfs.claims.ranges import Uncertainty, five_to_ninety_five, unreported, with_total
from lossml_udfs.claims.study import BOOSTER
from lossml_udfs.review.links import ratio
from lossml_udfs.triangles.mack import chain_ladder
from lossml_udfs.triangles.triangle import Triangle


def by_origin(book: Book, weighed: Weighed, samples: Floats, linear: Floats) -> pd.DataFrame:
    """`linear`, and each bootstrap sample of the regressions, has the reserve by age reached."""
    found = _payments(book)
    age, origin = found["age"].to_numpy(int), found["origin"].to_numpy(int)
    paid = found[[str(lag) for lag in range(book.ages)]].to_numpy(float)
    ladder = chain_ladder(
        Triangle(np.where(np.arange(book.ages) <= age[:, None], paid, np.nan), False)
    )
    others = {
        "linear": with_total(linear[age]),
        "chain_ladder": ladder.reserve,
        "chain_ladder_sd": ladder.error,
        "later_paid": with_total(found["later"].to_numpy(float)),
        "later_paid_unreported": with_total(_paid_when_reported(book, origin)),
    }
    return lines(weighed, samples, book.handling, has_delays=book.has_delays).assign(**others)


def lines(
    weighed: Weighed, samples: Floats, handling: Handling, *, has_delays: bool
) -> pd.DataFrame:
    """The reserves for reported, closed and unreported claims, and their ranges."""
    groups = weighed.groups.assign(
        open=lambda own: own["claims"] * own["open_now"],
        case=lambda own: own["case"] * own["open_now"],
        ultimate=lambda own: own["paid"] + own["reserve"] + own["reopened"],
    )
    ages = groups.groupby("origin")["age"].first()
    age, delays = ages.to_numpy(int), range(ages.max() + 1)
    sums = {name: own.to_numpy(float) for name, own in groups.groupby("origin").sum().items()}

    def to_come(name: str) -> tuple[Floats, Floats]:
        if not has_delays:
            return np.full(len(age) + 1, np.nan), np.zeros(len(age) + 1)
        table = groups.pivot_table(name, "origin", "delay", "sum", fill_value=0)
        return unreported(table.reindex(columns=delays, fill_value=0).to_numpy(float), age)

    def where_known(name: str, known: Known) -> Floats | float:
        return with_total(sums[name]) if known else np.nan

    late, late_variance = to_come("ultimate")
    reserve, reported = with_total(sums["reserve"]), sums["reserve"] + sums["reopened"]
    total = with_total(reported) + (late if has_delays else 0)

    is_held = (sums["open"] > 0) | (reported != 0)
    uncertainty = Uncertainty(
        weighed.surprises, age, sums["open"], samples[:, age] * is_held, weighed.widening
    )
    # An error in the reported claims' cost carries over to the unreported, which are a share of it.
    growth = 1 + np.nan_to_num(ratio(late[:-1], sums["ultimate"]))
    variance = uncertainty.variance(reported, growth) + np.nan_to_num(late_variance)
    low, high = five_to_ninety_five(reserve, uncertainty.variance(sums["reserve"]))
    total_low, total_high = five_to_ninety_five(total, variance)
    table = {
        "origin": pd.array([*ages.index, None], "Int64"),
        "claims": with_total(sums["claims"]).astype(int),
        "open_claims": where_known("open", handling.status or handling.case),
        "paid": with_total(sums["paid"]),
        "case_reserve": where_known("case", handling.case),
        "reserve": reserve,
        "reserve_p05": low,
        "reserve_p95": high,
        "reopened": where_known("reopened", handling.status or handling.case),
        "unreported_claims": to_come("claims")[0],
        "unreported": late,
        "total": total,
        "total_sd": np.sqrt(variance),
        "total_p05": total_low,
        "total_p95": total_high,
        "regression": with_total(sums["regression"]),
    }
    return pd.DataFrame(table)


def on_reported_claims(table: pd.DataFrame) -> pd.Series:
    """The figure to hold against `later_paid`."""
    return table["reserve"] + table["reopened"].fillna(0)


def figures(table: pd.DataFrame) -> dict[tuple[str, str], dict[str, float]]:
    """Each model is scored on the claims that it reserves for."""
    later, found = table["later_paid"], {}
    all_later = later + table["later_paid_unreported"].fillna(0)
    models = {
        BOOSTER: (on_reported_claims(table), later),
        "linear": (table["linear"], later),
        "with_unreported": (table["unreported"] + on_reported_claims(table), all_later),
        "chain_ladder": (table["chain_ladder"], all_later),
    }
    if table["unreported"].isna().all():
        del models["with_unreported"]
    for model, (reserve, paid) in models.items():
        found[model, "train"] = {"reserve": reserve.iloc[-1]}
        if paid.iloc[-1] > 0:
            found[model, "test"] = {
                "reserve_to_paid": reserve.iloc[-1] / paid.iloc[-1],
                "origin_absolute_error": (reserve - paid)[:-1].abs().sum(),
            }
    return found


def _later(book: Book) -> Column:
    """The sum of later payments, if every one of them is known."""
    later = sum((F.col("later")[age] for age in range(book.columns)), F.lit(0.0))
    return F.when(F.count(later) == F.count("*"), F.sum(later)).alias("later")


def _payments(book: Book) -> pd.DataFrame:
    sums = [F.sum(F.col("paid")[age]).alias(str(age)) for age in range(book.ages)]
    found = book.frame.groupBy("origin", "age").agg(_later(book), *sums)
    return found.toPandas().sort_values("origin", ignore_index=True)


def _paid_when_reported(book: Book, origins: Floats) -> Floats:
    """Unknown, where the source ends with the claims that had been reported."""
    found = book.unseen.groupBy("origin").agg(_later(book)).toPandas().set_index("origin")["later"]
    otherwise = 0.0 if found.index.isin(origins).any() else np.nan
    return found.astype(float).reindex(origins, fill_value=otherwise).to_numpy()
