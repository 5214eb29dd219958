"""The lasso from a Gram matrix, by an active set.

Neighbouring steps are nearly collinear, so coordinate descent crawls. Solving for all the free
coefficients at once does not, and it ends exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lossml_udfs.arrays import Floats, Ints

_MOST_ROUNDS = 2000
_NEGLIGIBLE = 1e-11  # a gain, as a share of the information in the largest column
_FEW = 8


@dataclass(frozen=True)
class Penalty:
    """For each coefficient b: lasso × |b| + ridge × b² / 2, with lower <= b <= upper."""

    lasso: Floats
    ridge: Floats
    lower: Floats
    upper: Floats

    def of(self, coefficients: Floats) -> float:
        return float(self.lasso @ np.abs(coefficients) + self.ridge @ coefficients**2 / 2)


def solve(gram: Floats, target: Floats, penalty: Penalty, start: Floats) -> Floats:
    """Minimise b' gram b / 2 - target' b + the penalty."""
    lasso, lower, upper = penalty.lasso, penalty.lower, penalty.upper
    found = start.clip(lower, upper)
    curvature = gram.diagonal() + penalty.ridge
    least_gain, is_settled = _NEGLIGIBLE * curvature.max(), False
    for _ in range(_MOST_ROUNDS):
        used = np.flatnonzero(found)
        pull = target - found[used] @ gram[used] - penalty.ridge * found
        up = np.where(found < upper, pull - np.where(found >= 0, lasso, -lasso), 0)
        down = np.where(found > lower, np.where(found > 0, lasso, -lasso) - pull, 0)
        is_free = (lower < found) & (found < upper) & ((found != 0) | (lasso == 0))
        gains = np.where(is_free, 0, np.maximum(up, down).clip(0) ** 2 / curvature)
        entering = _peaks(gains, least_gain, _FEW + is_free.sum() // 4) if is_settled else used[:0]
        if is_settled and not len(entering):
            return found
        moving = np.concatenate([np.flatnonzero(is_free), entering])
        now = found[moving]
        side = np.where(now == 0, np.sign(up - down)[moving], np.sign(now))
        is_kinked = lasso[moving] > 0
        low = np.where(is_kinked & (side > 0), lower[moving].clip(0), lower[moving])
        high = np.where(is_kinked & (side < 0), upper[moving].clip(None, 0), upper[moving])
        own = gram[moving][:, moving] + np.diag(penalty.ridge[moving])
        found[moving] = _descend(own, pull[moving] - side * lasso[moving], now, low, high)
        is_settled = True
    raise ArithmeticError("The lasso did not converge.")


def _peaks(gains: Floats, least: float, most: int) -> Ints:
    """The best of each run of neighbours, which would only get in one another's way."""
    padded = np.pad(gains, 1)
    peaks = np.flatnonzero((gains > least) & (gains >= padded[:-2]) & (gains > padded[2:]))
    return peaks[np.argsort(-gains[peaks])[:most]]


def _descend(gram: Floats, pull: Floats, start: Floats, low: Floats, high: Floats) -> Floats:
    """Newton steps within the bounds. A coefficient that meets one stays there."""
    found, free = start.copy(), np.arange(len(start))
    while len(free):
        own, now = gram[free][:, free], found[free]
        step = cho_solve(cho_factor(own, check_finite=False), pull[free], check_finite=False)
        bound = np.where(step > 0, high[free], low[free])
        room = np.divide(bound - now, step, out=np.full(len(free), np.inf), where=step != 0)
        if room.min() >= 1:
            found[free] += step
            break
        # Stopping many at their bounds at once saves steps, where it is no worse than one.
        reach, moved = room.min(), np.where(room < 1, bound - now, step)
        if (
            pull[free] @ moved - moved @ own @ moved / 2
            > (reach - reach**2 / 2) * pull[free] @ step
        ):
            reach = 1.0
        stopped = room <= reach
        found[free] = np.where(stopped, bound, now + reach * step)
        pull = pull - (found[free] - now) @ gram[free]
        free = free[~stopped]
    return found
