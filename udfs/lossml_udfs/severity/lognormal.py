"""Lognormal severity, truncated from below and censored from above."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import log_ndtr, ndtr

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.severity.family import ACTUAL, VOLUME, Estimates, Family
from lossml_udfs.severity.grid import Grid
from lossml_udfs.severity.newton import maximise

# The count, sum and sum of squares of the uncensored logs come next, and then the tail points.
_MOMENTS, _TAILS = slice(2, 5), 5
GRID_POINTS = {"tails": 64, "truncations": 24, "limits": 24}


def limited_mean(values: Floats, limits: Floats, above: float = 0.0) -> Floats:
    """The limited expected value of each (mu, sigma), at each limit, of losses above an amount.

    >>> low, high = limited_mean(np.array([[10.825, 0.9665]]), np.array([2e5, 1e6]))[0]
    >>> round(float(high / low), 4)
    1.1458
    """
    mu, sigma = values[:, :1], values[:, 1:]
    z = (np.log(limits) - mu) / sigma
    if not above:
        return np.exp(mu + sigma**2 / 2) * ndtr(z - sigma) + limits * ndtr(-z)
    low = (np.log(above) - mu) / sigma
    z, log_seen = np.maximum(z, low), log_ndtr(-low)
    from_low, from_limit = (
        np.exp(mu + sigma**2 / 2 + log_ndtr(sigma - end) - log_seen) for end in (low, z)
    )
    return from_low - from_limit + limits * np.exp(log_ndtr(-z) - log_seen)


@dataclass(frozen=True)
class Lognormal(Family):
    """Rows have amount, censored, truncation (0 for none) and limit (infinite for none)."""

    centre: float  # logs are summed about this
    tails: Grid  # where claims are truncated or censored
    truncations: Grid
    limits: Grid

    parameters = ("mu", "sigma")
    positive = (False, True)

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Lognormal":
        return cls(state["centre"], *(Grid(**state[name]) for name in GRID_POINTS))

    @property
    def fit_width(self) -> int:
        return _TAILS + len(self.tails)

    @property
    def width(self) -> int:
        return self.fit_width + 1 + (len(self.truncations) + 1) * (len(self.limits) + 1)

    def sums(self, rows: pd.DataFrame) -> sparse.coo_array:
        amount, truncation, limit = (
            rows[c].to_numpy(float) for c in ("amount", "truncation", "limit")
        )
        censored, every = rows["censored"].to_numpy(bool), np.ones(len(rows), bool)
        exact, log = ~censored * 1.0, np.log(amount) - self.centre
        entries = []

        def add(which: Bools, columns: Any, weights: Floats) -> None:
            place = np.broadcast_arrays(np.flatnonzero(which)[:, None], columns, weights)
            entries.append([part.ravel() for part in place])

        def add_capped_mean(which: Bools, lower: Floats, sign: int) -> None:
            (i, u), (j, v) = self.truncations.spread(lower[which]), self.limits.spread(limit[which])
            for n in range(i.shape[1]):
                pair = i[:, [n]] * (len(self.limits) + 1) + j
                add(which, self.fit_width + 1 + pair, sign * u[:, [n]] * v)

        add(
            every,
            np.arange(_TAILS),
            np.column_stack([every, amount, exact, exact * log, exact * log**2]),
        )
        for which, point, sign in ((censored, amount, 1), (truncation > 0, truncation, -1)):
            index, weight = self.tails.spread(point[which])
            add(which, _TAILS + index, sign * weight)
        add_capped_mean(every, truncation, 1)
        # A claim censored short of any known limit hides part of its cost: expect that much less.
        short = censored & (amount < limit)
        add_capped_mean(short, amount, -1)
        add(short, self.fit_width, amount[short, None])
        row, column, weight = map(np.concatenate, zip(*entries, strict=True))
        return sparse.coo_array((weight, (row, column)), shape=(len(rows), self.width))

    def claims(self, sums: Floats) -> Floats:
        return sums[:, VOLUME]

    def fit(self, sums: Floats, start: Floats | None = None) -> Estimates:
        moments, shift = sums[:, _MOMENTS], np.array([self.centre, 0])
        if start is None:
            mean, square = (moments[:, 1:] / np.maximum(moments[:, :1], 1e-9)).T
            start = np.column_stack([mean, np.sqrt(np.maximum(square - mean**2, 0.01))]) + shift
        points = np.array(self.tails.points) - self.centre
        start = np.broadcast_to(start - shift, (len(sums), 2))
        values, covariance = maximise(moments, sums[:, _TAILS : self.fit_width], points, start)
        return Estimates.of(values + shift, covariance)

    def well_determined(self, fits: Estimates) -> Bools:
        """Truncation lets mu slide far down a ridge while sigma grows; its error shows that."""
        return fits.errors[:, 0] <= fits.values[:, 1] / 2

    def sharpness(self, values: Floats, curve: Floats) -> Floats:
        return np.column_stack([curve[1] / values[:, 1], np.ones(len(values))])

    def rough_curve(self, sums: Floats) -> Floats:
        """The fit that ignores truncation and censoring."""
        untruncated = sums.copy()
        untruncated[:, _TAILS:] = 0
        return self.fit(untruncated).values

    def prior_sums(self, values: Floats, claims: float) -> Floats:
        """The paper's normal-gamma prior, as a density of mu / sigma and 1 / sigma².

        On that scale its maximum is the prior's own mu and sigma, and with nothing truncated or
        censored the posterior's maximum is the closed form m_q and b_q / (a_q - 1).
        """
        mean, sigma = values[:, 0] - self.centre, values[:, 1]
        sums = np.zeros((len(values), self.fit_width))
        sums[:, _MOMENTS] = claims * np.column_stack([np.ones_like(mean), mean, mean**2 + sigma**2])
        return sums

    def nll_terms(self, values: Floats) -> Floats:
        mu, sigma = values[:, :1], values[:, 1:]
        mean = mu - self.centre
        constant = np.log(sigma * np.sqrt(2 * np.pi)) + self.centre + mean**2 / (2 * sigma**2)
        tails = -log_ndtr((mu - np.array(self.tails.points)) / sigma)
        unused = np.zeros((len(values), ACTUAL + 1))
        return np.hstack([unused, constant, 1 - mean / sigma**2, 0.5 / sigma**2, tails])

    def expected_terms(self, values: Floats) -> Floats:
        """E[min(X, limit) | X > truncation], for every pair of the two."""
        mu, sigma = values[:, 0, None, None], values[:, 1, None, None]
        lower = (np.array([*self.truncations.points, -np.inf])[:, None] - mu) / sigma
        upper = (np.array([*self.limits.points, np.inf]) - mu) / sigma
        log_survival = log_ndtr(-lower)
        mean_above = [
            np.exp(mu + sigma**2 / 2 + log_ndtr(sigma - z) - log_survival) for z in (lower, upper)
        ]
        at_limit = np.exp(np.array([*self.limits.points, 0]) + log_ndtr(-upper) - log_survival)
        capped = (mean_above[0] - mean_above[1] + at_limit).reshape(len(values), -1)
        return np.hstack(
            [np.zeros((len(values), self.fit_width)), np.ones((len(values), 1)), capped]
        )

    def moments(self, values: Floats) -> Floats:
        mean = values[:, 0] - self.centre
        return np.column_stack([mean, mean**2 + values[:, 1] ** 2])

    def pooled(self, moments: Floats, claims: Floats) -> Floats:
        """The variance within segments plus that between them."""
        variance = (moments[:, 1] - moments[:, 0] ** 2) * claims / np.maximum(claims - 1, 1)
        return np.column_stack([moments[:, 0] + self.centre, np.sqrt(variance)])

    def mean(self, values: Floats) -> Floats:
        return np.exp(values[:, 0] + values[:, 1] ** 2 / 2)
