"""One triangle's link ratios, and what they say of each step alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.review.gaps import filled_increments
from lossml_udfs.review.links import at_age, ratio
from lossml_udfs.review.pattern import completed
from lossml_udfs.triangles.triangle import Triangle

_POOLED_RATIOS = 7  # a step's variance leans on the whole triangle's as if on so many ratios
_CARRIED = 0.15  # of a step's movement, what a step a year later is at least expected to have
_VARIANCE_POWER = 0.85
_USUAL_NOISE = 0.2  # of a step's movement: all there is to go on with one ratio a step
_LEAST_MOVEMENT = 1e-5


@dataclass(frozen=True)
class Ratios:
    """Arrays are by origin and step, or by step. Growth is a link ratio less 1."""

    triangle: Triangle
    years: float  # the length of a period

    @cached_property
    def cumulative(self) -> Floats:
        if self.triangle.is_cumulative:
            return self.triangle.values
        return filled_increments(self.triangle.values).cumsum(axis=1)

    @cached_property
    def latest(self) -> Floats:
        """By origin, and 0 for one with no cell."""
        return np.nan_to_num(at_age(self.cumulative, self.triangle.latest))

    @cached_property
    def weights(self) -> Floats:
        """The amount that each known ratio grew from."""
        before = self.cumulative[:, :-1]
        return np.where(self._is_known & (before > 0), before, 0)

    @property
    def lacks_ratio(self) -> Bools:
        """By origin: a step ahead of it has no ratio at all."""
        return self.triangle.future[:, 1:] @ (self.weights.sum(axis=0) == 0)

    @cached_property
    def mean_growth(self) -> Floats:
        """As the chain ladder has it, so what grows from nothing counts. 0 with no ratio."""
        grown = np.where(self._is_known, self.triangle.increments[:, 1:], 0).sum(axis=0)
        return ratio(grown, self.weights.sum(axis=0), otherwise=0.0)

    @cached_property
    def growth(self) -> Floats:
        """Moved alike within a step, so that its weighted mean is `mean_growth`."""
        own = ratio(self.triangle.increments[:, 1:], self.weights, otherwise=0.0)
        return own + self.mean_growth - self._weighted(own)

    @cached_property
    def movement(self) -> Floats:
        """The usual size of growth, up or down. A step that has shown none may yet have some."""
        size = self._weighted(np.abs(self.growth))
        carried = _CARRIED**self.years
        for step in range(1, len(size)):
            earlier = min(size[step - 1], 0.3 * self.years)
            size[step] = size[step] * (1 - carried) / (1 - _CARRIED) + carried * earlier
        return size + _LEAST_MOVEMENT

    @cached_property
    def variance(self) -> Floats:
        """Mack's sigma squared, pulled toward a curve through all the steps."""
        squares = (self.weights * (self.growth - self.mean_growth) ** 2).sum(axis=0)
        freedom = np.maximum((self.weights > 0).sum(axis=0) - 1, 0)
        curve = (self.movement * (1 + self.movement)) ** _VARIANCE_POWER
        guessed = np.median((_USUAL_NOISE * self.movement) ** 2 * self.usual_amount / curve)
        # The guess counts as one ratio, and not knowing the level costs two, as in Student's t.
        level = (guessed + (squares / curve).sum()) / max(freedom.sum() - 1, 1)
        return (squares + _POOLED_RATIOS * level * curve) / (freedom + _POOLED_RATIOS)

    @cached_property
    def factor_variance(self) -> Floats:
        """That of `mean_growth`; infinite with no ratio."""
        return ratio(self.variance, self.weights.sum(axis=0), otherwise=np.inf)

    @cached_property
    def usual_amount(self) -> Floats:
        least = 1e-9 * (np.abs(self.latest).max() or 1)
        return self._amounts(self.latest).mean(axis=0).clip(least)

    def deviations(self, start: Floats) -> Floats:
        """The noise of each ratio, past and future, where origins go on from `start`."""
        amounts = np.maximum(self._amounts(start), 0.05 * self.usual_amount)
        deviations = np.sqrt(self.variance / amounts)
        return np.where(self.weights > 0, deviations, np.minimum(deviations, self._most_noise))

    @property
    def usual_noise(self) -> Floats:
        return np.minimum(np.sqrt(self.variance / self.usual_amount), self._most_noise)

    @property
    def _most_noise(self) -> Floats:
        """The ratio from a tiny amount would otherwise have no bound."""
        return 2 * (1 + np.abs(self.mean_growth))

    @cached_property
    def _is_known(self) -> Bools:
        return ~np.isnan(self.triangle.increments[:, 1:] + self.cumulative[:, :-1])

    def _weighted(self, values: Floats) -> Floats:
        return ratio((self.weights * values).sum(axis=0), self.weights.sum(axis=0), otherwise=0.0)

    def _amounts(self, start: Floats) -> Floats:
        is_latest = np.arange(self.cumulative.shape[1]) == self.triangle.latest[:, None]
        known = np.where(is_latest, start[:, None], self.cumulative)
        return np.nan_to_num(completed(known, 1 + self.mean_growth))[:, :-1].clip(0)
