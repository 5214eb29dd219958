"""Grow and prune a tree on Spark: bin once, cache the blocks, then one pass for each level."""

from contextlib import ExitStack
from dataclasses import dataclass

from pyspark.sql import functions as F

from lossml_spark.errors import InputError
from lossml_spark.risk_tree.advice import why_no_split
from lossml_spark.risk_tree.binned import Binned
from lossml_spark.risk_tree.records import Records
from lossml_spark.risk_tree.rules import TreeFeature
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.risk_tree.tally import TRAIN, VALIDATION, Tally
from lossml_spark.summary import progress
from lossml_udfs.arrays import Floats
from lossml_udfs.risk_tree.bins import Bins, LevelBins, NumberBins, equiprobable_edges
from lossml_udfs.risk_tree.families import FAMILIES
from lossml_udfs.risk_tree.growth import Grower, prune
from lossml_udfs.risk_tree.tree import Node

_SAMPLE_ROWS = 100_000  # enough to place a bin's edge within a few tenths of a percentile
_MOST_LEVELS = 50_000


@dataclass(frozen=True)
class Trained:
    root: Node
    features: list[TreeFeature]
    tally: Tally
    notes: list[str]


def directions(settings: TreeSettings, features: list[TreeFeature]) -> dict[int, int]:
    """The monotone constraints as 1 or -1, by feature."""
    signs = {"increasing": 1, "decreasing": -1}
    wanted = settings.monotone
    return {i: signs[wanted[f.name]] for i, f in enumerate(features) if f.name in wanted}


def train(records: Records, settings: TreeSettings) -> Trained:
    progress("Binning features")
    edges = _edges(records, settings)
    with ExitStack() as cache:
        binned = Binned(records, edges, settings, cache)
        features = _describe(binned, records)
        bins: list[Bins] = [
            LevelBins(feature.levels) if bounds is None else NumberBins(bounds)
            for feature, bounds in zip(features, edges, strict=True)
        ]
        family, monotone = FAMILIES[settings.family], directions(settings, features)
        grower = Grower(bins, records.centre, family, binned.count, monotone)
        if grower.book.settled < 2 or grower.book.exposure == 0:
            raise InputError(
                f"{records.table.name} needs exposure and two settled claims to train on."
            )
        root = grower.grow(settings._max_fse, settings.max_depth)
        notes = [] if root.children else [why_no_split(grower, records, settings)]
        progress("Pruning and recalibrating")
        counts = binned.tally(root, bins)

    if root.children and settings.validation_share > 0:
        grown = {node: len(node.leaves()) for node in root.walk()}
        prune(root, counts.experience([TRAIN]), counts.experience([VALIDATION]), grower.family)
        counts = counts.regrouped(
            [i for i, leaf in enumerate(root.leaves()) for _ in range(grown[leaf])]
        )
        notes.append(f"Grew {grown[root]} groups; pruning on validation data kept {counts.leaves}.")
        if not root.children:
            notes.append(
                "No split held up on the validation data: try other features or more data."
            )
    return Trained(root, features, counts, notes)


def _edges(records: Records, settings: TreeSettings) -> list[Floats | None]:
    """Bin edges from a hash sample of the training policies; None for a feature of levels."""
    numeric = [f"f{i}" for i, feature in enumerate(records.features) if feature.numeric]
    share = min(settings._train_share, _SAMPLE_ROWS / records.rows)
    sample = records.frame.where(F.col("draw") < share).select("exposure", *numeric).toPandas()
    exposure = sample["exposure"].to_numpy(float)
    return [
        equiprobable_edges(sample[f"f{i}"].to_numpy(float), exposure, settings.bins)
        if feature.numeric
        else None
        for i, feature in enumerate(records.features)
    ]


def _describe(binned: Binned, records: Records) -> list[TreeFeature]:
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
        features.append(TreeFeature(feature.name, feature.numeric, dtype, levels, missing))
    return features
