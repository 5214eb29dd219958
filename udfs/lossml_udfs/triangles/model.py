"""The row and column model, with second differences shrunk toward zero.

    mean = E × exp(c + rows + columns + calendar + speed) + E × exp(d + exposure columns)

Amounts are in units of the triangle's typical increment, so the priors suit any currency. The
functions take `xp`, which is numpy for forecasting and jax.numpy for sampling.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.triangles.distributions import DISTRIBUTIONS
from lossml_udfs.triangles.triangle import Triangle

LOG_SCALE_RANGE = (-5.0, -0.2)  # Venter's prior for the scale of the shrinkage
# Normal priors, as mean and deviation. A logit is given a logistic prior instead: uniform.
_NORMAL = {
    "constant": (0.0, 10.0),
    "exposure_constant": (-3.0, 1.5),
    "log_dispersion": (-2.0, 4.0),
    "power": (1.2, 0.5),
    "speed": (0.0, 1.0),
    "calendar": (0.0, 1.0),
}
SHRUNK = ("rows", "columns", "exposure_columns")
# Prior deviations of the two extensions, chosen by backtest on half of Meyers' companies.
_SPEED, _CALENDAR = 0.45, 0.07


@dataclass(frozen=True)
class Shape:
    """All that decides what is compiled."""

    origins: int
    lags: int
    diagonals: int
    distribution: str
    shrinkage: str = "laplace"
    exposure_term: bool = False
    calendar: bool = False
    speed: bool = False
    years: float = 1.0  # the length of a period

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """Where each kind of parameter is in the vector of them."""
        distribution = DISTRIBUTIONS[self.distribution]
        sizes = {
            "constant": 1,
            "rows": self.origins - 1,
            "columns": self.lags - 1,
            "speed": int(self.speed),
            "calendar": self.diagonals - 2 if self.calendar else 0,
            "exposure_constant": int(self.exposure_term),
            "exposure_columns": (self.lags - 1) * self.exposure_term,
            "log_dispersion": 1,
            "power": int(distribution.free_power),
            "logit_weight": int(distribution.has_weight),
            "logit_scale": 1,
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        return {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), ends, strict=True)
            if size
        }

    @property
    def size(self) -> int:
        return max(block.stop for block in self.blocks.values())

    @property
    def calendar_unit(self) -> float:
        """The usual change of the calendar slope. Shorter periods each change it by less."""
        return _CALENDAR * self.years**1.5

    def marks(self, *names: str) -> Bools:
        marked = np.zeros(self.size, bool)
        for name in names:
            marked[self.blocks.get(name, slice(0))] = True
        return marked

    @cached_property
    def normal_priors(self) -> tuple[Floats, Floats]:
        """The mean and precision of each parameter; the precision is 0 for other priors."""
        mean, precision = np.zeros((2, self.size))
        for name, (centre, deviation) in _NORMAL.items():
            mean[self.marks(name)], precision[self.marks(name)] = centre, deviation**-2
        return mean, precision

    @cached_property
    def designs(self) -> tuple[Floats, Floats]:
        """For every cell of the square: the main design, and the exposure term's."""
        origin, lag = np.indices((self.origins, self.lags)).reshape(2, -1)
        columns = {
            "constant": (0, np.ones((len(lag), 1))),
            "rows": (0, slope_changes(origin, self.origins - 1)),
            "columns": (0, slope_changes(lag, self.lags - 1)),
            "speed": (
                0,
                _SPEED * ((origin / (self.origins - 1) - 0.5) * np.log1p(lag))[:, None],
            ),
            "calendar": (
                0,
                self.calendar_unit * slope_changes(origin + lag - 1, self.diagonals - 2),
            ),
            "exposure_constant": (1, np.ones((len(lag), 1))),
            "exposure_columns": (1, slope_changes(lag, self.lags - 1)),
        }
        designs = np.zeros((2, len(lag), self.size))
        for name in columns.keys() & self.blocks.keys():
            designs[columns[name][0], :, self.blocks[name]] = columns[name][1]
        return designs[0], designs[1]


def slope_changes(period: Floats, count: int) -> Floats:
    """What a change of slope after each of the first periods adds to a log factor."""
    return np.maximum(period[:, None] - np.arange(count), 0).astype(float)


class Cells(NamedTuple):
    """The square, flattened. A cell that is not used holds 1."""

    y: Floats
    used: Bools
    exposure: Floats
    least_variance: float


