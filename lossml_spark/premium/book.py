"""Read a book for premium models: one row for each policy and set of feature values."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.fan_out import share
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.core.frames import cached
from lossml_spark.core.settings import suggestion
from lossml_spark.experience.giveaways import check_giveaways
from lossml_spark.experience.layout import Layout, RecordColumns, with_role
from lossml_spark.experience.maturity import Standing, check_maturity
from lossml_spark.experience.records import (
    Records,
    capped,
    no_amounts,
    read_records,
    sample_policies,
)
from lossml_spark.premium.settings import PremiumSettings
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault
from lossml_udfs.premium import rows as arrays
from lossml_udfs.premium.model import Model

_MOST_LEVELS = 1000
_LEAST_LOSSES = 30


@dataclass(frozen=True)
class Book:
    """`frame` has f0, f1, ..., loss, exposure, claims, tariff and draw."""

    frame: DataFrame
    inputs: list[arrays.Input]
    rows: int
    rejects: DataFrame
    findings: Findings
    basis: str

    def for_workers(self, most_rows: int, cache: ExitStack) -> DataFrame:
        """The book, or a sample of its policies, as the one value that `fan_out` shares."""
        inputs = self.inputs

        def pack(table: pd.DataFrame) -> arrays.Rows:
            order = [
                "draw",
                *(table.columns.drop("draw") if table["draw"].duplicated().any() else []),
            ]
            return arrays.Rows.of(table.sort_values(order), inputs)

        return share(self.frame.where(F.col("draw") < most_rows / self.rows), pack, cache)

    def off_balance(self, load: Callable[[], Model]) -> float:
        """Losses over a model's premiums. Boosters stopped early fall short by several percent."""
        inputs = self.inputs

        def totals(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            model = load()
            for rows in (arrays.Rows.of(batch, inputs) for batch in batches):
                yield pd.DataFrame(
                    {"loss": [rows.loss.sum()], "premium": model.predict(rows.x) @ rows.exposure}
                )

        sums = self.frame.mapInPandas(totals, "loss double, premium double")
        return sums.agg(F.sum("loss") / F.sum("premium")).collect()[0][0]


def read_book(
    records: Input, claims: Input | None, settings: PremiumSettings, cache: ExitStack
) -> Book:
    read = _read(records, claims, settings, cache)
    features, amount = [f"f{i}" for i in range(len(read.features))], capped(settings.cap)
    settled, opened = F.col("settled"), F.col("open")
    levels = [
        F.slice(F.collect_set(F.coalesce(f, F.lit(""))), 1, _MOST_LEVELS + 1)
        for f, one in zip(features, read.features, strict=True)
        if not one.numeric
    ]
    reported, unsettled, whole = settled + opened, opened, F.col("amount")
    if read.basis.column:
        reported, unsettled, whole = F.col("seen"), F.col("unsettled"), whole + F.col("beyond")
    sums = [settled * amount, settled * whole, settled, reported, unsettled]
    paid, uncapped, settled_count, claim_count, open_count, *seen = read.frame.agg(
        *map(F.sum, sums), *levels
    ).collect()[0]
    if not settled_count:
        raise no_amounts(read)
    inputs = _inputs(read, seen, settings)

    loss = F.coalesce(settled * amount, F.lit(0.0)) + opened * (paid / settled_count)
    summed = read.frame.groupBy("draw", *features).agg(
        F.sum(loss).alias("loss"),
        F.sum("exposure").alias("exposure"),
        F.sum(reported).alias("claims"),
        F.try_divide(F.sum("premium"), F.sum("exposure")).alias("tariff"),
    )
    summed, earns = cached(summed, cache), F.col("exposure") > 0
    counts = [earns, earns & (F.col("loss") > 0), ~earns, ~earns & (F.col("loss") > 0)]
    rows, losses, idle, stranded = summed.agg(*map(F.count_if, counts)).collect()[0]
    if stranded:
        raise InputError(
            f"{read.table.name} has {counted(stranded, 'row')} with claims but no exposure. Give "
            f"them exposure, or leave them and their claims out."
        )
    if (
        losses * min(settings.test_share, 1 - settings.test_share) < _LEAST_LOSSES / 3
        or losses < _LEAST_LOSSES
    ):
        raise InputError(
            f"{read.table.name} has {counted(losses, 'row')} with a loss: too few to test on."
        )

    findings = read.screening.findings
    check_giveaways(findings, sample_policies(read, 1.0), read.features)
    if idle:
        findings.note(f"{read.table.name}: {counted(idle, 'row')} with no exposure, not used.")
    fact = (
        f"{counted(open_count, 'open claim')} taken at the average settled amount, "
        f"{paid / settled_count:,.0f}."
    )
    check_maturity(
        read, Standing(claim_count, open_count, paid / settled_count), settings.cap, fact
    )
    if settings.cap:
        findings.note(
            f"Premiums are capped at {settings.cap:,.0f} a claim: "
            f"add a large-loss load of {uncapped / paid - 1:.1%}."
        )
    return Book(
        summed.where(earns), inputs, rows, read.screening.rejects, findings, read.basis.words
    )


def _read(
    records: Input, claims: Input | None, settings: PremiumSettings, cache: ExitStack
) -> Records:
    """The layouts are those that a risk tree takes, with a few more checks."""
    columns = settings.columns
    text = [*(columns.policy_id or ["policy_id"]), *settings.categorical]
    table = open_table(records, "records", text, [columns.exposure, *(settings.features or [])])
    built = with_role(table, "feature")
    features = (
        settings.features
        or [name for name in built if name != table.find(columns.tariff or "")]
        or None
    )
    loss = columns.loss or (
        "claim_amount" if claims is not None or with_role(table, "policy_id") else "loss"
    )
    checks: list[Fault] = []
    exposure = table.number(*table.require("columns.exposure", columns.exposure))
    if claims is None and not with_role(table, "policy_id"):
        table.require("columns.loss", loss)
        checks += [] if table.find("claim_status") else table.number_checks(loss)
        checks.append(
            (
                (exposure == 0) & (table.number(loss) > 0),
                f"there is a loss but {columns.exposure} is 0",
            )
        )
    for name in table.require("log_features", *settings.log_features):
        checks.append((table.number(name) <= 0, f"{name} is not above 0, so it has no log"))
    if columns.tariff:
        table.require("columns.tariff", columns.tariff)
        checks.append((table.number(columns.tariff) <= 0, f"{columns.tariff} is not above 0"))
    mapped = RecordColumns(
        policy_id=columns.policy_id,
        exposure=columns.exposure,
        claim_amount=loss,
        incurred=columns.incurred,
        claim_count=columns.claim_count,
        annual_premium=columns.tariff,
    )
    layout = Layout(
        mapped,
        features,
        settings.categorical,
        settings.seed,
        settings.max_reject_share,
        settings.cap,
        settings.open_claims,
    )
    return read_records(table, claims, layout, cache, checks=checks)


def _inputs(read: Records, seen: list[list[str]], settings: PremiumSettings) -> list[arrays.Input]:
    numeric = [feature.name for feature in read.features if feature.numeric]
    for name in set(settings.log_features) - set(numeric):
        raise ConfigError(
            f"log_features: {name!r} is not a numeric feature. {suggestion(name, numeric)}"
        )
    levels = dict(
        zip([f.name for f in read.features if not f.numeric], map(sorted, seen), strict=True)
    )
    for name, own in levels.items():
        if len(own) > _MOST_LEVELS:
            raise InputError(
                f"{read.table.name}: {name} has over {_MOST_LEVELS:,} levels: group them."
            )
    return [
        arrays.Input(f.name, levels.get(f.name), f.name in settings.log_features)
        for f in read.features
    ]
