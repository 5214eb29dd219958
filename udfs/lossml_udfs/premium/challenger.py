"""The ProbE risk tree as a premium model, grown on one worker."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.premium.model import Model, Setting, Task
from lossml_udfs.premium.rows import Rows
from lossml_udfs.risk_tree.bins import Bins, LevelBins, NumberBins, equiprobable_edges
from lossml_udfs.risk_tree.blocks import Block
from lossml_udfs.risk_tree.calibration import calibrate
from lossml_udfs.risk_tree.experience import Centre, Experience, claim_sums
from lossml_udfs.risk_tree.families import Lognormal
from lossml_udfs.risk_tree.growth import Grower, prune
from lossml_udfs.risk_tree.tree import Node

_Z_90 = 1.6448536269514722
_BINS, _DEPTH = 32, 20


@dataclass(frozen=True)
class RiskTreeChallenger(Model):
    """Its levels are the matrix's codes, as text. A row's claims are each of their average."""

    root: Node
    rates: Floats

    grid = tuple({"max_error": error} for error in (0.1, 0.2, 0.3))

    @classmethod
    def fit(cls, rows: Rows, setting: Setting, task: Task) -> Self:
        amounts = _claims(rows)[2]
        centre = Centre(amounts.mean(), np.log(amounts).mean())
        # Not the part that a trial is judged on, which this fit may not have.
        prunes = rows.is_held_out(task.repeat + 1000)
        bins, block = _packed(rows[~prunes], centre)
        grower = Grower(bins, centre, Lognormal, lambda frontier: frontier.experience([block]), {})
        root = grower.grow(setting["max_error"] / _Z_90, _DEPTH)

        def by_leaf(part: Rows) -> Experience:
            leaf, leaves = _leaves(root, part.x), len(root.leaves())
            claims, sums = _claim_sums(part, centre)
            totals = [np.bincount(leaf, part.exposure, leaves)]
            totals += [np.bincount(leaf[claims], own, leaves) for own in sums]
            return Experience(np.column_stack(totals), centre)

        prune(root, by_leaf(rows[~prunes]), by_leaf(rows[prunes]), grower.family)
        return cls(root, np.multiply(*calibrate(root, by_leaf(rows), shrink=True, monotone={})))

    def predict(self, x: Floats) -> Floats:
        return self.rates[_leaves(self.root, x)]

    def to_dict(self) -> dict[str, Any]:
        return {"tree": self.root.to_dict(), "rates": self.rates.tolist()}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        return cls(Node.from_dict(state["tree"]), np.array(state["rates"]))


def _claims(rows: Rows) -> tuple[Ints, Floats, Floats]:
    """The rows that have a loss, their counts of claims, and their average claims."""
    which = np.flatnonzero(rows.loss)
    counts = np.maximum(rows.claims[which], 1, dtype=float)
    return which, counts, rows.loss[which] / counts


def _claim_sums(rows: Rows, centre: Centre) -> tuple[Ints, Floats]:
    which, counts, amounts = _claims(rows)
    return which, np.array(claim_sums(0 * counts, counts, amounts, centre))


def _packed(rows: Rows, centre: Centre) -> tuple[list[Bins], Block]:
    bins: list[Bins] = []
    codes, levels = [], []
    for column, one in zip(rows.x.T, rows.inputs, strict=True):
        values = column.astype(float)
        levels.append([str(code) for code in range(len(one.levels or []))])
        if one.levels is None:
            numbers = NumberBins(equiprobable_edges(values, rows.exposure, _BINS))
            bins.append(numbers)
            codes.append(numbers.codes(values).astype(np.uint16))
        else:
            bins.append(LevelBins(levels[-1]))
            codes.append(np.nan_to_num(values, nan=len(one.levels)).astype(np.uint16))
    return bins, Block(np.array(codes), levels, rows.exposure, *_claim_sums(rows, centre))


def _leaves(root: Node, x: Floats) -> Ints:
    leaf, reach = np.empty(len(x), int), {root: np.arange(len(x))}
    for node in root.walk():
        if split := node.split:
            values = x[reach[node], split.feature]
            if split.levels is not None:
                left = np.isin(values, np.array(split.levels, float))
            else:
                # In the precision that it was grown in, or a value at the threshold could pass it.
                threshold = np.inf if split.threshold is None else split.threshold
                left = values.astype(np.float32) <= np.float32(threshold)
            left |= np.isnan(values) & split.missing_left
            reach |= dict(zip(node.children, (reach[node][left], reach[node][~left]), strict=True))
    for number, node in enumerate(root.leaves()):
        leaf[reach[node]] = number
    return leaf
