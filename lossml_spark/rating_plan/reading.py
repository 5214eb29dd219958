"""Read the records, and turn the settings into the hand that the numerics are given."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import progress
from lossml_spark.core.formatting import counted
from lossml_spark.experience.features import choose_features
from lossml_spark.experience.giveaways import check_giveaways
from lossml_spark.experience.layout import Layout, with_role
from lossml_spark.experience.maturity import Standing, check_maturity
from lossml_spark.experience.records import Records, capped, read_records, sample_policies
from lossml_spark.rating_plan.book import SparkBook
from lossml_spark.rating_plan.features import PlanFeature
from lossml_spark.rating_plan.hand import Profile, fixed_tables, hand_and_axes
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.sources.features import Feature
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table
from lossml_udfs.rating_plan.axes import Bands
from lossml_udfs.rating_plan.blocks import CLAIM_VALUES, EVERY, FOLDS, TEST
from lossml_udfs.rating_plan.design import Hand
from lossml_udfs.rating_plan.experience import Experience
from lossml_udfs.rating_plan.plan import FactorTable

_MOST_LEVELS = 50_000


@dataclass(frozen=True)
class Reading:
    """`current_premium` names the column of premium, and then that of exposure if it is earned."""

    records: Records
    experience: Experience
    hand: Hand
    dtypes: dict[str, str]
    current_premium: list[str]


def offset_checks(table: Table, offset: str | None) -> list[Fault]:
    if offset is None:
        return []
    table.require("offset", offset)
    return [*table.number_checks(offset), (table.number(offset) <= 0, f"{offset} is not above 0")]


def read(
    records: Input,
    claims: Input | None,
    settings: PlanSettings,
    cache: ExitStack,
    current: Sequence[FactorTable] = (),
    edited: Sequence[FactorTable] = (),
    is_fit: bool = True,
) -> Reading:
    """With no fit to come, only the `edited` tables' features are read."""
    given = [axis for table in [*current, *edited, *fixed_tables(settings)] for axis in table.axes]
    others = {axis.feature: isinstance(axis, Bands) for axis in given}
    others |= dict.fromkeys([*settings.controls, *settings.territories], False)
    table = _open(records, claims, settings, [name for name, own in others.items() if not own])
    layout = Layout(
        settings.columns,
        settings.features,
        settings.categorical,
        settings.seed,
        settings.max_reject_share,
        settings.cap,
        settings.open_claims,
    )
    rated = _rated(table, layout, settings, others) if is_fit else []
    table.require("controls", *settings.controls)
    table.require("fixed", *settings.fixed)
    table.require("the plan's tables", *others)
    coded = list(dict.fromkeys([*rated, *(Feature(*own) for own in others.items())]))
    for name in {f.name for f in rated if others.get(f.name, f.numeric) != f.numeric}:
        raise ConfigError(f"{name} has bands in a plan that was given, and levels in {table.name}.")
    coordinates = [name for pair in settings.territories.values() for name in pair]
    table.require("territories", *coordinates)
    numbers = [Feature(name, True) for name in [*coordinates, settings.offset] if name]
    checks = offset_checks(table, settings.offset)
    known = [PlanFeature.of(feature.name, feature.numeric) for feature in [*coded, *numbers]]
    book = read_records(table, claims, layout, cache, known, checks)
    if not book.rows:
        raise InputError(f"{table.name} has no usable record.")

    progress("Binning features")
    sample, findings = sample_policies(book, 1.0), book.screening.findings
    check_giveaways(findings, sample, rated)
    profile = Profile(
        [feature.name for feature in rated],
        {f.name: sample[f"f{i}"].to_numpy(float) for i, f in enumerate(coded) if f.numeric},
        sample["exposure"].to_numpy(float),
        _levels(book, coded, settings),
    )
    hand, axes = hand_and_axes(profile, settings, current, edited, findings)
    ordered = [axes[feature.name] for feature in coded]
    rows = _rows(book, len(coded), settings, by_policy=claims is not None)
    experience = Experience(SparkBook(rows, ordered, book.rows, cache), ordered)
    _check_maturity(book, experience, settings)
    premium = _current_premium(table, settings)
    dtypes = {name: table.dtype(name) for name in [*(own.name for own in book.features), *premium]}
    return Reading(book, experience, hand, dtypes, premium)


