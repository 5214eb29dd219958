"""A simulated book whose true premiums are known."""

import numpy as np

from lossml_udfs.premium.model import Task
from lossml_udfs.premium.rows import Input, Rows

TASK = Task(power=1.5, seed=0, repeat=0)
INPUTS = [
    Input("age", None, False),
    Input("area", ["a", "b", "c"], False),
    Input("noise", None, False),
]


def book(seed=0, size=4000):
    """Tweedie with power 1.5 and dispersion 2, and the truth in place of a tariff."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.uniform(-1, 1, size), rng.integers(0, 3, size), rng.normal(size=size)])
    mean, years = np.exp(1.5 * x[:, 0] ** 2 + 0.8 * (x[:, 1] == 1) - 1), rng.uniform(0.2, 1, size)
    claims = rng.poisson(years * np.sqrt(mean))
    x[rng.random(size) < 0.05, 2] = np.nan
    return Rows(INPUTS, x, rng.gamma(claims, np.sqrt(mean)), years, claims, mean, rng.random(size))
