"""Simulated claims whose true curve is known, and their sums."""

import numpy as np
import pandas as pd
from scipy import stats

from lossml_udfs.severity.grid import Grid
from lossml_udfs.severity.lognormal import GRID_POINTS, Lognormal


def claims_of(seed, size, truncations=(0.0, 2000, 5000), limits=(1e5, 3e5, np.inf), mu=10.0):
    rng = np.random.default_rng(seed)
    truncation, limit = rng.choice(truncations, size), rng.choice(limits, size)
    curve = stats.lognorm(1.3, scale=np.exp(mu))
    loss = curve.isf(rng.random(size) * curve.sf(truncation))
    columns = {"amount": np.minimum(loss, limit), "censored": loss >= limit}
    return pd.DataFrame(columns | {"truncation": truncation, "limit": limit})


def family_of(claims):
    censored, short = claims["censored"], claims["censored"] & (claims["amount"] < claims["limit"])
    points = {
        "tails": [*claims["truncation"], *claims["amount"][censored]],
        "truncations": [*claims["truncation"], *claims["amount"][short]],
        "limits": claims["limit"],
    }
    grids = {}
    for name, amounts in points.items():
        found, most = sorted({a for a in amounts if 0 < a < np.inf}), GRID_POINTS[name]
        grids[name] = (
            Grid.at(found) if len(found) <= most else Grid.between(found[0], found[-1], most)
        )
    return Lognormal(9.0, **grids)


def summed(family, claims):
    return family.sums(claims).sum(axis=0)[None, :]


def one_fit(claims):
    family = family_of(claims)
    return family.fit(summed(family, claims))