def cells_of(triangle: Triangle) -> tuple[Cells, float]:
    """The cells, and the unit that they are in."""
    paid = triangle.increments.ravel()
    used = ~np.isnan(paid)
    sizes = np.abs(paid[used & (paid != 0)])
    unit = float(np.exp(np.log(sizes).mean()))
    exposure = np.ones(len(triangle.values)) if triangle.exposure is None else triangle.exposure
    exposure = np.where(exposure > 0, exposure / np.nanmean(exposure), 1).repeat(
        triangle.values.shape[1]
    )
    # Exact zeros would let a variance fall without end. They are known only as well as the
    # smallest payment is.
    least_variance = (sizes.min() / unit) ** 2 / 12 if (paid[used] <= 0).any() else 0.0
    return Cells(np.where(used, paid / unit, 1), used, exposure, float(least_variance)), unit


def one(shape: Shape, parameters: Any, name: str, default: float) -> Any:
    """A single parameter, ready to be broadcast over cells."""
    return parameters[..., shape.blocks[name]] if name in shape.blocks else default


def moments(
    xp: Any, shape: Shape, cells: Cells, parameters: Any, drift: Any = 0.0
) -> tuple[Any, Any, Any]:
    """Each cell's mean and variance, and GiG's weight. `drift` is future calendar effects."""
    main, additive = shape.designs
    log_mean = parameters @ main.T + drift
    if shape.exposure_term:
        log_mean = xp.logaddexp(log_mean, parameters @ additive.T)
    log_mean = xp.clip(log_mean + xp.log(cells.exposure), -60, 60)
    log_variance = (
        one(shape, parameters, "log_dispersion", 0) + one(shape, parameters, "power", 1) * log_mean
    )
    weight = 1 / (1 + xp.exp(-one(shape, parameters, "logit_weight", 0.0)))
    return xp.exp(log_mean), xp.exp(log_variance) + cells.least_variance, weight


def log_likelihoods(shape: Shape, cells: Cells, parameters: Any) -> Any:
    import jax.numpy as jnp

    mean, variance, weight = moments(jnp, shape, cells, parameters)
    # Unused cells get harmless values, since even a discarded infinity spoils a gradient.
    mean, variance = (jnp.where(cells.used, value, 1.0) for value in (mean, variance))
    return jnp.where(
        cells.used,
        DISTRIBUTIONS[shape.distribution].log_density(cells.y, mean, variance, weight),
        0,
    )


def other_priors(shape: Shape, parameters: Any) -> Any:
    """The log density of every parameter that is not shrunk."""
    import jax.numpy as jnp

    mean, precision = shape.normal_priors
    logistic = -jnp.logaddexp(0, parameters) - jnp.logaddexp(0, -parameters)
    return jnp.sum(
        logistic * shape.marks("logit_weight", "logit_scale")
        - precision * (parameters - mean) ** 2 / 2
    )


def shrinkage_scale(xp: Any, shape: Shape, parameters: Any) -> Any:
    low, high = LOG_SCALE_RANGE
    return xp.exp(low + (high - low) / (1 + xp.exp(-one(shape, parameters, "logit_scale", 0.0))))


def penalty(shape: Shape, standardised: Any) -> Any:
    """Minus the log density of a slope change over its scale."""
    import jax.numpy as jnp

    if shape.shrinkage == "cauchy":
        return jnp.log1p(standardised**2)
    return jnp.abs(standardised) if shape.shrinkage == "laplace" else standardised**2 / 2


def rough_posterior(shape: Shape, cells: Cells) -> tuple[Floats, Floats]:
    """A mean and covariance from a ridge GLM: where sampling starts, and how it is scaled."""
    mean, precision = shape.normal_priors
    precision = (
        precision + 4 * shape.marks(*SHRUNK) + 0.4 * shape.marks("logit_weight", "logit_scale")
    )
    x, y, offset = (
        shape.designs[0][cells.used],
        cells.y[cells.used],
        np.log(cells.exposure[cells.used]),
    )
    power = 1.2 if "power" in shape.blocks else 1.0
    log_fitted, dispersion = np.log(np.maximum(y, 0) + 0.1), 0.1
    for _ in range(30):
        fitted = np.exp(log_fitted)
        variance = dispersion * fitted**power + cells.least_variance
        weight = fitted**2 / variance
        information = (x.T * weight) @ x + np.diag(precision)
        working = log_fitted - offset + np.clip(y / fitted - 1, -1, 3)
        centre = np.linalg.solve(information, (x.T * weight) @ working + precision * mean)
        log_fitted = np.clip(x @ centre + offset, -20, 20)
        pearson = np.mean(np.minimum((y - fitted) ** 2 / variance, 25))
        dispersion = float(np.clip(dispersion * np.sqrt(1.4 * pearson), 1e-8, 1e4))
    spread = shape.marks("log_dispersion") + np.outer(log_fitted, shape.marks("power"))
    centre[shape.marks("log_dispersion")], centre[shape.marks("logit_scale")] = (
        np.log(dispersion),
        1.0,
    )
    centre[shape.marks("exposure_columns")] = centre[shape.marks("columns")][
        : shape.exposure_term * shape.lags
    ]
    return centre, np.linalg.inv(information + spread.T @ spread / 3)
