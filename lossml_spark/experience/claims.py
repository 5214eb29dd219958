"""The claims of records: on the same rows, or listed in another table."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.frames import cached
from lossml_spark.experience.basis import CAPPED, WEIGHT, Basis
from lossml_spark.experience.layout import RecordColumns
from lossml_spark.sources.accounts import REASON, REMARK, Amount, Measures, usable
from lossml_spark.sources.claims import read_status, repeated_claim_id
from lossml_spark.sources.screening import ROW, Screening
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table, first_that_holds, key_names

LOSSES = "losses"
STRANDED, SETTLED, AVERAGED, IN_CELLS = "stranded", "settled", "averaged", "in_cells"
_MOST_OF_A_POLICY = 10  # claims on one row: with more, it sums up a cell of policies
_ON_OPEN = "on open claims"
_UNPAID = "closed with no payment, not counted"
_AVERAGED = "with several claims, each taken at their average, which understates sigma"
_OPEN = "taken as open, with no amount used"


def _claim_count(table: Table, name: str) -> tuple[Column, list[Fault]]:
    return table.number(*table.require("columns.claim_count", name)), table.count_checks(name)


def claims_counted(table: Table, columns: RecordColumns) -> tuple[list[Column], list[Fault]]:
    """The claims that a policy counts, where their amounts are in another table."""
    count, checks = (
        _claim_count(table, columns.claim_count) if columns.claim_count else (F.lit(0.0), [])
    )
    return [count.alias("counted"), F.lit(None).cast("string").alias(REMARK)], checks


def own_claims(table: Table, columns: RecordColumns) -> tuple[list[Column], list[Fault]]:
    """The open count, settled count and amount of records that carry their own claims."""
    name = table.require("columns.claim_amount", columns.claim_amount)[0]
    total, checks = table.number(name), []
    is_open, has_claim = total.isNull(), F.coalesce(total != 0, F.lit(False))
    status_name = table.optional("claim_status", columns.claim_status)
    if status_name:
        status, readable = read_status(table, status_name, may_be_none=True)
        is_open, has_claim = status.eqNullSafe("open"), F.coalesce(status != "none", F.lit(False))
        checks += [readable, ((status == "settled") & table.blank(name), f"{name} is empty")]
    count = has_claim.cast("double")
    if count_name := table.optional("claim_count", columns.claim_count):
        count, count_checks = _claim_count(table, count_name)
        checks += count_checks
        if status_name:
            checks.append(((count > 0) != has_claim, f"{count_name} and {status_name} disagree"))
    for fault, why in table.amount_checks(name, required=False):
        checks.append((fault & ~is_open if status_name else fault, why))  # reserves go unread
    checks.append(((count == 0) & (total > 0), f"{name} is above 0 but there is no claim"))
    paid = (total > 0) & ~is_open if status_name else total > 0
    settled = F.when(paid, count).otherwise(0.0)
    remark = first_that_holds(
        [
            (~is_open & (count > 0) & (total == 0), _UNPAID),
            (
                settled > 1,
                _AVERAGED,
            ),
        ]
    )
    return [
        F.when(is_open, count).otherwise(0.0).alias("open"),
        settled.alias("settled"),
        F.when(paid, F.try_divide(total, count) if count_name else total).alias("amount"),
        total.alias("given"),
        remark.alias(REMARK),
    ], checks


def on_basis(marked: DataFrame, basis: Basis) -> DataFrame:
    """Value the claims as the `basis` has them, from the columns `value`, `weight` and `capped`.

    Valued claims then count as `settled`. `seen` and `unsettled` are the counts as reported, and
    `beyond` is what a claim that was developed within a cap has above it.
    """
    opened, settled, value = F.col("open"), F.col("settled"), F.col("value")
    changes = {"seen": opened + settled, "unsettled": opened, "beyond": F.lit(0.0)}
    if basis.kind == "incurred":
        is_valued = F.coalesce((opened > 0) & (value > 0), F.lit(False))
        changes |= {
            "open": F.when(is_valued, 0.0).otherwise(opened),
            "settled": F.when(is_valued, opened).otherwise(settled),
            "amount": F.when(is_valued, value / opened).otherwise(F.col("amount")),
            "given": F.when(is_valued, value).otherwise(F.col("given")),
        }
    else:
        has_cost = F.coalesce(value > 0, F.lit(False))
        amount = F.col("capped") if basis.is_capped else value
        changes |= {
            "open": F.lit(0.0),
            "settled": F.when(has_cost, F.col("weight")).otherwise(0.0),
            "amount": F.when(has_cost, amount),
            "beyond": F.coalesce(value - amount, F.lit(0.0)),
            "given": value * F.col("weight"),
        }
    return marked.withColumns(changes)


def basis_columns(table: Table, basis: Basis) -> tuple[list[Column], list[Fault]]:
    if basis.column is None:
        return [], []
    names = {"value": basis.column}
    if basis.kind == "ultimate":
        names |= {"weight": WEIGHT} | ({"capped": CAPPED} if basis.is_capped else {})
    values = [table.number(name).alias(own) for own, name in names.items()]
    return values, table.amount_checks(basis.column, required=False)


def own_measures(others: Sequence[Amount]) -> Measures:
    """What to reconcile and to check in records that carry their own claims."""
    given, settled = F.col("given"), F.col("settled")
    losses = Amount(LOSSES, given, {_ON_OPEN: F.when(F.col("open") > 0, given)})
    signals = {
        STRANDED: F.when((F.col("exposure") == 0) & (settled > 0), given),
        SETTLED: settled,
        AVERAGED: F.when(settled > 1, settled),
        IN_CELLS: F.when(settled > _MOST_OF_A_POLICY, settled),
    }
    return Measures([*others, losses], None, signals)


def attach_claims(
    policies: DataFrame,
    table: Table,
    columns: RecordColumns,
    policy_id: list[str],
    basis: Basis,
    screening: Screening,
    cache: ExitStack,
) -> DataFrame:
    """A row per claim, of which a policy's first carries its exposure."""
    key, own_key = key_names(len(policy_id)), columns.claim_policy_id or policy_id
    if len(own_key) != len(key):
        raise ConfigError("columns.claim_policy_id must name as many columns as columns.policy_id.")
    known = policies.groupBy(*key).agg(
        F.min(usable()).alias("accepted"), F.max("exposure").alias("exposure")
    )
    unmatched = first_that_holds(
        [
            (F.col("accepted").isNull(), "no such policy"),
            (~F.col("accepted"), "its policy was rejected"),
        ]
    )
    marked = _mark_claims(table, columns, own_key, basis).join(known, key, "left")
    marked = cached(
        marked.withColumn(REASON, F.coalesce(REASON, repeated_claim_id(), unmatched)), cache
    )
    losses = Amount(LOSSES, F.col("given"), {_ON_OPEN: F.when(F.col("is_open"), F.col("given"))})
    measures = Measures(
        [losses], [_OPEN], {STRANDED: F.when(F.col("exposure") == 0, F.col("amount"))}
    )
    accepted, _ = screening.screen(table, marked, measures, remedy=_remedy)

    of_policy = Window.partitionBy(*key)
    listed = accepted.select(
        *key,
        "is_open",
        "unsettled",
        "amount",
        F.row_number().over(of_policy.orderBy("amount")).alias("number"),
        F.count("*").over(of_policy).alias("listed"),
    )
    first = (F.coalesce("number", F.lit(1)) == 1).cast("int")
    unlisted = F.greatest(F.col("counted") - F.coalesce("listed", F.lit(0)), F.lit(0.0))
    paid = F.col("amount") > 0
    return (
        policies.where(usable())
        .join(listed, key, "left")
        .withColumns(
            {
                "records": first,
                "exposure": first * F.col("exposure"),
                "premium": first * F.col("premium"),
                "open": first * unlisted + F.when(F.col("is_open"), 1.0).otherwise(0.0),
                "settled": F.when(paid, 1.0).otherwise(0.0),
                "amount": F.when(paid, F.col("amount")),
                "unsettled": first * unlisted + F.when(F.col("unsettled"), 1.0).otherwise(0.0),
                "beyond": F.lit(0.0),
            }
        )
        .withColumn("seen", F.col("open") + F.col("settled"))
    )


