"""The over-dispersed Poisson bootstrap of the chain ladder (England and Verrall, 2002).

Pearson residuals, each corrected for its leverage, are drawn into new triangles. The chain ladder
of each gives the error of estimation, and a gamma draw around it the noise of the payments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lossml_udfs.arrays import Bools, Floats, Ints
from lossml_udfs.review.links import average_links, latest, latest_age, ratio

_CELLS_AT_ONCE = 2_000_000


class Ranges(NamedTuple):
    """By triangle: moments of each origin's reserve and then of the total, and its quantiles."""

    mean: Floats
    sd: Floats
    quantiles: Floats


class Unit(NamedTuple):
    """Some triangles to bootstrap, each with its tail and its origins' covered shares."""

    triangles: Floats
    tails: Floats
    covered: Floats


def bootstrap_ranges(unit: Unit, draws: int, seed: int, levels: Sequence[float]) -> Ranges:
    """Each triangle starts from the seed, so its figures do not depend on the others."""
    rows = []
    for cumulative, tail, covered in zip(*unit, strict=True):
        outcomes = bootstrap_reserves(cumulative, draws, seed, tail, covered)
        total = outcomes.sum(axis=1)
        outcomes = np.column_stack([outcomes, total])
        rows.append((outcomes.mean(axis=0), outcomes.std(axis=0), np.quantile(total, levels)))
    return Ranges(*map(np.array, zip(*rows, strict=True)))


def bootstrap_reserves(
    cumulative: Floats, draws: int, seed: int, tail: float = 1.0, covered: Floats | None = None
) -> Floats:
    """Outcomes of one triangle's reserve, with a row for each draw and a column for each origin.

    They are NaN if a past cell is missing, or if the cells are too few to show their scatter.
    `covered` is the share of each origin's ultimate that is reserved for.
    """
    age = latest_age(cumulative)
    past = np.arange(cumulative.shape[1]) <= age[:, None]
    fitted = _fitted_increments(cumulative, age)
    actual = np.diff(cumulative, prepend=0.0)
    cells = past & (fitted != 0)
    freedom = cells.sum() - (cells.any(axis=0).sum() + cells.any(axis=1).sum() - 1)
    if freedom < 1 or not cells.any() or np.isnan((actual + fitted)[past]).any():
        return np.full((draws, len(age)), np.nan)

    spread = np.sqrt(np.abs(fitted[cells]))
    residuals = (actual - fitted)[cells] / spread
    dispersion = (residuals**2).sum() / freedom
    room = 1 - _leverage(cells, spread)
    free = room > 1e-8  # a corner fits itself exactly, and shows nothing
    pool = residuals[free] / np.sqrt(room[free])
    pool -= pool.mean()

    rng = np.random.default_rng(seed)
    share = np.ones(len(age)) if covered is None else covered
    at_once = max(_CELLS_AT_ONCE // cumulative.size, 1)
    outcomes = []
    for done in range(0, draws, at_once):
        count = min(at_once, draws - done)
        increments = np.zeros((*cumulative.shape, count))
        drawn = pool[rng.integers(len(pool), size=(len(spread), count))]
        increments[cells] = fitted[cells][:, None] + drawn * spread[:, None]
        rises, falls = _future(increments.cumsum(axis=1), age, tail, share)
        outcomes.append(_paid(rng, rises, dispersion) - _paid(rng, falls, dispersion))
    return np.hstack(outcomes).T


def _fitted_increments(cumulative: Floats, age: Ints) -> Floats:
    """What the chain ladder expects in each cell, working back from the latest amounts."""
    factors = np.nan_to_num(average_links(cumulative).factors, nan=1.0)
    growth = np.append(1.0, factors.cumprod())
    first = ratio(latest(cumulative), growth[np.maximum(age, 0)])
    return np.diff(first[:, None] * growth, prepend=0.0)


def _leverage(cells: Bools, spread: Floats) -> Floats:
    """The diagonal of the hat matrix of a model with a level for each origin and each age."""
    origin, age = np.nonzero(cells)
    design = np.hstack([np.eye(cells.shape[0])[origin], np.eye(cells.shape[1])[age]])
    basis, sizes, _ = np.linalg.svd(design * spread[:, None], full_matrices=False)
    return (basis[:, sizes > 1e-10 * sizes[0]] ** 2).sum(axis=1)


def _future(triangles: Floats, age: Ints, tail: float, share: Floats) -> tuple[Floats, Floats]:
    """The expected payments and recoveries of each origin. The draws are on the last axis."""
    known = triangles[np.arange(len(age)), np.maximum(age, 0)]
    now = known.copy()
    rises = np.zeros_like(now)
    for step in range(triangles.shape[1] - 1):
        seen = age > step
        before = triangles[seen, step].sum(axis=0)
        factor = ratio(triangles[seen, step + 1].sum(axis=0), before, otherwise=1.0)
        moved = now[~seen] * (factor - 1)
        rises[~seen] += np.maximum(moved, 0)
        now[~seen] += moved
    rises += np.maximum(now * (tail - 1), 0)
    reserve = now * tail * share[:, None] - known
    rises = np.maximum(rises * share[:, None] - known * (1 - share[:, None]), 0)
    rises = np.maximum(rises, reserve)
    return rises, rises - reserve


def _paid(rng: np.random.Generator, mean: Floats, dispersion: float) -> Floats:
    """Gammas of one scale add up to a gamma, so one draw serves all of an origin's cells."""
    return rng.gamma(mean / dispersion, dispersion) if dispersion > 0 else mean
