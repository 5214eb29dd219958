"""Claims as they stood on the valuation date, each checked against its policy's cover."""

from datetime import date

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError
from lossml_spark.exposure.layout import ExposureColumns
from lossml_spark.sources.claims import read_status, repeated_claim_id
from lossml_spark.sources.screening import REASON, REMARK, ROW, usable
from lossml_spark.sources.table import Fault, Table, first_that_holds, key_names


def mark_claims(
    claims: DataFrame, policies: DataFrame, columns: ExposureColumns, as_of: date, keep_zero: bool
) -> DataFrame:
    """Set each claim against its policy and the other claims; `counts` marks those that cut."""
    key = key_names(len(columns.policy_id))
    day = F.col("day")
    after_as_of = day > F.unix_date(F.lit(as_of))
    unpaid = F.col("claim_amount") == 0

    claims = claims.withColumn(REASON, F.coalesce(F.col(REASON), repeated_claim_id()))

    cover = (
        policies.join(claims, key, "left_semi")
        .groupBy(*key)
        .agg(
            F.collect_list(F.when(F.col("earns"), F.struct("start", "end"))).alias("cover"),
            F.max(~usable()).alias("has_rejects"),
        )
    )
    outside = ~after_as_of & ~F.exists("cover", lambda c: (c.start <= day) & (day < c.end))
    uncovered = first_that_holds(
        [
            (F.col("cover").isNull(), "no such policy"),
            (outside & F.col("has_rejects"), "outside cover, and a row of its policy was rejected"),
            (outside, "outside cover"),
        ]
    )
    remarks = [(after_as_of, "dated after as_of, not counted")]
    remarks.append((unpaid, f"closed with no payment, {'kept' if keep_zero else 'not counted'}"))
    is_claim = F.lit(True) if keep_zero else ~F.coalesce(unpaid, F.lit(False))
    return (
        claims.join(cover, key, "left")
        .withColumn(REASON, F.coalesce(F.col(REASON), uncovered))
        .withColumn(REMARK, first_that_holds(remarks))
        .withColumn("counts", usable() & ~after_as_of & is_claim)
        .drop("cover", "has_rejects")
    )


def read_claims(table: Table, columns: ExposureColumns, as_of: date) -> DataFrame:
    """Every claim as key, day, id, status and amount, with a reason where it is unreadable."""
    policy_id = table.require("columns.policy_id", *(columns.claim_policy_id or columns.policy_id))
    if len(policy_id) != len(columns.policy_id):
        raise ConfigError("columns.claim_policy_id must name as many columns as columns.policy_id.")
    table.require("columns.claim_date", columns.claim_date)
    table.require("columns.claim_amount", columns.claim_amount)
    claim_id = table.optional_key("claim_id", columns.claim_id)

    settled, status_checks = _settled(table, columns, as_of)
    # An open claim's amount is a reserve: it is neither used nor checked.
    amount_checks = [
        (settled & fault, why) for fault, why in table.amount_checks(columns.claim_amount)
    ]
    checks = [
        *table.key_checks([*policy_id, *claim_id]),
        *table.date_checks(columns.claim_date),
        *status_checks,
        *amount_checks,
    ]
    return table.frame.select(
        *table.keys(policy_id),
        F.unix_date(table.date(columns.claim_date)).alias("day"),
        table.one_key(claim_id).alias("claim_id"),
        F.when(settled, "settled").otherwise("open").alias("claim_status"),
        F.when(settled, table.number(columns.claim_amount)).alias("claim_amount"),
        table.reason(checks).alias(REASON),
        table.row().alias(ROW),
    )


def _settled(table: Table, columns: ExposureColumns, as_of: date) -> tuple[Column, list[Fault]]:
    """Whether a claim was closed by `as_of`, from its status, its close date or both."""
    settled, checks = F.lit(True), []
    status_name = table.optional("claim_status", columns.claim_status)
    close_name = table.optional("close_date", columns.close_date)
    if status_name:
        status, readable = read_status(table, status_name)
        settled, checks = status == "settled", [readable]
    if close_name:
        closed = table.date(close_name)
        settled = settled & F.coalesce(closed <= F.lit(as_of), F.lit(status_name is not None))
        checks += table.date_checks(close_name, required=False)
        early = closed < table.date(columns.claim_date)
        checks.append((early, f"{close_name} is before {columns.claim_date}"))
    if not status_name and not close_name:
        table.findings.note(
            f"{table.name} has no claim_status or close_date, so every claim is taken as settled."
        )
    return settled, checks
