"""Read each layout of records and claims into the one that a tree is grown on."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.errors import ConfigError, InputError
from lossml_spark.evaluation.splits import row_identity
from lossml_spark.exposure.layout import OUTCOME_COLUMNS, ROLE
from lossml_spark.frames import cached
from lossml_spark.risk_tree.settings import RecordColumns, TreeSettings
from lossml_spark.settings import suggestion
from lossml_spark.sources.claims import read_status, repeated_claim_id
from lossml_spark.sources.features import Feature, classify
from lossml_spark.sources.screening import REASON, REMARK, ROW, Screening, usable
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Check, Table, first_that_holds, key_names
from lossml_spark.summary import progress
from lossml_udfs.risk_tree.experience import Centre

_UNPAID = "closed with no payment, not counted"


@dataclass(frozen=True)
class Records:
    """`frame` has f0, f1, ... for the features, and then:

    records (1, or 0 on a row that only adds a claim), exposure, premium, open and settled (counts),
    amount (of each settled claim, before any cap) and draw (which decides the split).
    """

    frame: DataFrame
    features: list[Feature]
    table: Table
    rows: int
    centre: Centre
    screening: Screening


def read_records(
    records: Input,
    claims: Input | None,
    settings: TreeSettings,
    cache: ExitStack,
    known: Sequence[Feature | None] | None = None,
    checks: Sequence[Check] = (),
) -> Records:
    """`known` gives the features of a fitted tree, with None for those that it does not use.

    `checks` are further reasons to reject a record.
    """
    columns = settings.columns
    table = open_table(
        records, "records", [*(columns.policy_id or ["policy_id"]), *settings.categorical]
    )
    progress("Checking records")
    features = _choose_features(table, settings) if known is None else known
    table.require("features", *(feature.name for feature in features if feature))
    policy_id = table.optional_key("policy_id", columns.policy_id or with_role(table, "policy_id"))
    key = key_names(len(policy_id))
    claim_values, claim_checks = (
        _own_claims(table, columns) if claims is None else _counts(table, columns)
    )
    marked = _mark(table, columns, features, policy_id, claim_values, [*checks, *claim_checks])

    screening = Screening(settings.max_reject_share)
    if claims is None:
        frame, rows = screening.screen(table, marked)
    else:
        if not policy_id:
            raise ConfigError("columns.policy_id is needed to match claims to their policies.")
        repeated = F.count("*").over(Window.partitionBy(*key)) > 1
        why = f"{', '.join(policy_id)} is repeated, so claims cannot be matched"
        marked = cached(marked.withColumn(REASON, F.coalesce(REASON, F.when(repeated, why))), cache)
        _, rows = screening.screen(table, marked)
        frame = _attach_claims(marked, claims, columns, policy_id, screening, cache)

    values = [f"f{i}" for i in range(len(features))]
    values += ["records", "exposure", "premium", "open", "settled", "amount"]
    identity = [F.col(k) for k in key] or row_identity([F.col(v) for v in values if v != "premium"])
    frame = frame.select(*values, settings._draw(identity).alias("draw"))
    if claims is not None or not key:  # or else each pass would repeat a shuffle
        frame = cached(frame, cache)
    described = [feature or Feature("", numeric=True) for feature in features]
    return Records(frame, described, table, rows, _centre(frame, table, settings.cap), screening)


def capped(cap: float | None) -> Column:
    amount = F.col("amount")
    return amount if cap is None else F.when(amount > cap, cap).otherwise(amount)


def _centre(frame: DataFrame, table: Table, cap: float | None) -> Centre:
    means = frame.agg(F.avg(capped(cap)), F.avg(F.log(capped(cap)))).collect()[0]
    if means[0] is None:
        raise InputError(f"{table.name} has no settled claim with an amount above 0.")
    return Centre(*(float(f"{mean:.6g}") for mean in means))


def with_role(table: Table, role: str) -> list[str]:
    """The columns that the exposure job marked as the policy's key or its features."""
    return [field.name for field in table.frame.schema if field.metadata.get(ROLE) == role]


def _choose_features(table: Table, settings: TreeSettings) -> list[Feature]:
    columns, from_exposure_job = settings.columns, bool(with_role(table, "policy_id"))
    names = settings.features
    if names is None:
        if not from_exposure_job:
            raise ConfigError(f"features is required. {table.name} has: {', '.join(table.dtypes)}.")
        premiums = [table.find(name) for name in (columns.premium, columns.annual_premium) if name]
        names = [name for name in with_role(table, "feature") if name not in premiums]
        names.append("prior_claims")
    table.require("features", *names)
    outcomes = [columns.exposure, columns.claim_amount, columns.claim_count, columns.claim_status]
    outcomes += OUTCOME_COLUMNS if from_exposure_job else []
    for name in names:
        if table.find(name) in {table.find(outcome) for outcome in outcomes if outcome}:
            raise ConfigError(
                f"{name} cannot be a feature: it gives away whether there was a claim."
            )
    features = classify(table, list(dict.fromkeys(names)), settings.categorical)
    numeric = [feature.name for feature in features if feature.numeric]
    for name in settings.monotone:
        if name not in numeric:
            raise ConfigError(
                f"monotone: {name!r} is not a numeric feature. {suggestion(name, numeric)}"
            )
    return features


