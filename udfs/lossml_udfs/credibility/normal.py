"""Beliefs that are jointly normal, and how evidence moves them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from lossml_udfs.arrays import Floats


class Normal(NamedTuple):
    mean: Floats
    covariance: Floats

    def given(self, reading: Floats, seen: Floats, noise: Floats) -> tuple["Normal", float]:
        """The belief once `reading @ x`, plus noise, is `seen`; and the log density of that."""
        surprise = seen - reading @ self.mean
        shared = reading @ self.covariance
        expected = shared @ reading.T + noise
        solved = np.linalg.solve(expected, np.column_stack([surprise, shared]))
        belief = Normal(
            self.mean + shared.T @ solved[:, 0], self.covariance - shared.T @ solved[:, 1:]
        )
        return belief, -(surprise @ solved[:, 0] + np.linalg.slogdet(expected)[1]) / 2


def averaged(beliefs: Sequence[tuple[Normal, float]]) -> Normal:
    """The mean and covariance of a mixture, in which each has its log weight."""
    weights = softmax([evidence for _, evidence in beliefs])
    means = np.array([belief.mean for belief, _ in beliefs])
    mean = weights @ means
    within = np.tensordot(weights, [belief.covariance for belief, _ in beliefs], axes=1)
    return Normal(mean, within + (weights * (means - mean).T) @ (means - mean))
