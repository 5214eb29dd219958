"""Intervals that allow for the bias of smoothing, whichever regression made the estimates.

A Gaussian process says where each segment's true parameters may lie. The interval about an estimate
is then made just wide enough to hold the wanted share of that.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chndtrix, ndtri

from lossml_udfs.arrays import Floats
from lossml_udfs.severity import gp
from lossml_udfs.severity.family import Estimates
from lossml_udfs.severity.training import Training

_FAR = 6.0  # standard errors, beyond which only one end of an interval can be passed


def calibrated(
    training: Training, points: Floats, estimates: Estimates, confidence: float
) -> Estimates:
    """The same estimates, with the errors that give such intervals at this confidence."""
    belief, positive = gp.fit(training).at(points), np.array(training.family.positive)
    linked = [np.log(e.values, out=e.values.copy(), where=positive) for e in (estimates, belief)]
    spread = belief.errors / np.where(positive, belief.values, 1)
    bias = np.abs(linked[0] - linked[1]) / spread
    near = np.minimum(bias, _FAR)
    reach = spread * (np.sqrt(chndtrix(confidence, 1, near**2)) + bias - near)
    errors = reach / ndtri((1 + confidence) / 2) * np.where(positive, estimates.values, 1)
    return replace(estimates, covariance=errors[:, :, None] ** 2 * np.eye(len(positive)))
