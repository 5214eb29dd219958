"""Estimates for what a triangle does not show: past increments, and its history at mid-period."""

import numpy as np

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.review.links import latest_age, ratio
from lossml_udfs.review.pattern import fit_pattern

_MOST_ROUNDS = 2000


def filled_increments(increments: Floats) -> Floats:
    """With an estimate for each unknown increment before an origin's last known one.

    It is the origin's level times the age's share, fitted so that the known cells of each row and
    column add up. On a whole triangle that fit is the chain ladder.
    """
    known = ~np.isnan(increments)
    unknown = ~known & (np.arange(increments.shape[-1]) < latest_age(increments)[..., None])
    needed = unknown.any(axis=(-2, -1))
    if not needed.any():
        return increments
    filled = increments.copy()
    filled[needed] = np.where(unknown[needed], _fitted(increments[needed]), increments[needed])
    return filled


def _fitted(increments: Floats) -> Floats:
    """The levels are fitted to the amounts' sizes, since mixed signs could drive them anywhere."""
    known = ~np.isnan(increments)
    amounts = np.nan_to_num(increments)

    def per_unit(values: Floats, units: Floats, axis: int) -> Floats:
        covered = (known * units).sum(axis=axis, keepdims=True)
        return ratio(values.sum(axis=axis, keepdims=True), covered, otherwise=0.0)

    sizes = np.abs(amounts)
    levels = np.ones_like(amounts[..., :1])
    for _ in range(_MOST_ROUNDS):
        previous = levels
        levels = per_unit(sizes, per_unit(sizes, levels, -2), -1)
        if np.allclose(levels, previous, rtol=1e-12, atol=0):
            break
    return levels * per_unit(amounts, levels, -2)


def realigned(
    cumulative: Floats, last_diagonal: Bools, part: float, first_is_origin: bool
) -> Floats:
    """The triangle at the ages of its last diagonal, which came after only `part` of a step.

    `last_diagonal` marks those cells, which stay as they are. Each earlier cell is moved back
    between its neighbours, so that all diagonals are one step apart and compare.
    `first_is_origin` says that the first step is the whole of the origin period.
    """
    pattern = fit_pattern(np.where(last_diagonal, np.nan, cumulative))
    developed = ratio(np.ones(1), pattern.to_ultimate)
    left = 1 - developed
    left_before = np.concatenate([np.ones_like(left[..., :1]), left[..., :-1]], axis=-1)
    # What is left to develop shrinks by a steady rate within a step, where it shrinks at all.
    kept = ratio(left, left_before)
    kept = np.where((kept > 1e-9) & (kept < 1 - 1e-9), kept, np.nan)
    share = np.nan_to_num((1 - kept**part) / (1 - kept), nan=part)
    if first_is_origin:
        share[..., 0] = _early_share(developed[..., 0], part)
    increments = np.diff(cumulative, prepend=0.0)
    moved = cumulative - (1 - share[..., None, :]) * increments
    return np.where(last_diagonal, cumulative, moved)


def _early_share(developed: Floats, part: float) -> Floats:
    """The share of an origin period's own amounts that comes in the first `part` of it.

    Accidents come evenly, and each is paid after an exponential delay, whose mean is the one that
    leaves the period as far `developed` at its end as it was seen to be.
    """
    delays = np.geomspace(1e3, 1e-3, 600)

    def paid_by(time: float) -> Floats:
        return time + delays * np.expm1(-time / delays)

    return np.interp(np.nan_to_num(developed), paid_by(1.0), paid_by(part) / paid_by(1.0))
