"""Train where each worker holds the whole book: models, settings, repeats and samples fan out."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from lossml_spark.core.fan_out import fan_out, fan_out_and_gather, task_slots
from lossml_spark.core.findings import progress
from lossml_spark.core.formatting import counted
from lossml_spark.premium.settings import PremiumSettings
from lossml_udfs.premium.model import Task
from lossml_udfs.premium.study import MODELS, Fit, Study
from lossml_udfs.premium.tweedie import POWERS

Tables = dict[str, pd.DataFrame]
_TASKS_A_SLOT = 8
_BOOK_BYTES = 128e6  # a worker holds several copies while it fits


def rows_that_fit(features: int, others: int) -> int:
    """In a worker of 1 GB. The `others` are the tariff, the offset and the competitors."""
    return int(_BOOK_BYTES / (28 + 4 * features + 8 * others))


class OnWorkers:
    def __init__(self, book: DataFrame, settings: PremiumSettings) -> None:
        self._book, self._settings, self._spark = book, settings, book.sparkSession
        self._slots = task_slots(self._spark)
        has_tariff = settings.columns.tariff is not None
        self.study = Study(settings.test_share, has_tariff, list(settings.competitors))

    def map(self, work: Callable[..., Any], units: Sequence[Any]) -> list[Any]:
        return fan_out(
            self._spark, units, work, shared=self._book, most_tasks=_TASKS_A_SLOT * self._slots
        )

    def gather(
        self, work: Callable[..., Any], units: Sequence[Any], finish: Callable[..., Any]
    ) -> list[Any]:
        tasks, most = 2 * self._settings.repeats, _TASKS_A_SLOT * self._slots
        return fan_out_and_gather(
            self._spark, units, work, finish, tasks, shared=self._book, most_tasks=most
        )

    def profile(self) -> pd.DataFrame:
        """The likelihood of each power, on each repeat's training data."""
        progress("Profiling the Tweedie power")
        powers = [self._settings.power] if self._settings.power else POWERS
        pieces = np.array_split(
            powers, min(len(powers), max(2, self._slots // self._settings.repeats))
        )
        units = [
            (repeat, piece.tolist()) for repeat in range(self._settings.repeats) for piece in pieces
        ]
        points = [point for found in self.map(self.study.profile, units) for point in found]
        table = pd.DataFrame(points, columns=["repeat", "power", "dispersion", "log_likelihood"])
        return table.assign(
            chosen=table.index.isin(table.groupby("repeat")["log_likelihood"].idxmax())
        )

    def tune(self, tasks: Sequence[Task]) -> tuple[list[Fit], pd.DataFrame]:
        """Each model's best setting in each repeat, and every trial."""
        kinds = {name: MODELS[name] for name in self._settings.models}
        first = self._tried(
            [Fit(name, s, task) for name in kinds for s in kinds[name].grid for task in tasks]
        )
        further = [
            replace(best, setting={**best.setting, **change})
            for best in _best(first)["tried"]
            for change in kinds[best.model].changes
        ]
        table = pd.concat([first, self._tried(further)], ignore_index=True) if further else first
        best = _best(table)
        fits = [replace(row.tried, setting=row.setting) for row in best.itertuples()]
        return fits, table.drop(columns="tried").assign(
            setting=table["setting"].map(json.dumps), chosen=table.index.isin(best.index)
        )

    def _tried(self, trials: Sequence[Fit]) -> pd.DataFrame:
        progress(f"Tuning: {counted(len(trials), 'trial')}")
        scores, settings = zip(*self.map(self.study.tune, trials), strict=True)
        return pd.DataFrame(
            {
                "model": [trial.model for trial in trials],
                "repeat": [trial.task.repeat for trial in trials],
                "setting": settings,
                "deviance": scores,
                "tried": trials,
            }
        )

    def test(self, fits: Sequence[Fit]) -> list[Tables]:
        """The tables of each repeat."""
        samples = range(self._settings.bootstrap + 1)
        units = [replace(fit, sample=sample) for fit in fits for sample in samples]
        progress(f"Fitting and testing: {counted(len(units), 'fit')}")
        return self.gather(self.study.test, units, self.study.assess)

    def final(self, fit: Fit) -> dict[str, Any]:
        return self.map(self.study.final, [fit])[0]


def _best(trials: pd.DataFrame) -> pd.DataFrame:
    return trials.loc[trials.groupby(["model", "repeat"], sort=False)["deviance"].idxmin()]
