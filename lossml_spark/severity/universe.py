"""The universe: every segment that needs a curve, with its features, in the order of its keys."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, in_words, listing
from lossml_spark.severity.settings import SeveritySettings
from lossml_spark.sources.features import Feature, classify
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Fault, Table, key_names
from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.family import Family

_MOST_LEVELS = 200


@dataclass(frozen=True)
class Universe:
    keys: pd.DataFrame  # text
    features: pd.DataFrame  # floats, or text for levels

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Ints) -> "Universe":
        return Universe(*(t.iloc[rows].reset_index(drop=True) for t in (self.keys, self.features)))

    def numbered(self) -> pd.DataFrame:
        """The keys as key_0, key_1, ..., and each segment's number."""
        return self.keys.set_axis(key_names(self.keys.shape[1]), axis=1).assign(
            segment=range(len(self))
        )


def feature_checks(table: Table, features: Sequence[Feature]) -> list[Fault]:
    """A distance needs every feature, so none may be missing."""
    return [check for feature in features for check in feature.required(table)]


def from_tables(given: Sequence[Input], settings: SeveritySettings, findings: Findings) -> Universe:
    """Cross the tables, each of which gives some of the keys and some of the features."""
    tables = [open_table(g, "universe", [*settings.segments, *settings.categorical]) for g in given]
    for name in dict.fromkeys([*settings.segments, *settings.features]):
        holders = [table.name for table in tables if table.find(name)]
        if not holders and len(tables) == 1:
            tables[0].require("segments and features", name)
        if len(holders) != 1:
            found = f"is in {' and '.join(holders)}" if holders else "is in none of them"
            raise InputError(
                f"Column {name} must be in just one table of the universe; it {found}."
            )
    parts = []
    for table in tables:
        keys = [name for name in settings.segments if table.find(name)]
        if not keys:
            raise InputError(
                f"{table.name} has none of the segment keys: {listing(settings.segments)}."
            )
        names = [name for name in settings.features if table.find(name)]
        features = classify(table, names, [name for name in settings.categorical if name in names])
        reason = table.reason([*table.key_checks(keys), *feature_checks(table, features)])
        faulty = F.min(
            F.when(reason.isNotNull(), F.concat(reason, F.lit(", in the row "), table.row()))
        )
        if fault := table.frame.agg(faulty).collect()[0][0]:
            raise InputError(f"{table.name}: {fault}.")
        values = [feature.value(table).alias(f"f{i}") for i, feature in enumerate(features)]
        rows = table.frame.select(*table.keys(keys), *values)
        parts.append(distinct_segments(rows, table.name, keys, features, settings))
    _check_size(prod(map(len, parts)), settings)
    picks = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
    crossed = [part[rows] for part, rows in zip(parts, picks, strict=True)]
    universe = Universe(
        pd.concat([part.keys for part in crossed], axis=1)[settings.segments],
        pd.concat([part.features for part in crossed], axis=1)[settings.features],
    )
    for table in tables:
        findings.add(table.findings)
    return universe[universe.keys.sort_values(settings.segments).index.to_numpy()]


def distinct_segments(
    rows: DataFrame,
    source: str,
    keys: list[str],
    features: Sequence[Feature],
    settings: SeveritySettings,
) -> Universe:
    """The segments of rows that have key_0, key_1, ... and f0, f1, ..."""
    key, own = key_names(len(keys)), [f"f{i}" for i in range(len(features))]
    ends = [
        end(name).alias(name + suffix)
        for name in own
        for end, suffix in ((F.min, ""), (F.max, "+"))
    ]
    grouped = rows.groupBy(*key).agg(F.count("*"), *ends)
    found = grouped.limit(settings.max_segments + 1).toPandas().sort_values(key, ignore_index=True)
    if found.empty:
        raise InputError(f"{source} has no segments.")
    _check_size(len(found), settings)
    for name, feature in zip(own, features, strict=True):
        for _, row in found[found[name] != found[name + "+"]].head(1).iterrows():
            raise InputError(
                f"{source}: {feature.name} must be the same throughout a segment, but "
                f"{_named(keys, row[key])} has {row[name]} and {row[name + '+']}. "
                "Add it to segments, or leave it out of features."
            )
        if not feature.numeric and (levels := found[name].nunique()) > _MOST_LEVELS:
            raise InputError(
                f"{source}: {feature.name} has {levels:,} levels, and a feature may have "
                f"{_MOST_LEVELS}. Describe them by numbers, such as coordinates."
            )
    return Universe(
        found[key].set_axis(keys, axis=1), found[own].set_axis([f.name for f in features], axis=1)
    )


def _named(keys: Sequence[str], values: pd.Series) -> str:
    return in_words(dict(zip(keys, values, strict=True)))


def _check_size(segments: int, settings: SeveritySettings) -> None:
    if segments > settings.max_segments:
        raise InputError(
            f"The universe has more than max_segments ({settings.max_segments:,}) segments: "
            f"use coarser keys than {listing(settings.segments)}, or raise the limit."
        )


def read_prior(
    given: Input | None, universe: Universe, family: Family, findings: Findings
) -> Floats:
    """Each segment's a priori parameters; NaN where none is given."""
    names, keys = list(family.parameters), list(universe.keys.columns)
    if given is None:
        return np.full((len(universe), len(names)), np.nan)
    table = open_table(given, "prior", keys)
    table.require("the prior", *keys, *names)
    checks = table.key_checks(keys)
    for name, positive in zip(names, family.positive, strict=True):
        checks += [
            *table.number_checks(name),
            (F.lit(positive) & (table.number(name) <= 0), f"{name} is not above 0"),
        ]
    values = [table.number(name).alias(name) for name in names]
    rows = table.frame.select(
        *table.keys(keys), *values, table.reason(checks).alias("fault")
    ).toPandas()
    key = key_names(len(keys))
    rows.loc[rows.duplicated(key), "fault"] = "a segment is repeated"
    for _, row in rows[rows["fault"].notna()].head(1).iterrows():
        raise InputError(f"{table.name}: {row['fault']}, at {_named(keys, row[key])}.")
    prior = universe.numbered().merge(rows, on=key, how="left")[names].to_numpy(float)
    matched = int(np.sum(~np.isnan(prior[:, 0])))
    if not matched:
        raise InputError(
            f"{table.name}: none of its rows is a segment of the universe, by {listing(keys)}."
        )
    findings.add(table.findings)
    findings.note(
        f"{table.name} gives the prior of {matched:,} of {counted(len(universe), 'segment')}; "
        f"others take the one curve. Rows outside the universe: {len(rows) - matched:,}."
    )
    return prior
