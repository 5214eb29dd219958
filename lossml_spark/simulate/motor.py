"""A motor book: dated policies with endorsements and cancellations, and their claims."""

from dataclasses import dataclass
from datetime import date
from math import exp
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.frames import lookup
from lossml_spark.exposure.layout import DAYS_PER_YEAR
from lossml_spark.simulate.draws import Draws

AS_OF = date(2024, 12, 31)
_FIRST_DAY = date(2021, 1, 1)
_TERMS = 2
_LOSS_RATIO = 0.65


class PlantedGroup(NamedTuple):
    rule: str  # SQL; a risk is in the first group whose rule holds
    frequency: float
    mu: float
    sigma: float

    @property
    def pure_premium(self) -> float:
        return self.frequency * exp(self.mu + self.sigma**2 / 2)


GROUPS = (
    PlantedGroup("driver_age <= 25 AND vehicle = 'sports'", 0.40, 8.2, 0.9),
    PlantedGroup("driver_age <= 25", 0.22, 7.7, 0.9),
    PlantedGroup("area = 'city'", 0.14, 7.3, 0.8),
    PlantedGroup("annual_miles > 15000", 0.11, 7.7, 0.9),
    PlantedGroup("TRUE", 0.06, 7.6, 0.9),
)
TRUE_GROUP = "CASE " + " ".join(f"WHEN {g.rule} THEN {i}" for i, g in enumerate(GROUPS)) + " END"
_AREAS: list[object] = ["city", "suburb", "rural"]
_FEATURES = (
    "driver_age",
    "vehicle",
    "area",
    "annual_miles",
    "colour",
    "vehicle_age",
    "annual_premium",
)


@dataclass(frozen=True)
class MotorBook:
    policies: DataFrame
    claims: DataFrame


def simulate_motor(spark: SparkSession, policies: int, seed: int = 0) -> MotorBook:
    """Each policy runs for up to two yearly terms. Colour and vehicle age carry no risk."""
    rows = _policy_rows(spark, policies, seed)
    policy_id = F.format_string("%08d", "id").alias("policy_id")
    claims = _claims(rows, seed)
    return MotorBook(
        rows.select(policy_id, "start_date", "end_date", *_FEATURES),
        claims.select(policy_id, "claim_id", "claim_date", "close_date", "claim_amount"),
    )


def _policy_rows(spark: SparkSession, policies: int, seed: int) -> DataFrame:
    policy, term = Draws(seed, ("id",)), Draws(seed, ("id", "term"))
    young = policy.uniform("young") < 0.25
    terms = spark.range(policies).withColumns(
        {
            "inception": F.date_add(F.lit(_FIRST_DAY), policy.whole("inception", 0, 1095)),
            "age": F.when(young, policy.whole("age", 18, 25)).otherwise(
                policy.whole("age", 26, 80)
            ),
            "vehicle": policy.one_of("vehicle", ["saloon", "estate", "van", "sports", "sports"]),
            "annual_miles": 2500 * policy.whole("miles", 1, 10),
            "colour": policy.one_of("colour", ["black", "blue", "red", "silver", "white"]),
            "home": policy.one_of("area", _AREAS),
            "terms": F.when(policy.uniform("renews") < 0.8, _TERMS).otherwise(1),
        }
    )
    terms = terms.withColumn("term", F.explode(F.sequence(F.lit(0), F.col("terms") - 1)))
    start, number = F.add_months("inception", 12 * F.col("term")), F.col("term")
    cancelled = (number == F.col("terms") - 1) & (term.uniform("cancels") < 0.1)
    terms = terms.withColumns(
        {
            "start": start,
            "end": F.when(cancelled, F.date_add(start, term.whole("cancelled", 30, 330))).otherwise(
                F.add_months("inception", 12 * (number + 1))
            ),
            "moves": ~cancelled & (term.uniform("moves") < 0.15),
            "moved": F.date_add(start, term.whole("moved", 30, 330)),
        }
    )
    rows = terms.withColumn("part", F.explode(F.sequence(F.lit(0), F.col("moves").cast("int"))))
    after_move, before_move = F.col("part") == 1, F.col("moves") & (F.col("part") == 0)
    rows = rows.withColumns(
        {
            "start_date": F.when(after_move, F.col("moved")).otherwise(F.col("start")),
            "end_date": F.when(before_move, F.col("moved")).otherwise(F.col("end")),
            "area": F.when(after_move, term.one_of("new area", _AREAS)).otherwise(F.col("home")),
            "driver_age": F.col("age") + number,
            "vehicle_age": policy.whole("vehicle age", 0, 14) + number,
        }
    )
    # The tariff knows only about age, so the groups' loss ratios differ.
    tariff = F.when(F.col("driver_age") <= 25, 1300.0).otherwise(260.0) / _LOSS_RATIO
    return rows.withColumns({"annual_premium": F.round(tariff), "group": F.expr(TRUE_GROUP)})


def _claims(rows: DataFrame, seed: int) -> DataFrame:
    row, claim = Draws(seed, ("id", "term", "part")), Draws(seed, ("id", "term", "part", "number"))
    frequency, mu, sigma = (
        lookup([getattr(group, name) for group in GROUPS], F.col("group"))
        for name in ("frequency", "mu", "sigma")
    )
    rows = rows.withColumn("days", F.datediff("end_date", "start_date"))
    rows = rows.withColumn("mean", frequency * F.col("days") / DAYS_PER_YEAR)
    rows = rows.withColumn("count", row.poisson("claims", F.col("mean"))).where("count > 0")
    day = F.date_add("start_date", F.floor(claim.uniform("day") * F.col("days")).cast("int"))
    closes = F.date_add(day, (-120 * F.log(claim.uniform("delay"))).cast("int"))
    amount = F.round(F.exp(mu + sigma * claim.normal("amount")), 2)
    settled = closes <= F.lit(AS_OF)
    return (
        rows.withColumn("number", F.explode(F.sequence(F.lit(1), F.col("count"))))
        .withColumns(
            {
                "claim_id": F.concat_ws("-", "id", "term", "part", "number"),
                "claim_date": day,
                "close_date": F.when(settled, closes),
                "claim_amount": F.when(settled, amount).otherwise(5000.0),  # a flat case reserve
            }
        )
        .where(F.col("claim_date") <= F.lit(AS_OF))
    )
