"""The monograph's Monte Carlo normal-gamma update, one claim at a time."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri_exp

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.family import FitError

_SHUFFLES_A_ROUND = 32
_MOST_ROUNDS = 200


def update(
    claims: pd.DataFrame,
    prior: Floats,
    prior_claims: Floats,
    tolerance: float,
    rng: np.random.Generator,
) -> Floats:
    """One segment's (mu, sigma) for each number of prior claims.

    Rounds of shuffles go on until one moves neither running average by the tolerance.
    """
    claims = claims.sort_values(["amount", "truncation", "censored"])
    with np.errstate(divide="ignore"):
        logs, floors = np.log(claims[["amount", "truncation"]].to_numpy(float)).T
    censored = claims["censored"].to_numpy(bool)
    average = np.zeros((len(prior_claims), 2))
    moving = np.arange(len(prior_claims))
    for done in range(_MOST_ROUNDS):
        order = rng.permuted(np.tile(np.arange(len(logs)), (_SHUFFLES_A_ROUND, 1)), axis=1).T
        beyond = np.log1p(-rng.random(order.shape)) * censored[order]
        latest = _passes(logs[order], floors[order], beyond, prior, prior_claims[moving])
        change = (latest - average[moving]) / (done + 1)
        average[moving] += change
        moving = moving[np.abs(change).max(axis=1) >= tolerance]
        if not moving.size:
            return average
    raise FitError(f"the sequential update did not settle to {tolerance:g}")


def _passes(
    logs: Floats, floors: Floats, beyond: Floats, prior: Floats, prior_claims: Floats
) -> Floats:
    """Claims run down the arrays and shuffles across."""
    n = prior_claims[:, None].astype(float)
    m = np.full((len(n), logs.shape[1]), prior[0])
    b = np.full(m.shape, prior[1] ** 2) * n / 2
    for log, floor, further in zip(logs, floors, beyond, strict=True):
        sigma = np.sqrt(2 * b / n)  # b / (a - 1), as a = n / 2 + 1
        # Draw a censored claim from its tail, then move it to its percentile with no truncation.
        survival = log_ndtr((m - log) / sigma) + further - log_ndtr((m - floor) / sigma)
        # A claim exactly at its truncation point would move to minus infinity.
        moved = m - sigma * ndtri_exp(np.minimum(survival, -1e-3))
        gap = np.where(np.isinf(floor) & (further == 0), log, moved) - m
        m, b, n = m + gap / (n + 1), b + n / (n + 1) * gap**2 / 2, n + 1
    return np.column_stack([m.mean(axis=1), np.sqrt(2 * b / n).mean(axis=1)])
