"""Records binned once and cached as blocks, and the passes over them."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import progress
from lossml_spark.core.formatting import counted
from lossml_spark.core.frames import cached
from lossml_spark.core.session import sending_narrow_rows
from lossml_spark.experience.records import AS_REPORTED, Records, capped, no_amounts
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.risk_tree.tally import TRAIN, Tally
from lossml_udfs.arrays import Floats
from lossml_udfs.risk_tree.bins import Bins, LevelBins, NumberBins
from lossml_udfs.risk_tree.blocks import BLOCK_SCHEMA, Packer
from lossml_udfs.risk_tree.experience import SUMS, Centre
from lossml_udfs.risk_tree.passes import COUNT_SCHEMA, TALLY_SCHEMA, TOTALS, Frontier
from lossml_udfs.risk_tree.tree import Node

_FEW_TASKS = 4


def centre_of(records: Records, cap: float | None) -> Centre:
    means = records.frame.agg(F.avg(capped(cap)), F.avg(F.log(capped(cap)))).collect()[0]
    if means[0] is None:
        raise no_amounts(records)
    return Centre(*(float(f"{mean:.6g}") for mean in means))


class Binned:
    """`edges` has an entry for each feature: None if it has levels."""

    def __init__(
        self,
        records: Records,
        centre: Centre,
        edges: Sequence[Floats | None],
        settings: TreeSettings,
        cache: ExitStack | None,
    ) -> None:
        numbers = [F.col(f"f{i}") for i, bounds in enumerate(edges) if bounds is not None]
        numbers += [F.col("exposure"), settings.split(F.col("draw")).cast("double")]
        claims = F.array(
            "open",
            "settled",
            "amount",
            F.col("records").cast("double"),
            *(AS_REPORTED if records.basis.column else []),
        )
        rows = records.frame.select(
            F.array(*numbers, *(["premium"] if records.has_premium else [])).alias("numbers"),
            F.when((F.col("open") + F.col("settled") > 0) | (F.col("records") == 0), claims).alias(
                "claims"
            ),
            *(f"f{i}" for i, bounds in enumerate(edges) if bounds is None),
        )
        self.centre, self._cap = centre, settings.cap or np.inf
        blocks = rows.mapInArrow(Packer(edges, self.centre, self._cap).pack, BLOCK_SCHEMA)
        self._blocks = cached(blocks, cache) if cache else blocks
        self._training = self._blocks.where(F.col("split") == TRAIN)
        self._few_tasks = False

    def training_levels(self, most: int) -> dict[int, tuple[list[str], bool]]:
        """Up to `most` of each feature's levels, and whether any value is missing."""
        each = F.posexplode(F.arrays_zip("levels", "missing")).alias("feature", "of")
        found = (
            self._training.select(F.spark_partition_id().alias("task"), each)
            .select("task", "feature", "of.missing", F.explode_outer("of.levels").alias("level"))
            .groupBy("feature")
            .agg(
                F.slice(F.collect_set("level"), 1, most),
                F.max("missing"),
                F.max("task"),
            )
        )
        with sending_narrow_rows(found.sparkSession):  # this is the pass that fills the cache
            rows = found.collect()
        self._few_tasks = all(task < _FEW_TASKS for *_, task in rows)
        return {i: (sorted(levels), missing) for i, levels, missing, _ in rows}

    def _added(self, parts: DataFrame, key: list[str], sums: Sequence[str]) -> pd.DataFrame:
        """Add up the tasks' sums. For a few tasks the driver is quicker than a shuffle."""
        if not self._few_tasks:
            parts = parts.groupBy(*key).agg(*(F.sum(name).alias(name) for name in sums))
        return parts.toPandas().groupby(key, as_index=False).sum()

    def count(self, frontier: Frontier) -> Floats:
        progress(f"Splitting {counted(frontier.shape[0], 'group')} at depth {frontier.depth}")
        parts = self._training.select("block").mapInArrow(frontier.count, COUNT_SCHEMA)
        cells = self._added(parts, ["cell"], SUMS)
        sums = np.zeros(frontier.shape)
        sums.reshape(-1, len(SUMS))[cells["cell"].to_numpy(int)] = cells[[*SUMS]].to_numpy(float)
        return sums

    def tally(self, root: Node, bins: Sequence[Bins]) -> Tally:
        count = partial(Frontier(root, root.leaves(), bins).tally, cap=self._cap)
        parts = self._blocks.select("split", "block", "ledger").mapInArrow(count, TALLY_SCHEMA)
        key = ["split", "leaf", "band"]
        return Tally(self._added(parts, key, TOTALS), len(root.leaves()), self.centre)


def tally_tree(records: Records, centre: Centre, root: Node, settings: TreeSettings) -> Tally:
    """The experience in the leaves of a given tree, from one pass that bins at its own splits."""
    bins: list[Bins] = []
    for i, feature in enumerate(records.features):
        splits = [node.split for node in root.walk() if node.split and node.split.feature == i]
        if feature.numeric:
            bins.append(
                NumberBins(np.unique([s.threshold for s in splits if s.threshold is not None]))
            )
        else:
            bins.append(LevelBins(sorted({level for s in splits for level in s.levels or ()})))
    edges = [b.edges if isinstance(b, NumberBins) else None for b in bins]
    return Binned(records, centre, edges, settings, cache=None).tally(root, bins)
