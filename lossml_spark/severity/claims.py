"""Read claims, place each in its segment and its part of the data, and trend and cap them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from math import ceil

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import progress
from lossml_spark.core.frames import cached, to_spark
from lossml_spark.evaluation.splits import draw, row_identity
from lossml_spark.severity.open_claims import STILL_OPEN, VALUED, OpenClaims
from lossml_spark.severity.piles import check_piles, check_short_of_limits, check_unmapped_limit
from lossml_spark.severity.recent_years import check_recent_years
from lossml_spark.severity.settings import SeveritySettings
from lossml_spark.severity.universe import Universe, distinct_segments, feature_checks, from_tables
from lossml_spark.sources.accounts import REASON, REMARK, Amount, Measures, usable
from lossml_spark.sources.claims import repeated_claim_id
from lossml_spark.sources.features import classify
from lossml_spark.sources.screening import ROW, Screening, pin_reason
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table, first_that_holds, key_names
from lossml_udfs.severity.cells import TEST_PART, TRAIN_PART
from lossml_udfs.severity.pricing.sample import FOLDS, TEST_FOLD

_LEAST_BATCHES = 20
_MEASURES = {"amount": "losses", "count": "claims", "exposure": "exposure"}
_FLAGS = {"yes": ["true", "t", "yes", "y", "1"], "no": ["false", "f", "no", "n", "0"]}
_Read = tuple[dict[str, Column], list[Fault], list[Fault]]  # values, faults, and rows to set aside


@dataclass(frozen=True)
class Claims:
    """`frame` has segment, part, fold and the family's columns, before any trend."""

    frame: DataFrame
    name: str
    universe: Universe
    screening: Screening
    open_claims: str | None  # "incurred" or "ultimate", if any are in the frame


def batch_count(settings: SeveritySettings) -> int:
    folds = settings.sweep.folds or 1
    return folds * ceil(_LEAST_BATCHES / folds)


def read_claims(
    claims: Input, universe: Sequence[Input], settings: SeveritySettings, cache: ExitStack
) -> Claims:
    """With no universe given, it is the segments that the claims are in."""
    screening, key = Screening(settings.max_reject_share), key_names(len(settings.segments))
    segments = None
    if universe:
        segments = from_tables(universe, settings, screening.findings)
    text = [*settings.segments, *settings.categorical, *(settings.columns.claim_id or ["claim_id"])]
    value = (
        settings.columns.claim_count if settings.family == "poisson" else settings.columns.amount
    )
    needs = [*settings.segments, value]
    table = open_table(claims, "claims", text, needs)
    progress("Checking claims")
    table.require("segments", *settings.segments)
    claim_id = table.optional_key("claim_id", settings.columns.claim_id)
    features = [] if universe else classify(table, settings.features, settings.categorical)
    opened = None if settings.family == "poisson" else OpenClaims.of(table, settings)
    values, checks, idle = _amounts(table, settings, opened) if opened else _counts(table, settings)
    checks = [
        *table.key_checks([*settings.segments, *claim_id]),
        *checks,
        *feature_checks(table, features),
    ]
    date = settings.columns.date if opened else None
    marked = table.frame.select(
        *table.keys(settings.segments),
        *(feature.value(table).alias(f"f{i}") for i, feature in enumerate(features)),
        *(value.alias(name) for name, value in values.items()),
        (opened.is_open if opened else F.lit(False)).alias("is_open"),
        (table.year(date)[0] if date and table.is_sure(date) else F.lit(0)).alias("dated"),
        table.one_key(claim_id).alias("claim_id"),
        table.reason(checks).alias(REASON),
        first_that_holds(idle).alias(REMARK),
        table.row().alias(ROW),
    )
    sums = ["count", "exposure"] if settings.family == "poisson" else ["amount"]
    amounts = [Amount(_MEASURES[name], F.col(name)) for name in sums]
    measures = Measures(amounts, signals={VALUED: F.col("is_open")})
    may_hide_limits = opened and not (settings.columns.limit or settings.columns.censored)
    if may_hide_limits:
        check_unmapped_limit(table, values["amount"])
    if claim_id:
        marked = marked.withColumn(REASON, F.coalesce(REASON, repeated_claim_id()))
    if segments is None:
        marked = pin_reason(marked)
        if marked.where(usable()).isEmpty():
            screening.screen(table, marked)
        segments = distinct_segments(
            marked.where(usable()), table.name, settings.segments, features, settings
        )

    numbers = F.broadcast(to_spark(marked.sparkSession, segments.numbered()))
    unknown = F.when(
        F.col("segment").isNull(), f"{', '.join(settings.segments)} is not in the universe"
    )
    marked = marked.join(numbers, key, "left").withColumn(REASON, F.coalesce(REASON, unknown))
    accepted, rows = screening.screen(table, marked, measures)
    tally = screening.tallies[-1]
    if opened:
        opened.check(screening.findings, tally, rows)
    identity = (
        [F.col("claim_id")] if claim_id else row_identity([F.col(c) for c in (*key, *values)])
    )
    frame = accepted.where(F.col(REMARK).isNull()).withColumn("draw", draw(settings.seed, identity))
    split = _part(settings).alias("part"), _fold(settings).alias("fold")
    frame = cached(frame.select("segment", *split, "dated", *values), cache)
    if frame.isEmpty():
        raise InputError(
            " ".join([f"{table.name} has no claim to fit.", *screening.findings.notes])
        )
    if may_hide_limits:
        check_piles(screening.findings, table.name, frame)
    if settings.columns.limit:
        check_short_of_limits(screening.findings, table.name, frame)
    if date:
        check_recent_years(screening.findings, table.name, frame)
    if date and not settings.trend:
        screening.findings.note(
            "No trend is applied: set trend = {} to estimate one, or trend.rate."
        )
    valued_at = opened.kind if opened and tally.signal(VALUED) else None
    return Claims(frame, table.name, segments, screening, valued_at)


