"""What the comparison needs of a model. Every model is weighted by exposure."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.premium.rows import Rows
from lossml_udfs.premium.tweedie import deviance

Setting = Mapping[str, Any]
MOST_ROUNDS, PATIENCE = 2000, 40


@dataclass(frozen=True)
class Task:
    power: float
    seed: int
    repeat: int


class Model(ABC):
    packages: ClassVar[tuple[str, ...]] = ()
    grid: ClassVar[tuple[Setting, ...]] = ({},)
    changes: ClassVar[tuple[Setting, ...]] = ()  # each is then tried on the best of the grid

    @classmethod
    @abstractmethod
    def fit(cls, rows: Rows, setting: Setting, task: Task) -> Self: ...

    @classmethod
    def trial(cls, rows: Rows, setting: Setting, task: Task) -> tuple[float, Setting]:
        """A setting's deviance on training rows held out from its fit, and the setting to keep."""
        held_out = rows.is_held_out(task.repeat)
        model = cls.fit(rows[~held_out], setting, task)
        return mean_deviance(rows[held_out], model.predict(rows.x[held_out]), task.power), setting

    @abstractmethod
    def predict(self, x: Floats) -> Floats:
        """The pure premium, always above 0."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self: ...


@dataclass(frozen=True)
class Constant(Model):
    """One rate for everyone: what is published when no model does better."""

    rate: float

    @classmethod
    def fit(cls, rows: Rows, setting: Setting, task: Task) -> Self:
        return cls(rows.mean)

    def predict(self, x: Floats) -> Floats:
        return np.full(len(x), self.rate)

    def to_dict(self) -> dict[str, Any]:
        return {"rate": self.rate}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        return cls(state["rate"])


class Booster(Model):
    """A sum of trees on the log scale."""

    @abstractmethod
    def shap(self, x: Floats) -> Floats:
        """A column for each feature and then the base value; a row adds to the log premium."""

    def interactions(self, x: Floats) -> Floats | None:
        """Each row's SHAP values shared out among pairs of features, where the library can."""
        return None


def mean_deviance(rows: Rows, premium: Floats, power: float) -> float:
    return float(np.average(deviance(rows.rate, premium, power), weights=rows.exposure))


def threads() -> int:
    """Spark sets this to the task's cores."""
    return int(os.environ.get("OMP_NUM_THREADS", "1"))
