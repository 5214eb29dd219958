"""Gradient boosting, TDboost and the random forest, all on LightGBM's tree learner."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.premium.model import (
    MOST_ROUNDS,
    PATIENCE,
    Booster,
    Model,
    Setting,
    Task,
    mean_deviance,
    threads,
)
from lossml_udfs.premium.rows import Rows

_BOOSTING = tuple({"num_leaves": leaves, "learning_rate": 0.03} for leaves in (3, 7, 15))
_LEAST_STEP = -3.0  # equation 17 gives minus infinity to a leaf with no loss
_FOREST_TREES = 150
_USUAL_FOREST = {"mtry": 0.6, "sample_size": 1.0}  # shares of the features, and of the rows
_LEAST_RELATIVITY = 0.01


def _learner(rows: Rows, task: Task, **parameters: Any) -> Any:
    import lightgbm

    parameters = {
        "objective": "none",
        "seed": task.seed + task.repeat,
        "num_threads": threads(),
        "deterministic": True,
        "force_col_wise": True,
        "feature_pre_filter": False,
        "min_data_in_leaf": int(8 * rows.rows_a_loss),
        "verbose": -1,
    } | parameters
    data = lightgbm.Dataset(
        rows.x,
        rows.rate / rows.mean,
        weight=rows.exposure / rows.exposure.mean(),
        categorical_feature=[i for i, one in enumerate(rows.inputs) if one.levels is not None],
        params=parameters,
    )
    return lightgbm.Booster(parameters, data)


def _add_tree(learner: Any, gradient: Floats, hessian: Floats) -> int | None:
    """The new tree's number, or None if no split was found."""
    before = learner.num_trees()
    finished = learner.update(fobj=lambda *_: (gradient, hessian))
    return None if finished else before


def _of_tree(learner: Any, tree: int, x: Floats, **what: bool) -> Floats:
    return learner.predict(
        x, start_iteration=tree, num_iteration=1, num_threads=threads(), **what
    ).ravel()


@dataclass(frozen=True)
class _Trees(Model):
    learner: Any
    mean: float

    packages = ("lightgbm",)

    def _raw(self, x: Floats) -> Floats:
        return self.learner.predict(x, raw_score=True, num_threads=threads())

    def to_dict(self) -> dict[str, Any]:
        return {"lightgbm": self.learner.model_to_string(), "mean": self.mean}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        import lightgbm

        return cls(lightgbm.Booster(model_str=state["lightgbm"]), state["mean"])


class Gbm(_Trees, Booster):
    """Newton steps on the Tweedie loss."""

    grid = _BOOSTING

    @classmethod
    def _rounds(cls, rows: Rows, setting: Setting, task: Task) -> tuple[Any, Iterator[int]]:
        """The learner, and an iterator that adds a tree at each step."""
        tweedie = {
            "objective": "tweedie",
            "tweedie_variance_power": task.power,
            "boost_from_average": False,
        }
        learner = _learner(rows, task, **tweedie, **setting, bagging_fraction=0.7, bagging_freq=1)
        return learner, (learner.num_trees() - 1 for _ in iter(learner.update, True))

    @classmethod
    def fit(cls, rows: Rows, setting: Setting, task: Task) -> Self:
        learner, trees = cls._rounds(
            rows, {k: v for k, v in setting.items() if k != "rounds"}, task
        )
        for _ in islice(trees, setting["rounds"]):
            pass
        return cls(learner, rows.mean)

    @classmethod
    def trial(cls, rows: Rows, setting: Setting, task: Task) -> tuple[float, Setting]:
        is_held_out = rows.is_held_out(task.repeat)
        training, held_out = rows[~is_held_out], rows[is_held_out]
        learner, trees = cls._rounds(training, setting, task)
        log_premium = np.full(len(held_out), np.log(training.mean))
        scores = [mean_deviance(held_out, np.exp(log_premium), task.power)]
        for tree in islice(trees, MOST_ROUNDS):
            log_premium += _of_tree(learner, tree, held_out.x, raw_score=True)
            scores.append(mean_deviance(held_out, np.exp(log_premium), task.power))
            if len(scores) - np.argmin(scores) > PATIENCE:
                break
        return min(scores), {**setting, "rounds": max(int(np.argmin(scores)), 1)}

    def predict(self, x: Floats) -> Floats:
        return self.mean * np.exp(self._raw(x))

    def shap(self, x: Floats) -> Floats:
        values = self.learner.predict(x, pred_contrib=True, num_threads=threads())
        values[:, -1] += np.log(self.mean)
        return values


