"""y = β0(Z) + Σ Xj βj(Z), with an ensemble of trees in the modifiers Z for each coefficient.

Boosting starts from the linear fit. Each stage takes the coefficients in a random order, fits a
tree to the gradient of each, finds the step by a line search, and takes a share of it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.claims.data import Data

_LOSSES = ("squared", "absolute", "huber")
_HUBER_QUANTILE = 0.9
_LEAST_GAIN = 1e-3  # of the held-out loss; anything less is taken for luck

Stage = tuple[Ints, Ints, Floats]  # the coefficient and the root of each tree, and their nodes


@dataclass(frozen=True)
class Rules:
    loss: str = "squared"
    learning_rate: float = 0.1
    max_depth: int = 5
    min_leaf: int = 30
    stages: int = 1000
    patience: int = 10  # 0 runs every stage
    line_search: str = "leaf"
    mini_updates: bool = True
    seed: int = 0


@dataclass(frozen=True)
class Ensemble:
    start: Floats
    owners: Ints
    roots: Ints
    nodes: Floats

    def coefficients(self, bins: Ints) -> Floats:
        """A row for each row of binned modifiers."""
        from lossml_udfs.claims import kernels

        found = np.tile(self.start, (len(bins), 1))
        kernels.add_trees(self.nodes, self.roots, self.owners, np.ascontiguousarray(bins), found)
        return found

    def predict(self, data: Data) -> Floats:
        x = data.x.tocoo()
        return np.bincount(
            x.row, x.data * self.coefficients(data.bins)[data.cell[x.row], x.col], x.shape[0]
        )

    def to_dict(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Ensemble":
        whole = [np.array(state[name], np.int64) for name in ("owners", "roots")]
        return cls(
            np.array(state["start"]),
            whole[0],
            whole[1],
            np.array(state["nodes"], float).reshape(-1, 4),
        )


def fit(data: Data, rules: Rules, stages: int) -> Ensemble:
    data = data.condensed() if rules.loss == "squared" and stages else data
    start = data.linear_fit()
    owners, roots, nodes, used = (
        [np.zeros(0, np.int64)],
        [np.zeros(0, np.int64)],
        [np.zeros((0, 4))],
        0,
    )
    for order, own_roots, own_nodes in islice(_stages(data, start, rules), stages):
        owners.append(order)
        roots.append(own_roots + used)
        nodes.append(own_nodes.copy())
        used += len(own_nodes)
    return Ensemble(start, np.concatenate(owners), np.concatenate(roots), np.concatenate(nodes))


def best_stages(training: Data, held_out: Data, rules: Rules) -> int:
    """Early stopping: the number of stages that does best on held-out claims, which may be none."""
    from lossml_udfs.claims import kernels

    training = training.condensed() if rules.loss == "squared" else training
    start = training.linear_fit()
    residual, delta = held_out.y - held_out.x @ start, _delta(training.y - training.x @ start)
    best, least = 0, _loss(residual, rules.loss, delta)
    for done, (order, roots, nodes) in enumerate(
        islice(_stages(training, start, rules), rules.stages), 1
    ):
        kernels.follow(order, held_out.columns, residual, nodes, roots)
        if (loss := _loss(residual, rules.loss, delta)) < least * (1 - _LEAST_GAIN):
            best, least = done, loss
        if done - best >= rules.patience:
            break
    return best


def _stages(data: Data, start: Floats, rules: Rules) -> Iterator[Stage]:
    """The nodes of one stage are overwritten by the next."""
    from lossml_udfs.claims import kernels

    residual, rng = data.y - data.x @ start, np.random.default_rng(rules.seed)
    switches = (rules.line_search == "leaf", rules.mini_updates, _LOSSES.index(rules.loss))
    given = (
        rules.max_depth,
        float(rules.min_leaf),
        float(rules.learning_rate),
        *switches,
        _delta(residual),
    )
    has_entries = np.diff(data.columns[0]) > 0
    nodes = np.zeros((len(start) * 2 ** (rules.max_depth + 1), 4))
    while True:
        order = rng.permutation(len(start))
        order = order[has_entries[order]]
        roots = np.zeros(len(order), np.int64)
        yield (
            order,
            roots,
            nodes[: kernels.stage(order, data.columns, residual, given, nodes, roots)],
        )


def _delta(residual: Floats) -> float:
    """Where the Huber loss turns from squared to absolute."""
    return (
        max(float(np.quantile(np.abs(residual), _HUBER_QUANTILE)), 1e-12) if len(residual) else 1.0
    )


def _loss(residual: Floats, loss: str, delta: float) -> float:
    size = np.abs(residual)
    if loss == "huber":
        return float(np.where(size < delta, size**2 / 2, delta * (size - delta / 2)).sum())
    return float(size @ size if loss == "squared" else size.sum())
