"""Read a book for premium models: one row for each policy and set of feature values."""

import pickle
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.fan_out import share
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.core.frames import cached
from lossml_spark.core.settings import suggestion
from lossml_spark.experience.bins import SAMPLE_ROWS
from lossml_spark.experience.features import choose_features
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
from lossml_spark.premium.competitors import with_prices
from lossml_spark.premium.settings import PremiumSettings
from lossml_spark.sources.features import Feature
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table
from lossml_udfs.arrays import Floats
from lossml_udfs.premium import rows as arrays
from lossml_udfs.premium.model import Model

_MOST_LEVELS = 1000
_LEAST_LOSSES = 30
_PICKLED = "value binary"
Sums = dict[Any, Floats]


@dataclass(frozen=True)
class Book:
    """`frame` has f0, f1, ..., loss, exposure, claims and draw; and any tariff, offset and prices.

    `sample` has the features of some of its rows, as a matrix.
    """

    frame: DataFrame
    inputs: list[arrays.Input]
    rows: int
    rejects: DataFrame
    findings: Findings
    basis: str
    sample: Floats

    def sampled(self, most_rows: int) -> "Book":
        """All of it, or about that many rows, in whole policies."""
        if most_rows >= self.rows:
            return self
        frame = self.frame.where(F.col("draw") < most_rows / self.rows)
        return replace(self, frame=frame, rows=most_rows)

    def for_workers(self, most_rows: int, cache: ExitStack) -> DataFrame:
        """The book, or a sample of its policies, as the one value that `fan_out` shares."""
        inputs = self.inputs

        def compact(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            for batch in batches:
                yield _pickled(arrays.Rows.of(batch, inputs).compact())

        def pack(parts: pd.DataFrame) -> arrays.Rows:
            return arrays.Rows.in_order(list(map(_unpickled, parts["value"])))

        return share(self.sampled(most_rows).frame.mapInPandas(compact, _PICKLED), pack, cache)

    def total(self, start: Callable[[], Callable[[arrays.Rows], Sums]]) -> Sums:
        """Add up sums over all the rows. In each task, `start` gives the function for a batch."""
        inputs = self.inputs

        def of_partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            sums = start()
            yield _added(sums(arrays.Rows.of(batch, inputs)) for batch in batches if len(batch))

        def of_all(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            yield _added(_unpickled(part) for batch in batches for part in batch["value"])

        parts = self.frame.mapInPandas(of_partition, _PICKLED)
        return _unpickled(parts.repartition(1).mapInPandas(of_all, _PICKLED).collect()[0][0])

    def off_balance(self, load: Callable[[], Model]) -> float:
        """Losses over a model's premiums. Boosters stopped early fall short by several percent."""

        def start() -> Callable[[arrays.Rows], Sums]:
            model = load()
            return lambda rows: {
                "loss": rows.loss.sum(),
                "premium": rows.with_offset(model.predict(rows.x)) @ rows.exposure,
            }

        sums = self.total(start)
        return float(sums["loss"] / sums["premium"])


def _pickled(value: Any) -> pd.DataFrame:
    """Compressed, since the worker that gathers these holds each of them twice."""
    return pd.DataFrame({"value": [zlib.compress(pickle.dumps(value), 1)]})


def _unpickled(value: bytes) -> Any:
    return pickle.loads(zlib.decompress(value))


def _added(parts: Iterable[Sums]) -> pd.DataFrame:
    total: Sums = {}
    for part in parts:
        total = {name: own + total.get(name, 0) for name, own in part.items()} or total
    return _pickled(total)


def read_book(
    records: Input, claims: Input | None, settings: PremiumSettings, cache: ExitStack
) -> Book:
    read, given = _read(records, claims, settings, cache)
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
    summed = read.frame.groupBy("draw", *features, *given).agg(
        F.sum(loss).alias("loss"),
        F.sum("exposure").alias("exposure"),
        F.sum(reported).alias("claims"),
        F.try_divide(F.sum("premium"), F.sum("exposure")).alias("tariff"),
    )
    summed = summed if settings.columns.tariff else summed.drop("tariff")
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
    sample = sample_policies(read, 1.0)
    check_giveaways(findings, sample, read.features)
    if settings.columns.offset:
        _check_offset(findings, read, settings.columns.offset)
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
    frame, x = summed.where(earns), arrays.matrix(sample[sample["exposure"] > 0], inputs)
    return Book(frame, inputs, rows, read.screening.rejects, findings, read.basis.words, x)


def _read(
    records: Input, claims: Input | None, settings: PremiumSettings, cache: ExitStack
) -> tuple[Records, list[str]]:
    """The layouts are those that a risk tree takes, with a few more checks.

    The records come with the names of their columns for the offset and the competitors' prices.
    """
    columns = settings.columns
    text = [*(columns.policy_id or ["policy_id"]), *settings.categorical]
    table = open_table(records, "records", text, [columns.exposure, *(settings.features or [])])
    table, prices = with_prices(table, settings.competitors)
    given = {f"price{i}": name for i, name in enumerate(prices)}
    if columns.offset:
        given["offset"] = _offset(table, columns.offset, columns.exposure)
    not_features = [table.find(columns.tariff or ""), *given.values()]
    built = [name for name in with_role(table, "feature") if name not in not_features]
    features = settings.features or built or None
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
    for role, name in given.items():
        hint = ": an offset is a factor, not its log" * (role == "offset")
        checks += table.number_checks(name)
        checks.append((table.number(name) <= 0, f"{name} is not above 0{hint}"))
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
    # The given numbers travel as further features, and then take their own names.
    rated = choose_features(table, layout)
    carried = [Feature(name, numeric=True) for name in given.values()]
    read = read_records(table, claims, layout, cache, [*rated, *carried], checks)
    names = {f"f{i}": role for i, role in enumerate(given, len(rated))}
    return replace(read, frame=read.frame.withColumnsRenamed(names), features=rated), list(given)


def _offset(table: Table, offset: str, exposure: str) -> str:
    (name,) = table.require("columns.offset", offset)
    if name == table.find(exposure):
        raise ConfigError(
            f"columns.offset: {name} is the exposure, which is already allowed for. "
            "An offset is a fixed factor of the rate."
        )
    return name


def _check_offset(findings: Findings, read: Records, offset: str) -> None:
    """Fixed factors do not stay fixed if the feature that they go by is fitted as well."""
    features = {f"f{i}": feature.name for i, feature in enumerate(read.features)}
    sample = read.frame.where(F.col("draw") < SAMPLE_ROWS / read.rows)
    rows = sample.select("offset", *features).toPandas()
    for column, name in features.items():
        offsets = rows.groupby(column, dropna=False)["offset"].nunique()
        if 1 < rows["offset"].nunique() <= len(offsets) < len(rows) / 2 and offsets.max() == 1:
            findings.warn(
                "offset_refitted",
                len(offsets),
                f"{offset} is decided by {name}, which is also a feature, so the models will undo "
                f"it. To keep those factors fixed, leave {name} out of features.",
            )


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