def _mark(
    table: Table,
    columns: RecordColumns,
    features: Sequence[Feature | None],
    policy_id: list[str],
    claim_values: list[Column],
    claim_checks: list[Check],
) -> DataFrame:
    exposure = table.number(*table.require("columns.exposure", columns.exposure))
    checks = [*table.key_checks(policy_id), *table.amount_checks(columns.exposure), *claim_checks]
    checks += [check for feature in features if feature for check in feature.checks(table)]
    premium = F.lit(0.0)
    if name := columns.premium or columns.annual_premium:
        premium = table.number(*table.require("columns.premium", name))
        if columns.premium and table.find(name) in with_role(table, "feature"):
            raise ConfigError(
                f"{name} is repeated on each of a policy's records: name it as "
                f"columns.annual_premium."
            )
        premium = premium * exposure if columns.annual_premium else premium
        checks += table.number_checks(name)
    return table.frame.select(
        *table.keys(policy_id),
        *((f.value(table) if f else F.lit(0.0)).alias(f"f{i}") for i, f in enumerate(features)),
        F.lit(1).alias("records"),
        exposure.alias("exposure"),
        premium.alias("premium"),
        *claim_values,
        table.reason(checks).alias(REASON),
        table.row().alias(ROW),
    )


def _claim_count(table: Table, name: str) -> tuple[Column, list[Check]]:
    return table.number(*table.require("columns.claim_count", name)), table.count_checks(name)


def _counts(table: Table, columns: RecordColumns) -> tuple[list[Column], list[Check]]:
    """The claims that a policy counts, where their amounts are in another table."""
    count, checks = (
        _claim_count(table, columns.claim_count) if columns.claim_count else (F.lit(0.0), [])
    )
    return [count.alias("counted"), F.lit(None).cast("string").alias(REMARK)], checks


def _own_claims(table: Table, columns: RecordColumns) -> tuple[list[Column], list[Check]]:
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
                "with several claims, each taken at their average, which understates sigma",
            ),
        ]
    )
    return [
        F.when(is_open, count).otherwise(0.0).alias("open"),
        settled.alias("settled"),
        F.when(paid, F.try_divide(total, count) if count_name else total).alias("amount"),
        remark.alias(REMARK),
    ], checks


def _attach_claims(
    policies: DataFrame,
    claims: Input,
    columns: RecordColumns,
    policy_id: list[str],
    screening: Screening,
    cache: ExitStack,
) -> DataFrame:
    """A row per claim, of which a policy's first carries its exposure."""
    key, own_key = key_names(len(policy_id)), columns.claim_policy_id or policy_id
    if len(own_key) != len(key):
        raise ConfigError("columns.claim_policy_id must name as many columns as columns.policy_id.")
    table = open_table(claims, "claims", [*own_key, *(columns.claim_id or ["claim_id"])])
    known = policies.groupBy(*key).agg(F.min(usable()).alias("accepted"))
    unmatched = first_that_holds(
        [
            (F.col("accepted").isNull(), "no such policy"),
            (~F.col("accepted"), "its policy was rejected"),
        ]
    )
    marked = _mark_claims(table, columns, own_key).join(known, key, "left")
    marked = cached(
        marked.withColumn(REASON, F.coalesce(REASON, repeated_claim_id(), unmatched)), cache
    )
    accepted, _ = screening.screen(table, marked)

    of_policy = Window.partitionBy(*key)
    listed = accepted.select(
        *key,
        "is_open",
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
            }
        )
    )


def _mark_claims(table: Table, columns: RecordColumns, policy_id: list[str]) -> DataFrame:
    table.require("columns.policy_id", *policy_id)
    name = table.require("columns.claim_amount", columns.claim_amount)[0]
    claim_id = table.optional_key("claim_id", columns.claim_id)
    is_open, checks = table.blank(name), table.key_checks([*policy_id, *claim_id])
    if status_name := table.optional("claim_status", columns.claim_status):
        status, readable = read_status(table, status_name)
        is_open = status == "open"
        checks.append(readable)
    checks += [(fault & ~is_open, why) for fault, why in table.amount_checks(name)]
    amount = F.when(~is_open, table.number(name))
    remarks = [(amount == 0, _UNPAID), (is_open, "taken as open, with no amount used")]
    return table.frame.select(
        *table.keys(policy_id),
        table.one_key(claim_id).alias("claim_id"),
        is_open.alias("is_open"),
        amount.alias("amount"),
        table.reason(checks).alias(REASON),
        first_that_holds(remarks).alias(REMARK),
        table.row().alias(ROW),
    )
