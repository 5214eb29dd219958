"""The posterior mode: lasso, ridge or Cauchy, with the scale chosen by cross-validation."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy

from lossml_udfs.arrays import Floats
from lossml_udfs.triangles import model
from lossml_udfs.triangles.model import SHRUNK, Cells, Shape
from lossml_udfs.triangles.sampler import start_jax
from lossml_udfs.triangles.triangle import HopelessError

_SCALES = np.geomspace(1.0, 0.01, 7)  # λ is 1 / scale for the lasso
_FOLDS = 5
_ROUNDING = 1e-3  # of the lasso's corner, relative to the scale


@cache
def _compiled(shape: Shape) -> tuple[Callable[..., Any], Callable[..., Any]]:
    jax = start_jax()

    def objective(z: Any, cells: Cells, centre: Any, root: Any, scale: Any) -> Any:
        parameters = centre + root @ z
        size = jax.numpy.sqrt((parameters / scale) ** 2 + _ROUNDING**2)
        shrunk = model.penalty(shape, size) @ shape.marks(*SHRUNK)
        return (
            shrunk
            - model.other_priors(shape, parameters)
            - model.log_likelihoods(shape, cells, parameters).sum()
        )

    return jax.jit(jax.value_and_grad(objective)), jax.jit(
        lambda c, p: model.log_likelihoods(shape, c, p)
    )


def mode(shape: Shape, cells: Cells, scale: float, start: Floats | None = None) -> Floats:
    centre, covariance = model.rough_posterior(shape, cells)
    given = (cells, centre if start is None else start, np.linalg.cholesky(covariance), scale)

    def objective(z: Floats) -> tuple[float, Floats]:
        value, slope = _compiled(shape)[0](z, *given)
        return (float(value), np.asarray(slope)) if np.isfinite(value) else (1e30, 0 * z)

    found = scipy.optimize.minimize(
        objective, np.zeros(shape.size), jac=True, method="BFGS", options={"gtol": 1e-3}
    )
    if not found.fun < 1e29 or found.status == 1:
        raise HopelessError("its penalised fit does not converge")
    return given[1] + given[2] @ found.x


def cross_validated(shape: Shape, cells: Cells, seed: int) -> tuple[Floats, dict[str, float]]:
    """The mode at the scale that best predicts held-out cells; of equals, the most shrunk."""
    fold = np.full(len(cells.y), -1)
    fold[cells.used] = np.random.default_rng(seed).permutation(cells.used.sum()) % _FOLDS
    nll = np.zeros(len(_SCALES))
    for number in range(_FOLDS):
        training, parameters = cells._replace(used=cells.used & (fold != number)), None
        for i, scale in enumerate(_SCALES):
            parameters = mode(shape, training, scale, parameters)
            nll[i] -= float(
                _compiled(shape)[1](cells._replace(used=fold == number), parameters).sum()
            )
    best = int(np.flatnonzero(nll <= np.nanmin(nll) + 1e-6)[-1])
    return mode(shape, cells, _SCALES[best]), {
        "cv_nll": nll[best],
        "shrinkage_scale": _SCALES[best],
    }
