"""The booster that a plan is held against: LightGBM, free to use any interaction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.blocks import Block, Layer, log_rate
from lossml_udfs.rating_plan.responses import Response

_MANY_CLAIMS = 15_000  # with fewer, small trees do better
_MOST_ROUNDS, _PATIENCE = 1000, 30
_OBJECTIVES = {"frequency": "poisson", "severity": "gamma", "pure_premium": "tweedie"}


@dataclass(frozen=True)
class Booster:
    """`numbers` has what each code of the other features stands for: a rank, or coordinates."""

    response: Response
    levels: Sequence[str]
    numbers: Mapping[str, Floats]
    offsets: Sequence[Layer]
    trees: str = ""

    def fit(self, blocks: Sequence[Block]) -> "Booster":
        """One fold stops it early. It is then grown again, on all the folds."""
        import lightgbm

        observed = [self.response.observed(block) for block in blocks]
        x = np.vstack([self._inputs(block) for block, _, _ in observed])
        total = np.concatenate([total for _, total, _ in observed])
        weight = np.concatenate([weight for _, _, weight in observed])
        offset = np.exp(np.concatenate([self._offset(block) for block, _, _ in observed]))
        folds = np.concatenate([np.full(len(block), block.fold) for block, _, _ in observed])
        # Its sums depend on the order of the rows, and the blocks come in any order.
        order = np.lexsort([total, weight, offset, *np.nan_to_num(x, nan=-1).T, folds])
        used = order[weight[order] > 0]
        levels = list(range(len(self.levels)))

        def rows(own: Floats) -> Any:
            rate = total[own] / weight[own] / offset[own]
            weights = weight[own] * offset[own] ** (2 - self.response.power)
            return lightgbm.Dataset(x[own], rate, weight=weights, categorical_feature=levels)

        is_large = np.count_nonzero(total) > _MANY_CLAIMS and self.response.name != "severity"
        settings = {
            "objective": _OBJECTIVES[self.response.name],
            "learning_rate": 0.1 if is_large else 0.05,
            "num_leaves": 31 if is_large else 8,
            "min_data_in_leaf": 100,
            "num_threads": 1,
            "verbose": -1,
        }
        if self.response.name == "pure_premium":
            settings["tweedie_variance_power"] = self.response.power
        stops = folds[used] == folds[used].min()
        stopping = lightgbm.early_stopping(_PATIENCE, verbose=False)
        rounds = 1
        if total[used[~stops]].any():
            trial = lightgbm.train(
                settings,
                rows(used[~stops]),
                _MOST_ROUNDS,
                [rows(used[stops])],
                callbacks=[stopping],
            )
            rounds = trial.best_iteration
        trees = lightgbm.train(settings, rows(used), rounds).model_to_string()
        return replace(self, trees=trees)

    def log_rate(self, block: Block) -> Floats:
        import lightgbm

        trees = lightgbm.Booster(model_str=self.trees)
        return trees.predict(self._inputs(block), raw_score=True, num_threads=1) + self._offset(
            block
        )

    def _offset(self, block: Block) -> Floats:
        return log_rate(self.offsets, block, self.response.takes_offset)

    def _inputs(self, block: Block) -> Floats:
        numbers = [own[block.codes[name]] for name, own in self.numbers.items()]
        return np.column_stack([*(block.codes[name] for name in self.levels), *numbers]).astype(
            "f4"
        )


def fit_each(blocks: Sequence[Block], boosters: Sequence[Booster]) -> list[Booster]:
    return [booster.fit(blocks) for booster in boosters]
