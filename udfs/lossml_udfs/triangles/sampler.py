"""NumPyro's NUTS, compiled once for each shape and then fed one triangle after another.

A short pilot chain learns the posterior's covariance. The others run on parameters whitened by it,
which is a dense mass matrix, and so their warm-up has only a step size to find.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import logsumexp

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.triangles import model
from lossml_udfs.triangles.model import SHRUNK, Cells, Shape

CHAINS, _WARMUP = 4, 60
_MOST_R_HAT, _LEAST_ESS, _MOST_DIVERGENT = 1.02, 200, 0.005
_HIGH_PARETO_K, _MOST_HIGH_K = 0.7, 0.15  # the corners of a triangle nearly always pass 0.7


@cache
def start_jax() -> Any:
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    if os.environ.get("OMP_NUM_THREADS") == "1":
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
        os.environ.setdefault("PJRT_NPROC", "1")
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def log_posterior(shape: Shape, cells: Cells, kept: Bools, parameters: Any) -> Any:
    """A slope change that is not `kept` is zero in the model, and a free normal in the chain."""
    jnp = start_jax().numpy
    scale = model.shrinkage_scale(jnp, shape, parameters)
    shrunk = (model.penalty(shape, parameters / scale) + jnp.log(scale)) * shape.marks(*SHRUNK)
    prior = model.other_priors(shape, parameters) - jnp.where(kept, shrunk, parameters**2 / 2).sum()
    return prior + model.log_likelihoods(shape, cells, parameters * kept).sum()


@cache
def _chain(shape: Shape, draws: int) -> Callable[..., Any]:
    jax = start_jax()
    from numpyro.infer.hmc import hmc

    def run(
        seed: Any, cells: Cells, kept: Any, centre: Any, root: Any, acceptance: Any, thin: Any
    ) -> Any:
        start, step = hmc(
            lambda z: -log_posterior(shape, cells, kept, centre + root @ z), algo="NUTS"
        )
        first, key = jax.random.split(jax.random.PRNGKey(seed))
        z = 0.3 * jax.random.normal(first, (shape.size,))
        state = start(
            z,
            _WARMUP,
            step_size=0.2,
            adapt_mass_matrix=False,
            target_accept_prob=acceptance,
            max_tree_depth=8,
            rng_key=key,
        )

        def advance(state: Any, _: Any) -> tuple[Any, Any]:
            def once(_: Any, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
                moved = step(so_far[0])
                return moved, so_far[1] + moved.diverging

            state, divergences = jax.lax.fori_loop(0, thin, once, (state, 0))
            return state, (state.z, divergences)

        z, divergences = jax.lax.scan(advance, state, None, _WARMUP + draws)[1]
        parameters = centre + z[_WARMUP:] @ root.T
        return (
            parameters,
            model.log_likelihoods(shape, cells, parameters * kept),
            divergences[_WARMUP:].sum(),
        )

    return jax.jit(run)


@dataclass(frozen=True)
class Posterior:
    draws: Floats  # with dropped slope changes at zero
    kept: Bools
    figures: dict[str, float]
    flags: list[str]

    @property
    def converged(self) -> bool:
        return not set(self.flags) - {"Pareto k"}

    def normal(self) -> tuple[Floats, Floats]:
        return self.draws.mean(axis=0), np.cov(self.draws.T)


def sample(
    shape: Shape, cells: Cells, kept: Bools, guess: tuple[Floats, Floats], draws: int, seed: int
) -> Posterior:
    """A fit that fails its checks is run again, from what it learned, with more care."""
    pilot = np.asarray(
        _chain(shape, draws // CHAINS)(
            3 * CHAINS * seed + 2 * CHAINS, cells, kept, *_whitening(kept, guess), 0.8, 1
        )[0]
    )
    guess = pilot.mean(axis=0), 0.9 * np.cov(pilot.T) + 0.02 * guess[1]
    first = _attempt(shape, cells, kept, guess, draws, seed, acceptance=0.8, thin=1)
    if not first.flags:
        return first
    learned = first.normal() if first.figures["r_hat"] < 1.5 else guess
    return _attempt(shape, cells, kept, learned, draws, seed, acceptance=0.9, thin=2)


def _whitening(kept: Bools, guess: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    covariance = np.where(np.outer(kept, kept), guess[1], 0) + np.diag(~kept + 1e-12)
    return guess[0] * kept, np.linalg.cholesky(covariance)


def _attempt(
    shape: Shape,
    cells: Cells,
    kept: Bools,
    guess: tuple[Floats, Floats],
    draws: int,
    seed: int,
    *,
    acceptance: float,
    thin: int,
) -> Posterior:
    from arviz_stats.base import array_stats

    given = (cells, kept, *_whitening(kept, guess), acceptance, thin)
    chains = [
        _chain(shape, draws // CHAINS)(3 * CHAINS * seed + CHAINS * (thin - 1) + number, *given)
        for number in range(CHAINS)
    ]
    parameters, likelihood, divergences = (np.array(part) for part in zip(*chains, strict=True))
    by_parameter = parameters[..., kept].transpose(2, 0, 1)
    likelihood = likelihood[..., cells.used].reshape(-1, cells.used.sum()).T
    log_weights, pareto_k = array_stats.psislw(likelihood)
    elpd = logsumexp(log_weights + likelihood, axis=1) - logsumexp(log_weights, axis=1)
    fitted = logsumexp(likelihood, axis=1) - np.log(likelihood.shape[1])
    figures = {
        "elpd_loo": elpd.sum(),
        "elpd_loo_se": elpd.std() * np.sqrt(len(elpd)),
        "nll": -fitted.sum(),
        "penalty": fitted.sum() - elpd.sum(),
        "r_hat": array_stats.rhat(by_parameter).max(),
        "ess": array_stats.ess(by_parameter).min(),
        "divergences": divergences.sum(),
        "pareto_k": pareto_k.max(),
        "high_pareto_k": np.sum(pareto_k > _HIGH_PARETO_K),
        "attempts": thin,
    }
    passes = {
        "R-hat": figures["r_hat"] <= _MOST_R_HAT,
        "ESS": figures["ess"] >= _LEAST_ESS,
        "divergences": figures["divergences"] <= _MOST_DIVERGENT * draws * thin,
        "Pareto k": figures["high_pareto_k"] <= max(_MOST_HIGH_K * len(elpd), 3),
    }
    flags = [name for name, passed in passes.items() if not passed]
    return Posterior(
        parameters.reshape(-1, shape.size) * kept,
        kept,
        {k: float(v) for k, v in figures.items()},
        flags,
    )
