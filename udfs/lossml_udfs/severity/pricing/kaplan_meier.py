"""The claims' own survival curve and layer costs, allowing for truncation and censoring."""

from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing.sample import Sample


@dataclass(frozen=True)
class KaplanMeier:
    """Of losses from `floor` up. It is `survival[i]` from `at[i]` to the next step."""

    floor: float
    at: Floats
    survival: Floats
    greenwood: Floats  # what each step adds to the variance of the log of survival
    known_to: float  # where the last claim is censored, nothing is known beyond it

    @classmethod
    def of(cls, sample: Sample, floor: float) -> "KaplanMeier":
        sample = sample.between(floor)
        at, ended = sample.exact.at, sample.exact.count
        at_risk = np.maximum(sample.at_risk(at), ended)
        survival = np.cumprod(np.append(1, 1 - ended / at_risk))
        greenwood = np.append(0, ended / (at_risk * np.maximum(at_risk - ended, 1)))
        last = max(at.max(initial=floor), sample.censored.at.max(initial=floor))
        return cls(floor, np.append(0, at), survival, greenwood, last if survival[-1] else np.inf)

    def above(self, amounts: Floats) -> Floats:
        """The share of losses that exceed each amount."""
        return self.survival[np.searchsorted(self.at, amounts, "right") - 1]

    def exceeded_by(self, shares: Floats) -> Floats:
        """The least amount that no more than each share exceeds, or else the last one seen."""
        return self.at[np.minimum(np.searchsorted(-self.survival, -shares), len(self.at) - 1)]

    def limited_mean(self, limits: Floats) -> Floats:
        area = np.append(0, np.cumsum(self.survival[:-1] * np.diff(self.at)))
        step = np.searchsorted(self.at, limits, "right") - 1
        mean = area[step] + self.survival[step] * (limits - self.at[step])
        return np.where(limits <= self.known_to, mean, np.nan)

    def covariance(self, limits: Floats) -> Floats:
        """Of the limited means: a step's error scales all the area that lies beyond it."""
        beyond = self.limited_mean(limits)[:, None] - self.limited_mean(self.at)
        beyond = np.where(self.at < limits[:, None], beyond, 0)
        return (beyond * self.greenwood) @ beyond.T
