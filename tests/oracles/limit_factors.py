"""Simulated losses whose limited means are known, and Kaplan-Meier claim by claim."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from lossml_udfs.severity.pricing.sample import tally

AMOUNTS = np.append(0, np.geomspace(1e-3, 1e12, 30_000))


@dataclass(frozen=True)
class Truth:
    survival: np.ndarray  # at AMOUNTS

    def above(self, amounts):
        return np.interp(amounts, AMOUNTS, self.survival)

    def limited_mean(self, limits):
        heights = (self.survival[1:] + self.survival[:-1]) / 2
        return np.interp(limits, AMOUNTS, np.append(0, np.cumsum(heights * np.diff(AMOUNTS))))

    def exceeded_by(self, shares):
        return np.interp(-shares, -self.survival, AMOUNTS)

    def claims(self, seed, size, truncations=(0.0, 0, 1000, 5000), limits=(25e4, 1e6, 2e6, 2e6)):
        rng = np.random.default_rng(seed)
        truncation, limit = rng.choice(truncations, size), rng.choice(limits, size)
        loss = self.exceeded_by(rng.random(size) * self.above(truncation))
        claims = {"amount": np.clip(loss, truncation, limit), "censored": loss >= limit}
        places = {"segment": 0, "fold": rng.integers(0, 6, size)}
        return pd.DataFrame(claims | {"truncation": truncation, "limit": limit} | places)


def _lognormal(mu, sigma):
    return stats.lognorm.sf(AMOUNTS, sigma, scale=np.exp(mu))


_EXPONENTIALS = {3e3: 0.55, 2e4: 0.33, 1e5: 0.1, 8e5: 0.02}
_SPLICE = stats.lognorm.isf(0.1, 1.5, scale=np.exp(9))
_TAIL = 0.1 * stats.genpareto.sf(AMOUNTS, 0.8, _SPLICE, _SPLICE)
TRUTHS = {
    "lognormal": Truth(_lognormal(9, 1.5)),
    "pareto tail": Truth(np.where(AMOUNTS < _SPLICE, _lognormal(9, 1.5), _TAIL)),
    "lomax": Truth(stats.lomax.sf(AMOUNTS, 1.3, scale=12_000)),
    "mixed exponential": Truth(
        sum(w * np.exp(-AMOUNTS / mean) for mean, w in _EXPONENTIALS.items())
    ),
    "two lognormals": Truth(0.85 * _lognormal(8.5, 1.1) + 0.15 * _lognormal(10.8, 1.4)),
}


def points_of(claims, label=None):
    label = np.arange(claims["segment"].max() + 1) if label is None else label
    return pd.concat(tally([claims], [label]))


def kaplan_meier_mean(claims, limit):
    amount, truncation = claims["amount"].to_numpy(), claims["truncation"].to_numpy()
    ended = amount[~claims["censored"].to_numpy()]
    area, survival, last = 0.0, 1.0, 0.0
    for step in np.unique(ended[ended < limit]):
        area += survival * (step - last)
        survival *= 1 - np.sum(ended == step) / np.sum((truncation <= step) & (amount >= step))
        last = step
    return area + survival * (limit - last)
