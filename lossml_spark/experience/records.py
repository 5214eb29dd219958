"""Read each layout of records and claims into the one that the methods learn from."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import progress
from lossml_spark.core.frames import cached
from lossml_spark.evaluation.splits import draw, row_identity
from lossml_spark.experience.basis import Basis, choose_basis
from lossml_spark.experience.bins import SAMPLE_ROWS
from lossml_spark.experience.checks import check_repeated_exposure, check_stranded_losses
from lossml_spark.experience.claims import (
    attach_claims,
    basis_columns,
    claims_counted,
    on_basis,
    open_claims_table,
    own_claims,
    own_measures,
)
from lossml_spark.experience.features import choose_features
from lossml_spark.experience.layout import Layout, RecordColumns, with_role
from lossml_spark.sources.accounts import REASON, Amount, Measures
from lossml_spark.sources.features import Feature
from lossml_spark.sources.screening import ROW, Screening
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table, key_names

AS_REPORTED = ("seen", "unsettled", "beyond")


@dataclass(frozen=True)
class Records:
    """`frame` has f0, f1, ... for the features, and then:

    records (1, or 0 on a row that only adds a claim), exposure, premium, open and settled (counts),
    amount (of each settled claim, before any cap) and draw (which decides the split).
    Where the basis values open claims, it also has AS_REPORTED: see `on_basis`.
    """

    frame: DataFrame
    features: list[Feature]
    table: Table
    rows: int
    has_premium: bool
    basis: Basis
    screening: Screening


def read_records(
    records: Input,
    claims: Input | None,
    layout: Layout,
    cache: ExitStack,
    known: Sequence[Feature | None] | None = None,
    checks: Sequence[Fault] = (),
) -> Records:
    """`known` gives the features of a fitted model, with None for those that it does not use.

    `checks` are further reasons to reject a record.
    """
    columns = layout.columns
    text = [*(columns.policy_id or ["policy_id"]), *layout.categorical]
    table = open_table(records, "records", text, [columns.exposure, *(layout.features or [])])
    progress("Checking records")
    features = choose_features(table, layout) if known is None else known
    table.require("features", *(feature.name for feature in features if feature))
    policy_id = table.optional_key("policy_id", columns.policy_id or with_role(table, "policy_id"))
    key = key_names(len(policy_id))
    claim_values, claim_checks = (
        own_claims(table, columns) if claims is None else claims_counted(table, columns)
    )
    if not columns.annual_premium and not columns.premium:
        columns = columns.model_copy(
            update={"premium": next(iter(with_role(table, "premium")), None)}
        )
    has_premium = bool(columns.premium or columns.annual_premium)
    listed = None if claims is None else open_claims_table(claims, columns, policy_id)
    basis = choose_basis(listed or table, layout)
    if listed is None:
        more, faults = basis_columns(table, basis)
        claim_values, claim_checks = [*claim_values, *more], [*claim_checks, *faults]
    marked = _mark(table, columns, features, policy_id, claim_values, [*checks, *claim_checks])

    screening = Screening(layout.max_reject_share)
    amounts = [Amount("exposure", F.col("exposure"))]
    amounts += [Amount("premium", F.col("premium"))] * has_premium
    if listed is None:
        marked = on_basis(marked, basis) if basis.column else marked
        frame, rows = screening.screen(table, marked, own_measures(amounts))
    else:
        if not policy_id:
            raise ConfigError("columns.policy_id is needed to match claims to their policies.")
        repeated = F.count("*").over(Window.partitionBy(*key)) > 1
        why = f"{', '.join(policy_id)} is repeated, so claims cannot be matched"
        marked = cached(marked.withColumn(REASON, F.coalesce(REASON, F.when(repeated, why))), cache)
        _, rows = screening.screen(table, marked, Measures(amounts))
        frame = attach_claims(marked, listed, columns, policy_id, basis, screening, cache)

    values = [f"f{i}" for i in range(len(features))]
    values += ["records", "exposure", "premium", "open", "settled", "amount"]
    identity = [F.col(k) for k in key] or row_identity([F.col(v) for v in values if v != "premium"])
    values += AS_REPORTED if basis.column else []
    frame = frame.select(*values, draw(layout.seed, identity).alias("draw"))
    if claims is not None or not key:  # or else each pass would repeat a shuffle
        frame = cached(frame, cache)
    if not with_role(table, "policy_id"):  # the exposure job's own records are sound
        check_stranded_losses(screening.findings, table.name, screening.tallies[-1])
        if key and claims is None:
            check_repeated_exposure(screening.findings, table.name, frame, len(features))
    screening.findings.note(f"The basis is {basis.words}.")
    described = [feature or Feature("", numeric=True) for feature in features]
    return Records(frame, described, table, rows, has_premium, basis, screening)


def sample_policies(records: Records, most_share: float) -> pd.DataFrame:
    """The rows of the policies with the lowest draws: draw, exposure, claims and the features."""
    share = min(most_share, SAMPLE_ROWS / records.rows)
    features = [f"f{i}" for i in range(len(records.features))]
    claims = (F.col("seen") if records.basis.column else F.col("open") + F.col("settled")).alias(
        "claims"
    )
    sample = records.frame.where(F.col("draw") < share)
    return sample.select("draw", "exposure", claims, *features).toPandas()


def no_amounts(records: Records) -> InputError:
    return InputError(f"{records.table.name} has no settled claim with an amount above 0.")


def capped(cap: float | None) -> Column:
    amount = F.col("amount")
    return amount if cap is None else F.when(amount > cap, cap).otherwise(amount)


def _mark(
    table: Table,
    columns: RecordColumns,
    features: Sequence[Feature | None],
    policy_id: list[str],
    claim_values: list[Column],
    claim_checks: list[Fault],
) -> DataFrame:
    exposure = table.number(*table.require("columns.exposure", columns.exposure))
    checks = [*table.key_checks(policy_id), *table.amount_checks(columns.exposure), *claim_checks]
    checks += [check for feature in features if feature for check in feature.checks(table)]
    premium = F.lit(0.0)
    if name := columns.premium or columns.annual_premium:
        premium = table.number(*table.require("columns.premium", name))
        if columns.premium and table.find(name) in with_role(table, "feature"):
            raise ConfigError(
                f"{name} is repeated on each of a policy's records: map it as the exposure "
                "job's columns.written_premium or, if it is for a year, as columns.annual_premium."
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