def _fold(settings: SeveritySettings) -> Column:
    """To learn weights and choose curves, each fold is held out in turn."""
    own = F.col("draw")
    return (
        F.when(own >= 1 - settings.test_share, TEST_FOLD)
        .otherwise(F.floor(own * 1e6) % FOLDS)
        .cast("int")
    )


def _part(settings: SeveritySettings) -> Column:
    own, end = F.col("draw"), 1 - settings.test_share
    start = 0.0 if settings.sweep.folds else settings.train_share
    batch = 1 + F.floor((own - start) / (end - start) * batch_count(settings))
    return F.when(own >= end, TEST_PART).when(own < start, TRAIN_PART).otherwise(batch).cast("int")


def _amounts(table: Table, settings: SeveritySettings, opened: OpenClaims) -> _Read:
    columns = settings.columns
    for setting in ("amount", "limit", "censored", "truncation", "date"):
        if name := getattr(columns, setting):
            table.require(f"columns.{setting}", name)
    amount = F.when(opened.is_valued, opened.amount).otherwise(table.number(columns.amount))
    checks: list[Fault] = []
    truncation, limit = F.lit(settings.truncation or 0.0), F.lit(float("inf"))
    censored, year = F.lit(False), F.lit(0)
    if columns.truncation:
        truncation = F.coalesce(table.number(columns.truncation), F.lit(0.0))
        checks += table.amount_checks(columns.truncation, required=False)
    checks.append(
        ((amount > 0) & (amount < truncation), f"{columns.amount} is below its truncation point")
    )
    if columns.limit:
        limit = F.coalesce(table.number(columns.limit), limit)
        checks += table.number_checks(columns.limit, required=False)
        checks.append((limit <= 0, f"{columns.limit} is not above 0 (leave it empty for no limit)"))
    if columns.censored:
        censored = table.word(columns.censored, _FLAGS) == "yes"
        checks.append((censored.isNull(), f"{columns.censored} is not true or false"))
    if settings.trend and columns.date:
        year, readable = table.year(columns.date)
        checks += [
            readable,
            (~year.between(1901, 2200), f"{columns.date} looks like a placeholder"),
        ]
    is_left_out = opened.is_open & ~opened.is_valued
    checks = [
        *opened.checks,
        *((fault & ~opened.is_open, why) for fault, why in table.amount_checks(columns.amount)),
        *((fault & ~is_left_out, why) for fault, why in checks),
    ]
    idle: list[Fault] = [
        (is_left_out, STILL_OPEN),
        (amount == 0, "closed with no payment, not counted"),
    ]
    values = {"amount": amount, "censored": censored, "truncation": truncation, "limit": limit}
    return values | {"year": year}, checks, idle


def _counts(table: Table, settings: SeveritySettings) -> _Read:
    names = settings.columns.claim_count, settings.columns.exposure
    count = table.number(*table.require("columns.claim_count", names[0]))
    exposure = table.number(*table.require("columns.exposure", names[1]))
    checks = [
        *table.count_checks(names[0]),
        *table.amount_checks(names[1]),
        ((exposure == 0) & (count > 0), f"there are claims but {names[1]} is 0"),
    ]
    return (
        {"count": count, "exposure": exposure},
        checks,
        [(exposure == 0, "with no exposure, not counted")],
    )


def trended(claims: DataFrame, rate: float, to_year: int) -> DataFrame:
    """Trend moves a claim's truncation point with it. Limits stay, so trend can censor a claim."""
    factor, limit = F.pow(F.lit(1 + rate), to_year - F.col("year")), F.col("limit")
    paid = F.least("amount", limit)
    amount = F.least(paid * factor, limit)
    return claims.withColumns(
        {
            "amount": amount,
            "censored": F.col("censored") | (paid >= limit) | (amount >= limit),
            "truncation": F.least(F.col("truncation") * factor, amount),
        }
    )
