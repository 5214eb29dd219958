"""Earn written premium by the day.

Each row's premium, positive or negative, is spread evenly from its start to its end, and a policy's
rows add up. What falls on days with no cover, as after a cancellation at a short rate, goes to the
last record before them. Once a policy's cover has ended, none of that is left unearned.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.exposure.transactions import CANCELLATIONS, is_kind
from lossml_spark.sources.accounts import Amount, usable
from lossml_spark.sources.table import union

PREMIUM, UNEARNED = "premium", "unearned at as_of"
_LONGEST_TERM = 30 * 366  # past this, an end date means "until further notice"
_EXACT = "decimal(30,14)"  # so that a rate that is added and taken away leaves nothing


def a_year_on(day: Column) -> Column:
    return F.unix_date(F.add_months(F.date_from_unix_date(day), 12))


def mark_premium(rows: DataFrame, key: list[str], settings: ExposureSettings) -> DataFrame:
    """Add each row's daily `rate`, and the days from `earned_from` to `earned_to` that count.

    `running` is the rate if the row is earning on `as_of`; `in_force` is whether its policy is.
    """
    start, end = F.col("written_from"), F.col("written_to")
    is_open_ended = end - start > _LONGEST_TERM
    end = F.when(is_open_ended, a_year_on(start)).otherwise(F.greatest(end, start + 1))
    stop = end
    if settings.columns.cancel_date:
        stop = F.greatest(start, F.least(end, F.col("cancelled")))
        if settings.cancelled_premium == "net":
            stop = end = F.greatest(stop, start + 1)
    of_policy, horizon = Window.partitionBy(*key), F.lit(settings.horizon)
    first_cover = F.min(F.when(F.col("earns"), F.col("start"))).over(of_policy)
    in_force = F.max(F.col("earns") & (F.col("end") == horizon)).over(of_policy)
    is_over = first_cover.isNotNull() & ~in_force & (start < horizon)
    rate = F.col("premium") / (end - start)
    rows = rows.withColumns(
        {
            "open_ended": is_open_ended & (F.col("premium") != 0),
            "rate": rate,
            "in_force": in_force,
            "written_to": end,
            "stop": stop,
            "earned_from": F.greatest(start, F.coalesce(first_cover, horizon)),
            "earned_to": F.when(is_over, stop).otherwise(F.least(stop, horizon)),
        }
    )
    is_running = (start < horizon) & (F.col("earned_to") < F.col("stop"))
    return rows.withColumn("running", F.when(is_running, F.col("rate")).otherwise(0.0))


def premium_account(settings: ExposureSettings) -> Amount:
    def over(start: Column, end: Column) -> Column:
        days = F.least(end, F.col("written_to")) - F.greatest(start, F.col("written_from"))
        return F.col("rate") * F.greatest(days, F.lit(0))

    first, stop = F.lit(settings.first_day), F.col("stop")
    parts = {
        "earned before from_date": over(F.col("written_from"), F.least(first, stop)),
        "on policies with no cover yet": over(first, F.least("earned_from", "earned_to")),
        UNEARNED: over(F.col("earned_to"), stop),
        "returned on cancellation": over(stop, F.col("written_to")),
    }
    return Amount(PREMIUM, F.col("premium"), parts)


def premium_signals(settings: ExposureSettings) -> dict[str, Column]:
    signals = {"open_ended": F.col("open_ended")}
    if settings.has_transactions:
        in_term = is_kind(*CANCELLATIONS) & (F.col("written_to") > F.col("written_from") + 1)
        signals |= {"cancellations": in_term, "with_no_return": in_term & (F.col("premium") >= 0)}
    if settings.columns.cancel_date and settings.cancelled_premium is None:
        start, end = F.col("written_from"), F.col("written_to")
        is_cut = F.col("stop") < end
        signals |= {
            "cut_premium": F.when(is_cut, F.col("premium")),
            "cut_days": F.when(is_cut, F.col("stop") - start),
            "cut_terms": F.when(is_cut, end - start),
            "cut_rows": is_cut,
            "whole_premium": F.when(~is_cut, F.col("premium")),
            "whole_terms": F.when(~is_cut, end - start),
        }
    return signals


def priced(
    spells: DataFrame, policies: DataFrame, key: list[str], settings: ExposureSettings
) -> DataFrame:
    """Spells cut wherever the daily `rate` changes, with the premium `kept` for the days after."""
    paying = policies.where(usable() & (F.col("earned_from") < F.col("earned_to")))
    if settings.has_transactions:
        paying = paying.where(~is_kind("ignore"))
    rate = F.col("rate").cast(_EXACT)
    changes = F.array(
        F.struct(F.col("earned_from").alias("day"), rate.alias("change")),
        F.struct(F.col("earned_to").alias("day"), (-rate).alias("change")),
    )
    spell = F.struct("end", "features", "term_start")
    edges = F.array(
        F.struct(F.col("start").alias("day"), spell.alias("spell")),
        F.struct(F.col("end").alias("day"), F.when(F.lit(False), spell).alias("spell")),
    )
    events = union([paying.select(*key, F.inline(changes)), spells.select(*key, F.inline(edges))])

    timeline = Window.partitionBy(*key).orderBy("day")
    so_far = timeline.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    stretches = events.select(
        *key,
        F.col("day").alias("start"),
        F.lead("day").over(timeline).alias("end"),
        F.coalesce(F.sum("change").over(so_far).cast("double"), F.lit(0.0)).alias("rate"),
        F.last("spell", ignorenulls=True).over(so_far).alias("spell"),
    ).where(F.col("start") < F.col("end"))

    covered = F.col("start") < F.col("spell.end")
    earlier = Window.partitionBy(*key).orderBy("start")
    stretches = stretches.withColumn(
        "last_cover", F.max(F.when(covered, F.col("start"))).over(earlier)
    )
    uncovered = F.when(~covered, F.col("rate") * (F.col("end") - F.col("start"))).otherwise(0.0)
    kept = F.sum(uncovered).over(Window.partitionBy(*key, "last_cover"))
    return (
        stretches.withColumn("kept", kept)
        .where(covered)
        .select(*key, "start", "end", "spell.features", "spell.term_start", "rate", "kept")
    )
