"""One age's regression, by the booster or by a baseline, tested on a fold or on a later year."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.claims import booster
from lossml_udfs.claims.booster import Rules
from lossml_udfs.claims.histories import BATCHES, Histories
from lossml_udfs.claims.valuation import EVERY_BATCH, stages_for

FOLDS = 5
BOOSTER, BASELINES = "varying_coefficients", ("linear", "huber", "tree")


@dataclass(frozen=True)
class Trial:
    model: str
    modifiers: Sequence[int]
    age: int
    fold: int
    year: int | None = None  # test on this origin instead, and train on those before it


def run(trial: Trial, claims: Histories, rules: Rules) -> dict[str, float]:
    """Sums over the test claims."""
    if trial.year is None:
        in_fold = claims.batch % FOLDS == trial.fold
        training, test, fits = claims.only(~in_fold), claims.only(in_fold), FOLDS
    else:
        training, fits = claims.only(claims.origin < trial.year), 1
        test = claims.only(claims.origin == trial.year)
    batches = np.isin(np.arange(BATCHES), training.batch).astype(int)
    started, stages = time.perf_counter(), 0
    if trial.model in ("huber", "tree"):
        predicted, actual = _baseline(trial, training, test)
    else:
        if trial.model == BOOSTER:
            stages = stages_for(training, trial.age, trial.modifiers, batches, rules)
        model = booster.fit(training.data(trial.age, trial.modifiers, batches), rules, stages)
        held_out = test.data(trial.age, trial.modifiers, EVERY_BATCH)
        predicted, actual = model.predict(held_out), held_out.y
    return {
        "claims": len(actual),
        "mse": np.sum((predicted - actual) ** 2),
        "mae": np.abs(predicted - actual).sum(),
        "mean_actual": actual.sum(),
        "mean_predicted": predicted.sum(),
        "stages": stages / fits,
        "seconds": (time.perf_counter() - started) / fits,
    }


def _baseline(trial: Trial, training: Histories, test: Histories) -> tuple[Floats, Floats]:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import HuberRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.tree import DecisionTreeRegressor

    (x, y, _), (test_x, actual, _) = (
        claims.regression(trial.age, EVERY_BATCH) for claims in (training, test)
    )
    model = DecisionTreeRegressor(max_depth=5, random_state=0)
    if trial.model == "huber":
        model = make_pipeline(StandardScaler(with_mean=False), HuberRegressor())
    with warnings.catch_warnings():
        # Most targets are zero, so Huber's scale shrinks for as long as it is allowed to.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(x, y).predict(test_x), actual
