"""Grow and prune a tree on Spark: bin once, cache the blocks, then one pass for each level."""

from contextlib import ExitStack
from dataclasses import dataclass
from math import sqrt

import pandas as pd
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.settings import suggestion
from lossml_spark.experience.bins import bin_edges
from lossml_spark.experience.dialects import TrainedFeature
from lossml_spark.experience.giveaways import check_giveaways
from lossml_spark.experience.records import Records, sample_policies
from lossml_spark.risk_tree.advice import why_no_split
from lossml_spark.risk_tree.binned import Binned
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.risk_tree.tally import TRAIN, VALIDATION, Tally
from lossml_udfs.arrays import Floats
from lossml_udfs.risk_tree.bins import Bins, LevelBins, NumberBins
from lossml_udfs.risk_tree.experience import Centre
from lossml_udfs.risk_tree.families import FAMILIES
from lossml_udfs.risk_tree.growth import Grower, prune
from lossml_udfs.risk_tree.tree import Node

_MOST_LEVELS = 50_000
_MOST_VALUES, _FINE_BINS = 1000, 250  # with more distinct values than the first, the second


@dataclass(frozen=True)
class Trained:
    root: Node
    features: list[TrainedFeature]
    tally: Tally
    findings: Findings


def directions(settings: TreeSettings, features: list[TrainedFeature]) -> dict[int, int]:
    """The monotone constraints as 1 or -1, by feature."""
    signs = {"increasing": 1, "decreasing": -1}
    wanted = settings.monotone
    return {i: signs[wanted[f.name]] for i, f in enumerate(features) if f.name in wanted}


def train(records: Records, centre: Centre, settings: TreeSettings) -> Trained:
    _check_monotone(records, settings)
    progress("Binning features")
    sample = sample_policies(records, settings.train_share)
    edges = _edges(sample, records, settings)
    # Credibility counts the claims that were seen, and the sums count them with their weights.
    weight = sqrt(_mean_weight(records))
    coarse = settings.bins if settings.thresholds == "best" else None
    findings = Findings()
    check_giveaways(findings, sample, records.features)
    with ExitStack() as cache:
        binned = Binned(records, centre, edges, settings, cache)
        features = _describe(binned, records)
        bins: list[Bins] = [
            LevelBins(feature.levels) if bounds is None else NumberBins(bounds)
            for feature, bounds in zip(features, edges, strict=True)
        ]
        family, monotone = FAMILIES[settings.family], directions(settings, features)
        grower = Grower(bins, centre, family, binned.count, monotone, coarse)
        if grower.book.settled < 2 or grower.book.exposure == 0:
            raise InputError(
                f"{records.table.name} needs exposure and two settled claims to train on."
            )
        root = grower.grow(settings.max_fse / weight, settings.max_depth)
        if not root.children:
            findings.note(why_no_split(grower, records, settings, weight))
        progress("Pruning and recalibrating")
        counts = binned.tally(root, bins)

    if root.children and settings.validation_share > 0:
        grown = {node: len(node.leaves()) for node in root.walk()}
        fitted_on, held_out = counts.experience([TRAIN]), counts.experience([VALIDATION])
        prune(root, fitted_on, held_out, grower.family, settings.min_evidence * weight)
        counts = counts.regrouped(
            [i for i, leaf in enumerate(root.leaves()) for _ in range(grown[leaf])]
        )
        findings.note(
            f"Grew {grown[root]} groups; pruning on validation data kept {counts.leaves}."
        )
        if not root.children:
            findings.note(
                "No split held up on the validation data: try other features or more data."
            )
    return Trained(root, features, counts, findings)


def _edges(sample: pd.DataFrame, records: Records, settings: TreeSettings) -> list[Floats | None]:
    exposure = sample["exposure"].to_numpy(float)
    if settings.thresholds == "bins":
        return bin_edges(
            sample, records.features, exposure, [settings.bins] * len(records.features)
        )
    distinct = [sample[f"f{i}"].nunique() for i in range(len(records.features))]
    bins = [_MOST_VALUES if count <= _MOST_VALUES else _FINE_BINS for count in distinct]
    return bin_edges(sample, records.features, exposure, bins)


def _mean_weight(records: Records) -> float:
    if records.basis.kind != "ultimate":
        return 1.0
    return records.frame.agg(F.sum("settled") / F.sum("seen")).collect()[0][0]


def _check_monotone(records: Records, settings: TreeSettings) -> None:
    numeric = [feature.name for feature in records.features if feature.numeric]
    for name in settings.monotone:
        if name not in numeric:
            raise ConfigError(
                f"monotone: {name!r} is not a numeric feature. {suggestion(name, numeric)}"
            )


def _describe(binned: Binned, records: Records) -> list[TrainedFeature]:
    seen = binned.training_levels(_MOST_LEVELS + 1)
    features = []
    for i, feature in enumerate(records.features):
        levels, missing = seen.get(i, ([], False))
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"{records.table.name}: {feature.name} has over {_MOST_LEVELS:,} levels. "
                "It looks like an id: leave it out of features."
            )
        dtype = records.table.dtype(feature.name)
        features.append(TrainedFeature(feature.name, feature.numeric, dtype, levels, missing))
    return features
