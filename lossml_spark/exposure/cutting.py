"""Cut spells of cover at claims, and then at period ends (Pednault and Apte, section 5).

Spells and claims go on one timeline per policy. Each event opens a piece of cover: a spell on its
first day, a claim on the day after it. The next claim closes the piece, or else the spell's end.
Days are whole numbers since 1970, and intervals are half open.
"""

from collections.abc import Collection

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.exposure.layout import (
    CLOSED_ON,
    DAYS_PER_YEAR,
    EARNED_PREMIUM,
    INCURRED,
    REPORTED_ON,
    ROLE,
    TERM_START,
)
from lossml_spark.exposure.settings import ExposureSettings, Period
from lossml_spark.sources.table import union

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_CLAIM = "struct<claim_id:string,claim_status:string,claim_amount:double,incurred:double>"


def cut_at_claims(spells: DataFrame, claims: DataFrame | None, key: list[str]) -> DataFrame:
    """Pieces of cover, each with its `spell`, the claim that closes it and the claims before it."""
    spell = F.struct(*(name for name in spells.columns if name not in (*key, "start")))
    if claims is None:
        none = [F.lit(None).cast(_CLAIM).alias("claim"), F.lit(0).alias("prior_claims")]
        return spells.select(*key, "start", "end", spell.alias("spell"), *none)
    # Claims of one day are most often one accident's, so none is prior to another.
    earlier = F.rank().over(Window.partitionBy(*key).orderBy("day")) - 1
    claim = F.struct(
        "day",
        "claim_id",
        "claim_status",
        "claim_amount",
        "incurred",
        "reported",
        "closed",
        earlier.alias("earlier"),
    )
    events = union(
        [
            spells.select(*key, F.col("start").alias("day"), spell.alias("spell")),
            claims.select(*key, "day", claim.alias("claim")),
        ]
    )
    timeline = Window.partitionBy(*key).orderBy("day", F.col("claim").asc_nulls_first())
    so_far = timeline.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    pieces = events.select(
        *key,
        (F.col("day") + F.col("claim").isNotNull().cast("int")).alias("start"),
        F.last("spell", ignorenulls=True).over(so_far).alias("spell"),
        # A counted claim lies in cover, so one that comes next is in this same spell.
        F.lead("claim").over(timeline).alias("claim"),
        F.count("claim").over(so_far).cast("int").alias("so_far"),
    )
    end = F.coalesce(F.col("claim.day") + 1, F.col("spell.end"))
    prior = F.coalesce("claim.earlier", "so_far")
    return pieces.select(
        *key, "start", end.alias("end"), "spell", "claim", prior.alias("prior_claims")
    ).where((F.col("start") < F.col("end")) | F.col("claim").isNotNull())


def cut_at_periods(
    pieces: DataFrame, settings: ExposureSettings, optional: Collection[str]
) -> tuple[DataFrame, list[Column]]:
    """One row per piece and period, and its record's columns, with these `optional` ones."""
    rows, span = _by_period(pieces, settings.period)
    claim, days = F.when(F.col("to") == F.col("end"), F.col("claim")), span["days"]
    record = [
        *(value.alias(name) for name, value in span.items()),
        F.col("prior_claims"),
        claim["claim_id"].alias("claim_id"),
        F.coalesce(claim["claim_status"], F.lit("none")).alias("claim_status"),
        claim["claim_amount"].alias("claim_amount"),
    ]
    is_last = (F.col("to") == F.col("spell.end")) & (days > 0)
    earned = F.col("spell.rate") * days + F.when(is_last, F.col("spell.kept")).otherwise(0.0)
    others = {
        INCURRED: claim["incurred"],
        REPORTED_ON: F.date_from_unix_date(claim["reported"]),
        CLOSED_ON: F.date_from_unix_date(claim["closed"]),
        EARNED_PREMIUM: earned,
        TERM_START: F.date_from_unix_date("spell.term_start"),
    }
    return rows, record + [
        value.alias(name, metadata={ROLE: "premium" if name == EARNED_PREMIUM else name})
        for name, value in others.items()
        if name in optional
    ]


def run_on(records: DataFrame, settings: ExposureSettings) -> DataFrame:
    """Records with no claim, each made to end with `as_of`, at its own daily premium."""
    pieces = records.select(
        F.struct("*").alias("record"),
        F.unix_date("start_date").alias("start"),
        F.lit(settings.horizon).alias("end"),
    )
    rows, span = _by_period(pieces, settings.period)
    values = {name: F.col("record")[name] for name in records.columns}
    if settings.columns.written_premium:
        values[EARNED_PREMIUM] = values[EARNED_PREMIUM] / values["days"] * span["days"]
    return rows.select(*(value.alias(name) for name, value in (values | span).items()))


def _by_period(pieces: DataFrame, period: Period) -> tuple[DataFrame, dict[str, Column]]:
    """A row `from` and `to` for each period of a piece, and the record's columns that say when."""
    months = _MONTHS[period]

    def index(day: Column) -> Column:
        date = F.date_from_unix_date(day)
        return F.floor((F.year(date) * 12 + F.month(date) - 1) / months).cast("int")

    def first_day(number: Column) -> Column:
        month = number * months
        return F.unix_date(F.make_date(F.floor(month / 12).cast("int"), month % 12 + 1, F.lit(1)))

    last_day, number = F.col("end") - 1, F.col("number")
    # A piece of no days, left by a second claim on one day, belongs to that day's period.
    numbers = F.sequence(index(F.least(F.col("start"), last_day)), index(last_day))
    rows = pieces.withColumn("number", F.explode(numbers)).withColumns(
        {
            "from": F.greatest(F.col("start"), first_day(number)),
            "to": F.least(F.col("end"), first_day(number + 1)),
        }
    )
    days = F.col("to") - F.col("from")
    return rows, {
        "start_date": F.date_from_unix_date("from"),
        "end_date": F.date_from_unix_date("to"),
        "period": _label(number, period),
        "days": days,
        "exposure": days / DAYS_PER_YEAR,
    }


def _label(number: Column, period: Period) -> Column:
    """2024, 2024-Q3 or 2024-07."""
    per_year = 12 // _MONTHS[period]
    year, part = F.floor(number / per_year).cast("string"), (number % per_year + 1).cast("string")
    if period == "year":
        return year
    if period == "quarter":
        return F.concat(year, F.lit("-Q"), part)
    return F.concat(year, F.lit("-"), F.lpad(part, 2, "0"))
