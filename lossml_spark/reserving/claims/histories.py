"""Claims as they stood at the end of a year, from yearly columns or from dated payments."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import progress
from lossml_spark.core.frames import cached, col
from lossml_spark.evaluation.splits import uniform
from lossml_spark.experience.bins import SAMPLE_ROWS, bin_edges
from lossml_spark.experience.triangles.coverage import check_reach, reach_of
from lossml_spark.experience.triangles.periods import MONTH_END, Day
from lossml_spark.reserving.claims.handling import (
    Handling,
    check_ties,
    check_unmapped,
    ledger_remedy,
    ledger_states,
    read_handling,
    year_end_states,
)
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_spark.sources.accounts import REASON, REMARK, Amount, Measures, usable
from lossml_spark.sources.claims import repeated_claim_id
from lossml_spark.sources.features import Feature, classify
from lossml_spark.sources.screening import ROW, Screening
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table
from lossml_udfs.claims.histories import BATCHES, Encoding

_LEAST_CLAIMS = 100
_NEVER_FALLING = 0.85  # of the claims
_BINS, _MOST_LEVELS = 64, 255


@dataclass(frozen=True)
class View:
    """A table of claims, seen at the end of a year. Nothing in it but `later` knows the future."""

    table: Table
    values: dict[str, Column]  # f0, f1, ..., origin, delay, age, paid, later, and the handling
    checks: list[Fault]
    unseen: Fault  # claims that take no part
    handling: Handling


def view(
    table: Table,
    features: Sequence[Feature],
    payments: Sequence[str],
    settings: ClaimSettings,
    as_of: int | None,
) -> View:
    """With no `as_of`, it is a view of the claims that are fully developed."""
    origin, delay, checks = _dates(table, settings)
    last = len(payments) - 1
    age = F.lit(last) if as_of is None else F.least(as_of - origin, F.lit(last))
    paid, later, before = [], [], F.lit(0.0)
    for lag, name in enumerate(table.require("payments", *payments)):
        checks += [((age >= lag) & fault, why) for fault, why in table.number_checks(name)]
        amount = table.number(name)
        if settings.cumulative:
            amount, before = amount - before, amount
        paid.append(F.when(age >= lag, amount).otherwise(0.0))
        later.append(F.when(age < lag, amount).otherwise(0.0))
    values = {
        "origin": origin,
        "delay": delay,
        "age": age,
        "paid": F.array(*paid),
        "later": F.array(*later),
    }
    for i, feature in enumerate(features):
        values[f"f{i}"] = feature.value(table)
        checks += feature.required(table)
    if as_of is not None:
        handling, states, faults = read_handling(table, settings, origin, delay, last + 1, as_of)
        unseen = (origin + delay > as_of, "not reported by as_of_year")
        return View(table, values | states, checks + faults, unseen, handling)
    immature = table.blank(payments[-1]) | (origin + last > (settings.as_of_year or 10_000))
    return View(table, values, checks, (immature, "not fully developed"), Handling())


def _dates(table: Table, settings: ClaimSettings) -> tuple[Column, Column, list[Fault]]:
    columns = settings.columns
    origin, readable = table.year(*table.require("columns.origin", columns.origin))
    delay, checks = F.lit(0), [readable]
    if columns.report_delay:
        delay = table.number(*table.require("columns.report_delay", columns.report_delay))
        checks += table.count_checks(columns.report_delay)
    elif columns.report_date:
        reported, readable = table.year(*table.require("columns.report_date", columns.report_date))
        delay = reported - origin
        checks += [readable, (delay < 0, f"{columns.report_date} is before {columns.origin}")]
    return origin, delay, checks


def with_payments(
    table: Table,
    dated: Input,
    settings: ClaimSettings,
    screening: Screening,
    as_of: int | None,
    ages: int | None = None,
) -> tuple[Table, list[str]]:
    """Pivot dated payments into a column for each age. A year with no payment is zero.

    A valuation also takes the ledger's statuses and case reserves.
    """
    columns = settings.columns
    payments = open_table(
        dated, "payments", columns.claim_id, [columns.payment_date, columns.amount]
    )
    payments.require("columns.claim_id", *columns.claim_id)
    year, readable = payments.year(*payments.require("columns.payment_date", columns.payment_date))
    amount = payments.number(*payments.require("columns.amount", columns.amount))
    states, state_checks = ledger_states(payments, settings)
    checks = [
        *payments.key_checks(columns.claim_id),
        readable,
        *payments.number_checks(columns.amount, required=not states),
        *state_checks,
    ]
    origin = _dates(table, settings)[0]
    origins = table.frame.groupBy(table.one_key(columns.claim_id).alias("_id")).agg(
        F.min(origin).alias("origin")
    )
    own = {
        "_id": payments.one_key(columns.claim_id),
        "year": year,
        "date": payments.date(columns.payment_date),
        "amount": F.coalesce(amount, F.lit(0.0)) if states else amount,
        **states,
        REASON: payments.reason(checks),
        ROW: payments.row(),
    }
    marked = payments.frame.select(*(v.alias(k) for k, v in own.items())).join(
        origins, "_id", "left"
    )
    lag = F.col("year") - F.col("origin")
    if ages:  # scoring: other claims' payments may be there too, and no bad payment may pass
        marked, screening = marked.where(lag.isNotNull() | ~usable()), Screening(0.0)
    fault = F.when(lag.isNull(), "no such claim").when(
        lag < 0, f"{columns.payment_date} is before the claim's origin"
    )
    marked = marked.withColumns(
        {REASON: F.coalesce(REASON, fault), REMARK: F.lit(None).cast("string")}
    )
    accepted, _ = screening.screen(
        payments, marked, Measures([Amount("paid", F.col("amount"))]), remedy=ledger_remedy
    )
    last_year = _last_year(payments.name, accepted, as_of, settings, screening)
    first_origin = origins.agg(F.min("origin")).collect()[0][0]
    ages = ages or min(last_year - first_origin, settings.max_age) + 1
    names = [f"payment at age {age}" for age in range(ages)]
    if as_of is not None:
        check_unmapped(payments, settings, screening.findings)
        if "case" in states:
            check_ties(payments.name, accepted, screening.findings)
    sums = accepted.groupBy("_id").agg(
        *(F.sum(F.when(lag == i, F.col("amount"))).alias(n) for i, n in enumerate(names)),
        *([] if as_of is None else year_end_states(list(states), ages, as_of)),
    )
    filled = {
        n: F.when(origin + i <= last_year, F.coalesce(col(n), F.lit(0.0)))
        for i, n in enumerate(names)
    }
    frame = table.frame.withColumn("_id", table.one_key(columns.claim_id)).join(sums, "_id", "left")
    return Table(table.name, frame.withColumns(filled).drop("_id"), table.findings), names


def _last_year(
    source: str,
    payments: DataFrame,
    as_of: int | None,
    settings: ClaimSettings,
    screening: Screening,
) -> int:
    """The last one whose payments are all there. A payment given by its year is at its end."""
    month = 12 * F.col("year") + F.coalesce(F.month("date"), F.lit(12)) - 1
    day = F.coalesce(F.dayofmonth("date"), F.lit(MONTH_END))
    days = payments.groupBy(month.alias("month"), day.alias("day")).agg(F.count("*").alias("rows"))
    reach = reach_of(source, days.toPandas(), Day(11), 12)
    if as_of is None and settings.as_of_year is not None:  # a study
        as_of = min(settings.as_of_year, reach.end.month // 12)
    remedy = (
        f"Claim reserves take whole calendar years: set as_of_year = {reach.end.month // 12 - 1}."
    )
    valuation = None if as_of is None else Day(12 * as_of + 11)
    check_reach(source, reach, valuation, screening.findings, remedy)
    return max(reach.complete_until // 12, as_of or 0)


@dataclass(frozen=True)
class Book:
    """`frame` has the values of a View, claim_id and batch, for the usable reported claims."""

    frame: DataFrame
    name: str
    encodings: list[Encoding]
    claims: int
    ages: int  # those that some claim has reached
    columns: int  # of payments
    screening: Screening
    unseen: DataFrame  # the origin and later payments of the claims that are left out
    handling: Handling
    has_delays: bool
    later_claims: int  # those with a payment after the valuation
    most_paid: float  # on one claim
    most_case: float  # likewise


def read_book(
    claims: Input, dated: Input | None, settings: ClaimSettings, as_of: int | None, cache: ExitStack
) -> Book:
    columns, screening = settings.columns, Screening(settings.max_reject_share)
    if (dated is None) == (settings.payments is None):
        raise ConfigError("Give either payments, the claims' yearly columns, or dated_payments.")
    table = open_table(
        claims, "claims", [*columns.claim_id, *settings.categorical], settings.features
    )
    progress("Checking claims")
    table.require("columns.claim_id", *columns.claim_id)
    features, payments = (
        classify(table, settings.features, settings.categorical),
        (settings.payments or [])[: settings.max_age + 1],
    )
    if dated is not None:
        table, payments = with_payments(table, dated, settings, screening, as_of)
    has_delays = bool(columns.report_delay or columns.report_date)
    if as_of is not None:
        check_unmapped(table, settings, screening.findings)
        if not has_delays:
            screening.findings.note(
                "With no report_delay or report_date, every claim is taken as reported in its "
                "origin year, and there is no line for unreported claims."
            )
    seen = view(table, features, payments, settings, as_of)
    marked = table.frame.select(
        table.one_key(columns.claim_id).alias("claim_id"),
        *(value.alias(name) for name, value in seen.values.items()),
        table.reason([*table.key_checks(columns.claim_id), *seen.checks]).alias(REASON),
        F.when(seen.unseen[0], f"{seen.unseen[1]}, and so left out").alias(REMARK),
        table.row().alias(ROW),
    )
    is_unseen = F.col(REMARK).isNotNull()
    reason = F.when(~is_unseen, F.coalesce(REASON, repeated_claim_id()))
    marked = marked.withColumn(REASON, reason).withColumn(ROW, F.when(~usable(), F.col(ROW)))
    paid = F.aggregate("paid", F.lit(0.0), lambda total, one: total + F.coalesce(one, F.lit(0.0)))
    accepted, _ = screening.screen(table, cached(marked, cache), Measures([Amount("paid", paid)]))
    draw = uniform(F.lit(settings.seed), F.col("claim_id"))
    frame = accepted.where(F.col(REMARK).isNull()).select(
        "claim_id", *seen.values, F.floor(draw * BATCHES).alias("batch")
    )
    age = F.col("age").cast("int")
    summed = frame.withColumns(  # Spark 3.5 cannot resolve these within an aggregate
        {
            "pays_later": F.exists("later", lambda amount: amount != 0),
            "paid_so_far": paid,
            "last": F.get("paid", age),
            "before": F.get("paid", age - 1),
        }
    )
    figures = [F.count("*"), F.max("age"), F.count_if("pays_later"), F.max("paid_so_far")]
    figures += [F.max("case_now" if as_of else F.lit(0.0)), _share_that_did_not_fall()]
    count, oldest, later_claims, most_paid, most_case, kept_up = summed.agg(*figures).collect()[0]
    if dated is None and settings.cumulative is None and (kept_up or 0) > _NEVER_FALLING:
        raise InputError(
            f"{table.name}: payments look like totals to date, since on {kept_up:.0%} of the "
            "claims the last is no less than the one before. Set cumulative = true, or false if "
            "they are each year's own."
        )
    if count < _LEAST_CLAIMS or oldest < 1:
        raise InputError(
            " ".join(
                [
                    f"{table.name} needs {_LEAST_CLAIMS} claims and two years of payments to learn "
                    f"from.",
                    *screening.findings.notes,
                ]
            )
        )
    return Book(
        frame,
        table.name,
        _encodings(frame, features, count, table.name),
        count,
        oldest + 1,
        len(payments),
        screening,
        accepted.where(F.col(REMARK).isNotNull()).select("origin", "later"),
        seen.handling,
        has_delays,
        later_claims,
        most_paid,
        most_case,
    )


def _share_that_did_not_fall() -> Column:
    """Of the claims that paid in the year before their last; null if they are too few to tell."""
    last, before = F.col("last"), F.col("before")
    kept_up = F.when(before > 0, F.coalesce(last >= before, F.lit(False)).cast("double"))
    return F.when(F.count(kept_up) >= BATCHES, F.avg(kept_up))


def _encodings(
    frame: DataFrame, features: Sequence[Feature], claims: int, source: str
) -> list[Encoding]:
    sample = frame.where(uniform(F.col("claim_id")) < SAMPLE_ROWS / claims)
    rows = sample.select(*(f"f{i}" for i in range(len(features)))).toPandas()
    encodings = []
    for i, edges in enumerate(
        bin_edges(rows, features, np.ones(len(rows)), [_BINS] * len(features))
    ):
        feature = features[i]
        if edges is not None:
            encodings.append(Encoding(feature.name, None, edges.tolist()))
            continue
        counts = (
            frame.groupBy(f"f{i}").count().orderBy(F.desc("count"), f"f{i}").take(_MOST_LEVELS + 1)
        )
        if len(counts) > _MOST_LEVELS:
            raise InputError(
                f"{source}: {feature.name} has over {_MOST_LEVELS} levels: group them."
            )
        encodings.append(Encoding(feature.name, [level for level, _ in counts], []))
    return encodings
