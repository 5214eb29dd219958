"""A penalised Tweedie GLM by Newton's method, a block of rows at a time.

A library would need the whole design matrix, which for a GAM is several times the book's size.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, sparse

from lossml_udfs.arrays import Floats

_BLOCK_VALUES = 2**18  # of the features
_KEPT_VALUES = 2**21  # with more, each pass makes the blocks again
_DENSE_SHARE = 0.15  # of cells that are not zero: above it, dense products are quicker
_MOST_STEPS = 100
_CLOSE_ENOUGH = 1e-6  # the deviance left to gain, in claims' worth


class Blocks:
    """A design matrix that need not be in memory whole."""

    def __init__(self, x: Floats, columns: Callable[[Floats], sparse.csr_array]) -> None:
        self._x, self._columns = x, columns
        self._kept = list(self._made()) if x.size <= _KEPT_VALUES else None

    def __iter__(self) -> Iterator[tuple[slice, sparse.csr_array]]:
        return iter(self._kept or self._made())

    def __matmul__(self, coefficients: Floats) -> Floats:
        return np.concatenate([block @ coefficients for _, block in self])

    def _made(self) -> Iterator[tuple[slice, sparse.csr_array]]:
        size = max(_BLOCK_VALUES // self._x.shape[1], 1)
        for first in range(0, max(len(self._x), 1), size):
            part = slice(first, first + size)
            yield part, self._columns(self._x[part])


def weighted_square(block: sparse.csr_array, weight: Floats) -> Floats:
    """X'WX."""
    root = sparse.diags_array(np.sqrt(weight)) @ block
    if root.nnz > _DENSE_SHARE * np.prod(root.shape):
        dense = root.toarray()
        return dense.T @ dense
    return (root.T @ root).toarray()


def solve(
    blocks: Blocks, rate: Floats, weight: Floats, power: float, penalty: Floats, start: Floats
) -> Floats:
    """The coefficients with the least weighted deviance plus b'Pb, under a log link."""
    best, least, step = start, np.inf, np.zeros_like(start)
    for _ in range(_MOST_STEPS):
        trial = best + step
        slope, curvature = penalty @ trial, penalty.copy()
        loss = trial @ slope / 2
        with np.errstate(over="ignore", invalid="ignore"):
            for part, block in blocks:
                score = block @ trial
                actual = weight[part] * rate[part] * np.exp((1 - power) * score)
                expected = weight[part] * np.exp((2 - power) * score)
                loss += actual.sum() / (power - 1) + expected.sum() / (2 - power)
                slope += (expected - actual) @ block
                curvature += weighted_square(block, (2 - power) * expected + (power - 1) * actual)
        if not loss <= least + abs(least) * 1e-12:  # it overshot, perhaps to infinity
            step /= 2
            continue
        best, least = trial, loss
        step = -linalg.cho_solve(linalg.cho_factor(curvature, overwrite_a=True), slope)
        if -step @ slope < _CLOSE_ENOUGH:
            return best + step
    raise ArithmeticError("The Tweedie GLM did not converge: set a cap, or group rare levels.")
