"""Injury claims and their dated payments, for both kinds of reserve."""

from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.simulate.draws import Draws
from lossml_spark.simulate.motor import AS_OF

_YEARS = 8


@dataclass(frozen=True)
class Histories:
    claims: DataFrame
    payments: DataFrame


def simulate_histories(spark: SparkSession, claims: int, seed: int = 0) -> Histories:
    """Payments die away each year, more slowly for liability and for older claimants."""
    claim, payment = Draws(seed, ("id",)), Draws(seed, ("id", "lag"))
    rows = spark.range(claims).withColumns(
        {
            "accident_year": claim.whole("year", AS_OF.year - _YEARS + 1, AS_OF.year),
            "report_delay": (claim.uniform("late") < 0.1).cast("int"),
            "line": claim.one_of("line", ["motor", "liability"]),
            "claimant_age": 10 * claim.whole("age", 2, 7),
            "size": F.exp(7.5 + 0.8 * claim.normal("size")),
        }
    )
    rows = rows.where(F.col("accident_year") + F.col("report_delay") <= AS_OF.year)
    decay = F.when(F.col("line") == "motor", 0.15).otherwise(0.45) + F.col("claimant_age") / 200
    year, since = F.col("accident_year") + F.col("lag"), F.col("lag") - F.col("report_delay")
    paid = rows.withColumn("lag", F.explode(F.sequence("report_delay", F.lit(_YEARS - 1))))
    paid = paid.where((year <= AS_OF.year) & (payment.uniform("pays") < F.pow(0.8, since)))
    amount = F.col("size") * F.pow(decay, since) * F.exp(0.25 * payment.normal("amount"))
    day = F.date_add(F.make_date(year, F.lit(1), F.lit(1)), payment.whole("day", 0, 364))
    claim_id = F.format_string("C%06d", "id").alias("claim_id")
    return Histories(
        rows.select(claim_id, "accident_year", "report_delay", "line", "claimant_age"),
        paid.select(claim_id, day.alias("payment_date"), F.round(amount, 2).alias("amount")),
    )