def _open(records: Input, claims: Input | None, settings: PlanSettings, text: list[str]) -> Table:
    """Where there are counts and no amounts, every claim is one whose amount is not known."""
    columns = settings.columns
    text = [*(columns.policy_id or ["policy_id"]), *settings.categorical, *text]
    table = open_table(records, "records", text, [columns.exposure, *(settings.features or [])])
    has_amounts = claims is not None or table.find(columns.claim_amount)
    wants_amounts = columns.claim_amount != "claim_amount" or settings.model not in (
        None,
        "frequency",
    )
    if has_amounts or wants_amounts or not table.optional("claim_count", columns.claim_count):
        return table
    unknown = F.lit(None).cast("double")
    return replace(table, frame=table.frame.withColumn(columns.claim_amount, unknown))


def _rated(
    table: Table, layout: Layout, settings: PlanSettings, others: Mapping[str, bool]
) -> list[Feature]:
    apart = [*settings.controls, *settings.fixed, settings.offset]
    for name in set(settings.features or []) & set(apart):
        raise ConfigError(f"{name} is a control, fixed or the offset: take it out of features.")
    return [
        replace(feature, numeric=False) if others.get(feature.name) is False else feature
        for feature in choose_features(table, layout)
        if feature.name not in apart
    ]


def _levels(
    book: Records, coded: Sequence[Feature], settings: PlanSettings
) -> dict[str, pd.DataFrame]:
    """Each feature's levels, with the mean coordinates of a territory's, as x and y."""
    first = {name: len(coded) + 2 * i for i, name in enumerate(settings.territories)}
    nowhere = F.lit(None).cast("double")
    values = [
        F.struct(
            F.lit(feature.name).alias("feature"),
            F.col(f"f{i}").alias("level"),
            *(
                (F.col(f"f{first[feature.name] + j}") if feature.name in first else nowhere).alias(
                    axis
                )
                for j, axis in enumerate("xy")
            ),
        )
        for i, feature in enumerate(coded)
        if not feature.numeric
    ]
    if not values:
        return {}
    found = (
        book.frame.select(F.inline(F.array(*values)))
        .where(F.col("level").isNotNull())
        .groupBy("feature", "level")
        .agg(*(F.avg(axis).cast("float").alias(axis) for axis in "xy"))
        .limit(len(values) * _MOST_LEVELS + 1)
        .toPandas()
    )
    for name, count in found["feature"].value_counts().items():
        if count > _MOST_LEVELS:
            raise InputError(
                f"{book.table.name}: {name} has over {_MOST_LEVELS:,} levels. "
                "It looks like an id: leave it out of features."
            )
    return {
        feature.name: found[found["feature"] == feature.name].set_index("level")[["x", "y"]]
        for feature in coded
        if not feature.numeric
    }


def _rows(book: Records, features: int, settings: PlanSettings, by_policy: bool) -> DataFrame:
    """Claims that were listed apart are added to their policy's row."""
    settled, amount, within = F.col("settled"), F.col("amount"), capped(settings.cap)
    beyond = F.col("beyond") if book.basis.column else F.lit(0.0)
    values = [
        F.col("open") + settled,
        settled,
        settled * within,
        settled * (amount - within + beyond),
    ]
    sums = {
        name: F.coalesce(own, F.lit(0.0)) for name, own in zip(CLAIM_VALUES, values, strict=True)
    }
    sums |= {name: F.col(name) for name in ["exposure", *["premium"] * book.has_premium]}
    keys = [F.col(f"f{i}") for i in range(features)] + [F.col("draw")]
    if settings.offset:
        keys.append(F.col(f"f{len(book.features) - 1}").alias("offset"))
    if by_policy:
        rows = book.frame.groupBy(*keys).agg(*(F.sum(own).alias(n) for n, own in sums.items()))
    else:
        rows = book.frame.select(*keys, *(own.alias(name) for name, own in sums.items()))
    place = F.col("draw") / (1 - settings.test_share) * FOLDS
    # The draw within a fold, so that a sample takes from every fold.
    return rows.withColumns({"fold": F.least(F.floor(place), F.lit(TEST)), "draw": place % 1})


def _check_maturity(book: Records, experience: Experience, settings: PlanSettings) -> None:
    totals = experience.totals(EVERY)
    if not totals.valued or settings.model == "frequency":
        return
    claims, opened = totals.claims, totals.claims - totals.valued
    if book.basis.column:
        claims, opened = book.frame.agg(F.sum("seen"), F.sum("unsettled")).collect()[0]
    fact = f"{counted(opened, 'open claim')} taken at the mean settled amount."
    check_maturity(book, Standing(claims, opened, totals.severity), settings.cap, fact)


def _current_premium(table: Table, settings: PlanSettings) -> list[str]:
    columns = settings.columns
    if columns.annual_premium:
        return [columns.annual_premium]
    earned = columns.premium or next(iter(with_role(table, "premium")), None)
    return [earned, columns.exposure] if earned else []
