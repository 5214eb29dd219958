"""The paper's comparison (section 8): off-the-shelf trees, and lift as the training set grows."""

import heapq
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.frames import cached, is_connect
from lossml_spark.evaluation.splits import uniform
from lossml_spark.experience.records import Records, capped
from lossml_spark.risk_tree.binned import tally_tree
from lossml_spark.risk_tree.rules import group_id
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.risk_tree.tally import TRAIN, VALIDATION
from lossml_spark.risk_tree.training import Trained, train
from lossml_udfs.risk_tree.tree import Node, Split

_TRAINING_SHARES = (0.125, 0.25, 0.5)
_BELOW_ANY_NUMBER = -1e300  # MLlib has no missing value
_DEEPEST = 10
_LEAST_LEAF_ROWS = 100


def on_less_data(
    records: Records, probe: Trained, settings: TreeSettings
) -> Iterator[tuple[str, Trained]]:
    """ProbE on nested shares of the policies, with the same test data."""
    is_test = F.col("draw") >= 1 - settings.test_share
    for share in _TRAINING_SHARES:
        frame = records.frame.where(is_test | (uniform(F.col("draw")) < share))
        try:
            yield (
                f"probe_{share:.1%}".replace(".0%", "%"),
                train(replace(records, frame=frame), probe.tally.centre, settings),
            )
        except InputError:  # too few claims are left to train on
            continue


def off_the_shelf(
    records: Records, probe: Trained, settings: TreeSettings
) -> Iterator[tuple[str, Trained]]:
    """MLlib's frequency, severity and pure premium trees, with as many leaves as ProbE's."""
    if is_connect(records.frame):
        probe.findings.note(
            "MLlib's trees are left out: they need a session without Spark Connect."
        )
        return
    totals = probe.tally.totals([TRAIN, VALIDATION]).sum()
    claims = totals["open"] + totals["settled"]
    has_claim = F.col("open") + F.col("settled") > 0
    one_to_one = uniform(F.col("draw"), F.col("exposure")) < claims / max(
        totals["records"] - claims, 1
    )
    amount = capped(settings.cap)
    designs = {
        "frequency": (has_claim | one_to_one, has_claim.cast("double")),
        "severity": (amount.isNotNull(), amount),
        "pure_premium": (
            amount.isNotNull() | (~has_claim & one_to_one),
            F.coalesce(amount * F.col("settled"), F.lit(0.0)),
        ),
    }
    not_test = records.frame.where(F.col("draw") < 1 - settings.test_share)
    for name, (chosen, label) in designs.items():
        progress(f"Comparing with MLlib's {name.replace('_', ' ')} tree")
        with ExitStack() as cache:
            # MLlib samples for its bins by partition, so fix the partitions and their order.
            rows = not_test.where(chosen).withColumn("label", label).repartition(8, "draw")
            rows = cached(rows.sortWithinPartitions(*rows.columns), cache)
            if rows.count() <= max(len(feature.levels) + 1 for feature in probe.features):
                probe.findings.note(
                    f"MLlib's {name} tree is left out: it needs more rows than levels."
                )
                continue
            root = _fit_mllib(rows, probe, settings)
            _keep_best_splits(root, rows, len(probe.features), probe.tally.leaves)
        counts = tally_tree(records, probe.tally.centre, root, settings)
        yield f"mllib_{name}", Trained(root, probe.features, counts, Findings())


def _fit_mllib(rows: DataFrame, probe: Trained, settings: TreeSettings) -> Node:
    from pyspark.ml.feature import StringIndexerModel, VectorAssembler
    from pyspark.ml.regression import DecisionTreeRegressor

    inputs = [f"x{i}" for i in range(len(probe.features))]
    for i, feature in enumerate(probe.features):
        if feature.numeric or not feature.levels:
            value = F.col(f"f{i}") if feature.numeric else F.lit(0.0)
            rows = rows.withColumn(inputs[i], F.coalesce(value, F.lit(_BELOW_ANY_NUMBER)))
        else:
            indexer = StringIndexerModel.from_labels(feature.levels, f"f{i}", inputs[i], "keep")
            rows = indexer.transform(rows)
    # On a label of 0 or 1 a regression tree makes the same splits as a classifier.
    learner = DecisionTreeRegressor(
        maxDepth=min(probe.tally.leaves - 1, _DEEPEST),
        maxBins=max(settings.bins, *(len(feature.levels) + 1 for feature in probe.features)),
        minInstancesPerNode=_LEAST_LEAF_ROWS,
        seed=settings.seed,
    )
    model = learner.fit(VectorAssembler(inputCols=inputs, outputCol="features").transform(rows))
    lines = (line.strip() for line in model.toDebugString.splitlines()[1:])
    return _parse((line for line in lines if not line.startswith("Else")), probe)


def _parse(lines: Iterator[str], probe: Trained) -> Node:
    """MLlib shows a tree's structure to Python only as text."""
    test = re.fullmatch(r"If \(feature (\d+) (?:<= (.+)|in \{(.+)\})\)", next(lines))
    if test is None:
        return Node()
    feature = int(test[1])
    if test[2]:
        split = Split(feature, float(test[2]), None, missing_left=True)
    else:
        known, left = probe.features[feature].levels, [int(float(i)) for i in test[3].split(",")]
        split = Split(feature, None, [known[i] for i in left if i < len(known)], len(known) in left)
    return Node(split, (_parse(lines, probe), _parse(lines, probe)))


def _keep_best_splits(root: Node, rows: DataFrame, features: int, leaves: int) -> None:
    """Cut the tree back to what best-first growth to this many leaves would give."""
    by_leaf = np.zeros((len(root.leaves()), 2))
    sums = rows.groupBy(group_id(root, [f"f{i}" for i in range(features)]) - 1).agg(
        F.count("*"), F.sum("label")
    )
    for leaf, count, total in sums.collect():
        by_leaf[leaf] = count, total
    explained = {
        node: total**2 / max(count, 1) for node, (count, total) in root.totals(by_leaf).items()
    }
    order = {node: number for number, node in enumerate(root.walk())}

    def entry(node: Node) -> tuple[float, int, Node]:
        gain = sum(explained[child] for child in node.children) - explained[node]
        return (-gain if node.children else np.inf), order[node], node

    frontier = [entry(root)]
    while len(frontier) < leaves and frontier[0][2].children:
        for child in heapq.heappop(frontier)[2].children:
            heapq.heappush(frontier, entry(child))
    for *_, node in frontier:
        node.make_leaf()