def open_claims_table(claims: Input, columns: RecordColumns, policy_id: list[str]) -> Table:
    own_key = columns.claim_policy_id or policy_id
    text = [*own_key, *(columns.claim_id or ["claim_id"])]
    return open_table(claims, "claims", text, [*own_key, columns.claim_amount])


def _remedy(reasons: Mapping[str, int]) -> str:
    if "repeated claim id" not in reasons:
        return ""
    return "If a claim has several rows, add them up first, as the exposure job does."


def _mark_claims(
    table: Table, columns: RecordColumns, policy_id: list[str], basis: Basis
) -> DataFrame:
    table.require("columns.policy_id", *policy_id)
    name = table.require("columns.claim_amount", columns.claim_amount)[0]
    claim_id = table.optional_key("claim_id", columns.claim_id)
    is_open, checks = table.blank(name), table.key_checks([*policy_id, *claim_id])
    if status_name := table.optional("claim_status", columns.claim_status):
        status, readable = read_status(table, status_name)
        is_open = status == "open"
        checks.append(readable)
    checks += [(fault & ~is_open, why) for fault, why in table.amount_checks(name)]
    given, unsettled = table.number(name), is_open
    if basis.column:
        is_valued = F.coalesce(is_open & (table.number(basis.column) > 0), F.lit(False))
        given = F.when(is_valued, table.number(basis.column)).otherwise(given)
        is_open &= ~is_valued
        checks += table.amount_checks(basis.column, required=False)
    amount = F.when(~is_open, given)
    remarks = [(amount == 0, _UNPAID), (is_open, _OPEN)]
    return table.frame.select(
        *table.keys(policy_id),
        table.one_key(claim_id).alias("claim_id"),
        is_open.alias("is_open"),
        amount.alias("amount"),
        given.alias("given"),
        unsettled.alias("unsettled"),
        table.reason(checks).alias(REASON),
        first_that_holds(remarks).alias(REMARK),
        table.row().alias(ROW),
    )
