"""Cross-validation of one age's regression, by the booster or by a baseline."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.claims import booster
from lossml_udfs.claims.booster import Rules
from lossml_udfs.claims.histories import BATCHES, Histories
from lossml_udfs.claims.valuation import stages_for

FOLDS = 5
BOOSTER, BASELINES = "varying_coefficients", ("linear", "huber", "tree")


@dataclass(frozen=True)
class Trial:
    model: str
    modifiers: Sequence[int]
    age: int
    fold: int


def run(trial: Trial, claims: Histories, rules: Rules) -> dict[str, float]:
    """Sums over the fold's test claims."""
    test = (np.arange(BATCHES) % FOLDS == trial.fold).astype(int)
    started, stages = time.perf_counter(), 0
    if trial.model in ("huber", "tree"):
        predicted, actual = _baseline(trial, claims, test)
    else:
        if trial.model == BOOSTER:
            stages = stages_for(claims, trial.age, trial.modifiers, 1 - test, rules)
        model = booster.fit(claims.data(trial.age, trial.modifiers, 1 - test), rules, stages)
        held_out = claims.data(trial.age, trial.modifiers, test)
        predicted, actual = model.predict(held_out), held_out.y
    return {
        "claims": len(actual),
        "mse": np.sum((predicted - actual) ** 2),
        "mae": np.abs(predicted - actual).sum(),
        "mean_actual": actual.sum(),
        "mean_predicted": predicted.sum(),
        "stages": stages / FOLDS,
        "seconds": (time.perf_counter() - started) / FOLDS,
    }


def _baseline(trial: Trial, claims: Histories, test: Ints) -> tuple[Floats, Floats]:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import HuberRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.tree import DecisionTreeRegressor

    (x, y, _), (test_x, actual, _) = (
        claims.regression(trial.age, copies) for copies in (1 - test, test)
    )
    model = DecisionTreeRegressor(max_depth=5, random_state=0)
    if trial.model == "huber":
        model = make_pipeline(StandardScaler(with_mean=False), HuberRegressor())
    with warnings.catch_warnings():
        # Most targets are zero, so Huber's scale shrinks for as long as it is allowed to.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(x, y).predict(test_x), actual
