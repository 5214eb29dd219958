"""The units of work in a comparison of premium models. Each sees the whole book on one worker."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Floats
from lossml_udfs.premium import assessment
from lossml_udfs.premium.challenger import RiskTreeChallenger
from lossml_udfs.premium.explanation import explain
from lossml_udfs.premium.lightgbm_trees import Gbm, RandomForest, TdBoost
from lossml_udfs.premium.linear import Gam, Glm
from lossml_udfs.premium.model import Booster, Constant, Model, Setting, Task
from lossml_udfs.premium.rows import TUNING_SHARE, Rows
from lossml_udfs.premium.xgboost_trees import XgBoost

MODELS: dict[str, type[Model]] = {
    "glm": Glm,
    "gam": Gam,
    "tdboost": TdBoost,
    "gbm": Gbm,
    "xgboost": XgBoost,
    "random_forest": RandomForest,
    "risk_tree": RiskTreeChallenger,
}
KINDS = MODELS | {assessment.CONSTANT: Constant}  # that can be saved
_PROFILE_ROWS, _EXPLAINED_ROWS = 50_000, 1000
_EXACT_STEP_ROWS, _COARSE_DECIMALS = 50_000, 4  # bounds the steps of a big test


@dataclass(frozen=True)
class Fit:
    model: str
    setting: Setting
    task: Task
    sample: int = 0  # the number of a bootstrap sample; 0 is the training data itself


class Outcome(NamedTuple):
    test: Rows  # without the features
    premium: Floats  # before any offset
    training_mean: float


@dataclass(frozen=True)
class Tested:
    """One fit's premiums for the test rows, or only their RMSE for a bootstrap sample."""

    fit: Fit
    seconds: float
    rmse: float
    outcome: Outcome | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """Rows come in the order of their draws, so the first of them are a random sample."""

    test_share: float
    has_tariff: bool
    competitors: Sequence[str] = ()

    def split(self, book: Rows, repeat: int) -> tuple[Rows, Rows]:
        is_test = book.is_test(repeat, self.test_share)
        return book[~is_test], book[is_test]

    def training(self, book: Rows, task: Task) -> Rows:
        return book[~book.is_test(task.repeat, self.test_share)].net_of_offset(task.power)

    def profile(self, unit: tuple[int, Sequence[float]], book: Rows) -> list[tuple[float, ...]]:
        repeat, powers = unit
        training = book[np.flatnonzero(~book.is_test(repeat, self.test_share))[:_PROFILE_ROWS]]
        return [(repeat, *point) for point in Glm.profile(training, powers)]

    def tune(self, fit: Fit, book: Rows) -> tuple[float, Setting]:
        training = self.training(book, fit.task)
        score, setting = MODELS[fit.model].trial(training, fit.setting, fit.task)
        if "rounds" in setting:  # the fit has more rows than the trial had, and bears more rounds
            setting = {**setting, "rounds": round(setting["rounds"] / (1 - TUNING_SHARE))}
        return score, setting

    def test(self, fit: Fit, book: Rows) -> list[tuple[int, Tested]]:
        training = self.training(book, fit.task)
        if fit.sample:
            rng = np.random.default_rng([fit.task.seed, fit.task.repeat, fit.sample])
            training = training[rng.integers(0, len(training), len(training))]
        started = time.perf_counter()
        model = MODELS[fit.model].fit(training, fit.setting, fit.task)
        seconds, mean = time.perf_counter() - started, training.mean
        del training
        test = book[book.is_test(fit.task.repeat, self.test_share)]
        premium = model.predict(test.x)
        miss = test.rate - test.with_offset(premium)
        rmse = float(np.sqrt(np.average(miss**2, weights=test.exposure)))
        if fit.sample:
            return [(fit.task.repeat, Tested(fit, seconds, rmse))]
        tables = self.explained(fit, model, test)
        outcome = Outcome(replace(test, x=test.x[:, :0]), premium, mean)
        return [(fit.task.repeat, Tested(fit, seconds, rmse, outcome, tables))]

    def explained(self, fit: Fit, model: Model, test: Rows) -> dict[str, pd.DataFrame]:
        if fit.task.repeat == 0 and isinstance(model, Booster):
            return explain(fit.model, model, test[:_EXPLAINED_ROWS])
        return {}

    def explain_saved(
        self, unit: tuple[Fit, dict[str, Any]], book: Rows
    ) -> dict[str, pd.DataFrame]:
        fit, state = unit
        return self.explained(fit, MODELS[fit.model].from_dict(state), self.split(book, 0)[1])

    def with_benchmarks(
        self, premiums: dict[str, Floats], test: Rows, mean: float
    ) -> dict[str, Floats]:
        """Every premium as it would be charged. A ready-made one is not times the offset."""
        charged = {name: test.with_offset(premium) for name, premium in premiums.items()}
        if self.has_tariff and test.tariff is not None:
            charged[assessment.TARIFF] = test.tariff
        if test.prices is not None:
            charged |= dict(zip(self.competitors, test.prices.T, strict=True))
        return charged | {assessment.CONSTANT: test.with_offset(np.full(len(test), mean))}

    def assess(self, repeat: int, results: list[Tested]) -> dict[str, pd.DataFrame]:
        """One repeat's tables, from all of its fits."""
        outcomes = {r.fit.model: r.outcome for r in results if r.outcome}
        (test, _, mean), power = next(iter(outcomes.values())), results[0].fit.task.power
        premiums = self.with_benchmarks({k: v.premium for k, v in outcomes.items()}, test, mean)
        rounding = {"decimals": _COARSE_DECIMALS} if len(test) > _EXACT_STEP_ROWS else {}
        steps = assessment.steps(test, premiums, **rounding)
        return tables_of(assessment.error_sums(test, premiums, power), steps, results)

    def final(self, fit: Fit, book: Rows) -> dict[str, Any]:
        rows = book.net_of_offset(fit.task.power)
        return MODELS[fit.model].fit(rows, fit.setting, fit.task).to_dict()


def tables_of(
    error_sums: pd.DataFrame, steps: pd.DataFrame, results: Sequence[Tested]
) -> dict[str, pd.DataFrame]:
    runs = pd.DataFrame(
        [(r.fit.model, r.fit.sample, r.seconds, r.rmse) for r in results],
        columns=["model", "sample", "seconds", "rmse"],
    )
    scores = assessment.errors(error_sums)
    scores["fit_seconds"] = runs[runs["sample"] == 0].set_index("model")["seconds"]
    scores["bootstrap_rmse_variance"] = runs[runs["sample"] > 0].groupby("model")["rmse"].var()
    scores["chance_error"] = assessment.chance_errors(steps)
    tables = assessment.compare(steps) | {"scores": scores.reset_index()}
    for name in ("shap", "importance", "interactions"):
        if parts := [r.tables[name] for r in results if name in r.tables]:
            tables[name] = pd.concat(parts, ignore_index=True)
    return tables
