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
        counts = np.where(rows.loss > 0, np.maximum(rows.claims, 1), 0)
        amounts = rows.loss / np.maximum(counts, 1)
        centre = Centre(amounts[counts > 0].mean(), np.log(amounts[counts > 0]).mean())
        sums = np.vstack([rows.exposure, claim_sums(0 * counts, counts, amounts, centre)])
        # Not the part that a trial is judged on, which this fit may not have.
        prunes = rows.is_held_out(task.repeat + 1000)
        bins, block = _packed(rows[~prunes], sums[:, ~prunes])
        grower = Grower(bins, centre, Lognormal, lambda frontier: frontier.experience([block]), {})
        root = grower.grow(setting["max_error"] / _Z_90, _DEPTH)

        def by_leaf(which: Any) -> Experience:
            leaf, leaves = _leaves(root, rows.x[which]), len(root.leaves())
            return Experience(
                np.column_stack([np.bincount(leaf, s, leaves) for s in sums[:, which]]), centre
            )

        prune(root, by_leaf(~prunes), by_leaf(prunes), grower.family)
        return cls(
            root, np.multiply(*calibrate(root, by_leaf(slice(None)), shrink=True, monotone={}))
        )

    def predict(self, x: Floats) -> Floats:
        return self.rates[_leaves(self.root, x)]

    def to_dict(self) -> dict[str, Any]:
        return {"tree": self.root.to_dict(), "rates": self.rates.tolist()}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        return cls(Node.from_dict(state["tree"]), np.array(state["rates"]))


def _packed(rows: Rows, sums: Floats) -> tuple[list[Bins], Block]:
    bins: list[Bins] = []
    codes, levels = [], []
    for values, one in zip(rows.x.T, rows.inputs, strict=True):
        levels.append([str(code) for code in range(len(one.levels or []))])
        if one.levels is None:
            numbers = NumberBins(equiprobable_edges(values, rows.exposure, _BINS))
            bins.append(numbers)
            codes.append(numbers.codes(values))
        else:
            bins.append(LevelBins(levels[-1]))
            codes.append(np.nan_to_num(values, nan=len(one.levels)))
    claims = np.flatnonzero(rows.loss)
    return bins, Block(np.array(codes, np.uint16), levels, sums[0], claims, sums[1:, claims])


def _leaves(root: Node, x: Floats) -> Ints:
    leaf, reach = np.empty(len(x), int), {root: np.arange(len(x))}
    for node in root.walk():
        if split := node.split:
            values = x[reach[node], split.feature]
            if split.levels is not None:
                left = np.isin(values, np.array(split.levels, float))
            else:
                left = values <= (np.inf if split.threshold is None else split.threshold)
            left |= np.isnan(values) & split.missing_left
            reach |= dict(zip(node.children, (reach[node][left], reach[node][~left]), strict=True))
    for number, node in enumerate(root.leaves()):
        leaf[reach[node]] = number
    return leaf
