"""XGBoost with the Tweedie loss."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.premium.model import (
    MOST_ROUNDS,
    PATIENCE,
    Booster,
    Setting,
    Task,
    mean_deviance,
    threads,
)
from lossml_udfs.premium.rows import Input, Rows

_USUAL = {"lambda": 1, "subsample": 0.8, "colsample_bytree": 0.8}


def feature_types(inputs: Sequence[Input]) -> list[str]:
    return ["q" if one.levels is None else "c" for one in inputs]


def parameters(rows_a_loss: float, setting: Setting, task: Task) -> dict[str, Any]:
    """For labels in units of the mean, and weights that average 1."""
    setting = {**_USUAL, **setting}
    return {
        "objective": "reg:tweedie",
        "tweedie_variance_power": task.power,
        "base_score": 1.0,
        "learning_rate": 0.04,
        "subsample": setting["subsample"],
        "colsample_bytree": setting["colsample_bytree"],
        "max_cat_to_onehot": 32,
        "max_depth": setting["max_depth"],
        # Counted in losses, so that they mean the same however rare losses are.
        "min_child_weight": 2 * rows_a_loss,
        "gamma": setting["gamma"] * rows_a_loss,
        "reg_lambda": setting["lambda"] * rows_a_loss,
        "random_state": task.seed + task.repeat,
    }


@dataclass(frozen=True)
class XgBoost(Booster):
    learner: Any
    mean: float
    types: list[str]

    packages = ("xgboost",)
    # A deeper tree must gain more from a split.
    grid = tuple({"max_depth": d, "gamma": gain, **_USUAL} for d, gain in ((3, 2), (5, 4), (7, 6)))
    changes = (
        {"lambda": 10},
        {"subsample": 0.5},
        {"colsample_bytree": 0.5},
        {"colsample_bytree": 1.0},
    )

    @classmethod
    def _train(cls, rows: Rows, setting: Setting, task: Task, held_out: Rows | None = None) -> Self:
        import xgboost

        types = feature_types(rows.inputs)

        def binned(part: Rows, like: Any = None) -> Any:
            label, weight = part.rate / rows.mean, part.exposure / rows.exposure.mean()
            return xgboost.QuantileDMatrix(
                part.x, label, weight=weight, ref=like, **_read_as(types)
            )

        training = binned(rows)
        learner = xgboost.train(
            parameters(rows.rows_a_loss, setting, task) | {"nthread": threads()},
            training,
            setting.get("rounds", MOST_ROUNDS),
            evals=[(binned(held_out, training), "held_out")] if held_out else [],
            early_stopping_rounds=PATIENCE if held_out else None,
            verbose_eval=False,
        )
        return cls(learner[: learner.best_iteration + 1] if held_out else learner, rows.mean, types)

    @classmethod
    def fit(cls, rows: Rows, setting: Setting, task: Task) -> Self:
        return cls._train(rows, setting, task)

    @classmethod
    def trial(cls, rows: Rows, setting: Setting, task: Task) -> tuple[float, Setting]:
        is_held_out = rows.is_held_out(task.repeat)
        model = cls._train(rows[~is_held_out], setting, task, rows[is_held_out])
        score = mean_deviance(rows[is_held_out], model.predict(rows.x[is_held_out]), task.power)
        return score, {**setting, "rounds": model.learner.num_boosted_rounds()}

    def predict(self, x: Floats) -> Floats:
        return self.mean * self._of(x)

    def shap(self, x: Floats) -> Floats:
        values = self._of(x, pred_contribs=True)
        values[:, -1] += np.log(self.mean)
        return values

    def interactions(self, x: Floats) -> Floats:
        return self._of(x, pred_interactions=True)[:, :-1, :-1]

    def _of(self, x: Floats, **what: bool) -> Floats:
        import xgboost

        return self.learner.predict(xgboost.DMatrix(x, **_read_as(self.types)), **what).astype(
            float
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "xgboost": self.learner.save_raw("json").decode(),
            "mean": self.mean,
            "types": self.types,
        }

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        import xgboost

        learner = xgboost.Booster(
            {"nthread": threads()}, model_file=bytearray(state["xgboost"].encode())
        )
        return cls(learner, state["mean"], state["types"])


def _read_as(types: list[str]) -> dict[str, Any]:
    return {"feature_types": types, "enable_categorical": True, "nthread": threads()}
