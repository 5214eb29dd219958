"""The distributions that a curve is pieced together from.

Each takes rows of unbounded parameters and gives a row of results for each, so that one call
serves all the differences that a slope or a curvature needs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing.sample import Sample


@dataclass(frozen=True)
class Shape(ABC):
    """It holds from the first of its `knots`."""

    knots: tuple[float, ...]
    name: ClassVar[str]

    @abstractmethod
    def log_survival(self, values: Floats, amounts: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, values: Floats, amounts: Floats) -> Floats: ...

    @abstractmethod
    def parameters(self, values: Floats) -> dict[str, float]:
        """One row of values, as they would be filed."""

    def nll(self, values: Floats, sample: Sample) -> Floats:
        exact, censored, entered = sample.exact, sample.censored, sample.entered
        ends = self.log_survival(values, np.append(censored.at, entered.at))
        signed = np.append(censored.count, -entered.count)
        return -(self.log_density(values, exact.at) @ exact.count + ends @ signed)


class LognormalShape(Shape):
    """Values are mu and log sigma."""

    name = "lognormal"

    def log_survival(self, values: Floats, amounts: Floats) -> Floats:
        logs = np.log(np.maximum(amounts, 1e-300))
        return log_ndtr((values[:, :1] - logs) * np.exp(-values[:, 1:]))

    def log_density(self, values: Floats, amounts: Floats) -> Floats:
        z = (np.log(amounts) - values[:, :1]) * np.exp(-values[:, 1:])
        return -z * z / 2 - values[:, 1:] - np.log(amounts * np.sqrt(2 * np.pi))

    def parameters(self, values: Floats) -> dict[str, float]:
        return {"mu": values[0], "sigma": np.exp(values[1])}


class ParetoShape(Shape):
    """The generalised Pareto, by the logs of its scale and shape: so no loss is impossible."""

    name = "pareto"

    def log_survival(self, values: Floats, amounts: Floats) -> Floats:
        scale, shape = np.exp(values[:, :1]), np.exp(values[:, 1:])
        return -np.log1p(shape / scale * (amounts - self.knots[0])) / shape

    def log_density(self, values: Floats, amounts: Floats) -> Floats:
        return (1 + np.exp(values[:, 1:])) * self.log_survival(values, amounts) - values[:, :1]

    def parameters(self, values: Floats) -> dict[str, float]:
        return {"scale": np.exp(values[0]), "shape": np.exp(values[1])}


class MixedExponentialShape(Shape):
    """Values are the log of each mean, then the log of each later weight over the first."""

    name = "mixed_exponential"

    def log_survival(self, values: Floats, amounts: Floats) -> Floats:
        return self._log_sum(*self._parts(values), amounts)

    def log_density(self, values: Floats, amounts: Floats) -> Floats:
        means, weights = self._parts(values)
        return self._log_sum(means, weights / means, amounts)

    def parameters(self, values: Floats) -> dict[str, float]:
        (means,), (weights,) = self._parts(values[None])
        found: dict[str, float] = {}
        for number, part in enumerate(np.argsort(means), 1):
            found |= {f"mean_{number}": means[part], f"weight_{number}": weights[part]}
        return found

    def _parts(self, values: Floats) -> tuple[Floats, Floats]:
        count = (values.shape[1] + 1) // 2
        odds = np.exp(np.column_stack([np.zeros(len(values)), values[:, count:]]))
        return np.exp(values[:, :count]), odds / odds.sum(axis=1, keepdims=True)

    def _log_sum(self, means: Floats, weights: Floats, amounts: Floats) -> Floats:
        """The slowest decay is taken out first, so that the sum cannot underflow."""
        excess, slowest = amounts - self.knots[0], 1 / means.max(axis=1, keepdims=True)
        terms = np.exp(np.maximum((slowest - 1 / means)[:, :, None] * excess, -200))
        return np.log(np.einsum("mk,mkn->mn", weights, terms)) - slowest * excess


class EmpiricalShape(Shape):
    """A constant hazard from each knot to the next, which follows any body. Values are its logs."""

    name = "empirical"

    def log_survival(self, values: Floats, amounts: Floats) -> Floats:
        return -np.exp(values) @ self._passed(amounts)

    def log_density(self, values: Floats, amounts: Floats) -> Floats:
        return values[:, self._step(amounts)] + self.log_survival(values, amounts)

    def parameters(self, values: Floats) -> dict[str, float]:
        names = (f"hazard_from_{knot:.15g}" for knot in self.knots)
        return dict(zip(names, np.exp(values), strict=True))

    def _step(self, amounts: Floats) -> Floats:
        return np.maximum(np.searchsorted(self.knots, amounts, "right") - 1, 0)

    def _passed(self, amounts: Floats) -> Floats:
        knots = np.array(self.knots)[:, None]
        return np.clip(amounts - knots, 0, np.diff(knots, axis=0, append=np.inf))


SHAPES: dict[str, type[Shape]] = {
    shape.name: shape
    for shape in (LognormalShape, ParetoShape, MixedExponentialShape, EmpiricalShape)
}
