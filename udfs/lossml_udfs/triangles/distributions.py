"""A cell's distribution, set by its mean and variance. The variance is φ × mean^k.

Densities are written for JAX, which differentiates them; draws are made by numpy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaln

from lossml_udfs.arrays import Floats

_LOG_CV2 = np.linspace(-16, 16, 4001)


@dataclass(frozen=True)
class Distribution:
    log_density: Callable[[Any, Any, Any, Any], Any]  # of y, mean, variance and GiG's weight
    draw: Callable[[np.random.Generator, Floats, Floats, Floats], Floats]
    positive: bool  # whether every cell must be above zero
    free_power: bool = True
    has_weight: bool = False


def _gamma(y: Any, mean: Any, variance: Any, _: Any) -> Any:
    from jax.scipy.stats import gamma

    return gamma.logpdf(y, mean**2 / variance, scale=variance / mean)


def _normal(y: Any, mean: Any, variance: Any, _: Any) -> Any:
    import jax.numpy as jnp

    return -0.5 * ((y - mean) ** 2 / variance + jnp.log(2 * np.pi * variance))


def _gig(y: Any, mean: Any, variance: Any, weight: Any) -> Any:
    """A mixture of a Gaussian and an inverse Gaussian; only the first reaches down to zero."""
    import jax.numpy as jnp

    above, shape = jnp.where(y > 0, y, 1.0), mean**3 / variance
    inverse = 0.5 * (
        jnp.log(shape / (2 * np.pi * above**3)) - shape * (above / mean - 1) ** 2 / above
    )
    inverse = jnp.where(y > 0, inverse, -1e30)
    return jnp.logaddexp(
        jnp.log(weight) + _normal(y, mean, variance, 0), jnp.log1p(-weight) + inverse
    )


@cache
def _weibull_table() -> Floats:
    """log h at each of _LOG_CV2, where 1 + CV² = (2h)! / (h!)²: quicker than solving each time."""
    log_h = np.linspace(-9, 3.5, 200_000)
    h = np.exp(log_h)
    return np.interp(_LOG_CV2, np.log(np.expm1(gammaln(1 + 2 * h) - 2 * gammaln(1 + h))), log_h)


def _weibull_h(xp: Any, mean: Any, variance: Any) -> Any:
    place = (xp.log(variance / mean**2) - _LOG_CV2[0]) / (_LOG_CV2[1] - _LOG_CV2[0])
    below, table = xp.clip(place, 0, len(_LOG_CV2) - 2).astype(int), xp.asarray(_weibull_table())
    return xp.exp(table[below] + (place - below) * (table[below + 1] - table[below]))


def _weibull(y: Any, mean: Any, variance: Any, _: Any) -> Any:
    import jax.numpy as jnp
    from jax.scipy.special import gammaln

    h = _weibull_h(jnp, mean, variance)
    z = (jnp.log(y / mean) + gammaln(1 + h)) / h
    return z - jnp.exp(z) - jnp.log(h * y)


def _draw_gamma(rng: np.random.Generator, mean: Floats, variance: Floats, _: Floats) -> Floats:
    return rng.gamma(mean**2 / variance, variance / mean)


def _draw_normal(rng: np.random.Generator, mean: Floats, variance: Floats, _: Floats) -> Floats:
    return rng.normal(mean, np.sqrt(variance))


def _draw_gig(rng: np.random.Generator, mean: Floats, variance: Floats, weight: Floats) -> Floats:
    inverse = rng.wald(mean, np.maximum(mean**3 / variance, 1e-300))
    return np.where(rng.random(mean.shape) < weight, rng.normal(mean, np.sqrt(variance)), inverse)


def _draw_weibull(rng: np.random.Generator, mean: Floats, variance: Floats, _: Floats) -> Floats:
    h = _weibull_h(np, mean, variance)
    return mean * np.exp(-gammaln(1 + h)) * rng.weibull(1 / h)


DISTRIBUTIONS = {
    "gamma": Distribution(_gamma, _draw_gamma, positive=True, free_power=False),
    "gamma_k": Distribution(_gamma, _draw_gamma, positive=True),
    "normal_k": Distribution(_normal, _draw_normal, positive=False),
    "gig": Distribution(_gig, _draw_gig, positive=False, has_weight=True),
    "weibull_k": Distribution(_weibull, _draw_weibull, positive=True),
}