class TdBoost(Gbm):
    """Least-squares trees on the gradient, then each leaf's exact step (equations 12 to 18)."""

    @classmethod
    def _rounds(cls, rows: Rows, setting: Setting, task: Task) -> tuple[Any, Iterator[int]]:
        learner = _learner(rows, task, **setting)
        rate, weight = rows.rate / rows.mean, rows.exposure / rows.exposure.mean()

        def trees() -> Iterator[int]:
            score, ones = np.zeros(len(rows)), np.ones(len(rows))
            while True:
                actual = weight * rate * np.exp((1 - task.power) * score)
                expected = weight * np.exp((2 - task.power) * score)
                if (tree := _add_tree(learner, expected - actual, ones)) is None:
                    return
                leaf = _of_tree(learner, tree, rows.x, pred_leaf=True)
                ratio = np.bincount(leaf, actual) / np.bincount(leaf, expected)
                steps = setting["learning_rate"] * np.log(np.maximum(ratio, np.exp(_LEAST_STEP)))
                for number, step in enumerate(steps):
                    learner.set_leaf_output(tree, number, step)
                score += steps[leaf]
                yield tree

        return learner, trees()


class RandomForest(_Trees):
    """LightGBM's own forest hides its bags, so they are drawn here, for the out-of-bag error."""

    grid = tuple({"losses_in_leaf": losses, **_USUAL_FOREST} for losses in (6, 18, 54))
    changes = ({"mtry": 0.3}, {"mtry": 0.9}, {"sample_size": 0.632})

    @classmethod
    def _bags(
        cls, rows: Rows, setting: Setting, task: Task
    ) -> tuple[Any, Iterator[tuple[int, Floats]]]:
        setting = {**_USUAL_FOREST, **setting}
        drawn = round(setting["sample_size"] * len(rows))
        least = int(setting["losses_in_leaf"] * rows.rows_a_loss)
        leaves = int(np.clip(len(rows) // least, 2, 512))
        shape = {"num_leaves": leaves, "min_data_in_leaf": least, "learning_rate": 1.0}
        learner = _learner(rows, task, feature_fraction_bynode=setting["mtry"], **shape)
        rng = np.random.default_rng([task.seed, task.repeat])

        def trees() -> Iterator[tuple[int, Floats]]:
            for _ in range(_FOREST_TREES):
                copies = np.bincount(rng.integers(0, len(rows), drawn), minlength=len(rows))
                weight = copies * rows.exposure / rows.exposure.mean()
                if (
                    tree := _add_tree(learner, weight * (1 - rows.rate / rows.mean), weight)
                ) is not None:
                    yield tree, copies == 0

        return learner, trees()

    @classmethod
    def fit(cls, rows: Rows, setting: Setting, task: Task) -> Self:
        learner, trees = cls._bags(rows, setting, task)
        for _ in trees:
            pass
        return cls(learner, rows.mean)

    @classmethod
    def trial(cls, rows: Rows, setting: Setting, task: Task) -> tuple[float, Setting]:
        learner, trees = cls._bags(rows, setting, task)
        total, count = np.zeros((2, len(rows)))
        for tree, left_out in trees:
            total[left_out] += _of_tree(learner, tree, rows.x[left_out], raw_score=True)
            count[left_out] += 1
        premium = rows.mean * np.maximum(1 + total / np.maximum(count, 1), _LEAST_RELATIVITY)
        return mean_deviance(rows, premium, task.power), setting

    def predict(self, x: Floats) -> Floats:
        relativity = 1 + self._raw(x) / max(self.learner.num_trees(), 1)
        return self.mean * np.maximum(relativity, _LEAST_RELATIVITY)
