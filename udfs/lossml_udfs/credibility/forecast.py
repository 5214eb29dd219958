"""Future payments by origin and age, and the mean and deviation of any weighted sum of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.credibility.normal import Normal
from lossml_udfs.credibility.ultimates import Basis, blended, paid_share
from lossml_udfs.review.links import ratio
from lossml_udfs.review.tails import Curve, fitted_tail, given_tail

_YEARS_OF_TAIL = 30  # what a curve leaves after so long is paid in the last period


@dataclass(frozen=True)
class Tail:
    """`error` is the standard error of what the tail adds, as a share of that."""

    shape: float | Curve | Literal["reported"] = 1.0
    error: float = 0.5


@dataclass(frozen=True)
class Forecast:
    """Steps lead to the second age and on, through those of the tail."""

    paid: Basis
    reported: Basis | None
    tail: Tail

    @property
    def unpaid_factor(self) -> float:
        """Reported over paid at the last age, or NaN."""
        return np.nan if self.reported is None else 1 / paid_share(self.paid, self.reported)

    @cached_property
    def tail_factors(self) -> Floats:
        """NaN where no falling curve fits, or nothing is reported."""
        steps_a_year = round(1 / self.paid.ratios.years)
        shape = self.unpaid_factor if self.tail.shape == "reported" else self.tail.shape
        if not isinstance(shape, str):
            return np.ones(0) if shape == 1 else given_tail(shape, steps_a_year)
        factors = fitted_tail(1 + self.paid.ratios.mean_growth, shape)
        last = min(_YEARS_OF_TAIL * steps_a_year, len(factors)) - 1
        return np.append(factors[:last], factors[last:].prod())

    @cached_property
    def payments(self) -> Floats:
        """The mean, by origin and step."""
        return self._reserved[:, None] * np.diff(self._amounts, axis=1)

    def of(self, weights: Floats) -> tuple[Floats, Floats]:
        """The mean and deviation of each sum. `weights` are by sum, origin and step."""
        development = self.paid.development
        steps = development.factors.shape[1]
        weighted = weights * self.payments
        # A factor that is 1% higher adds that to its own step's amount, and to each later payment.
        later = np.flip(np.flip(weighted, axis=2).cumsum(axis=2), axis=2)
        own = weights * self._reserved[:, None] * self._amounts[:, :-1]
        effect = (own + later)[..., :steps]

        by_parameter = np.tensordot(effect, development.design, axes=2)
        moved = by_parameter @ development.covariance
        variance = (moved * by_parameter).sum(axis=1)
        variance += (effect**2 * development.noise).sum(axis=(1, 2))
        with_ultimates = moved @ development.design.sum(axis=1).T
        with_ultimates += (effect * development.noise).sum(axis=2)
        slopes = with_ultimates @ self._precision
        learned = self.paid.log_ultimates.covariance - self._ultimates.covariance
        variance -= ((slopes @ learned) * slopes).sum(axis=1)

        variance = variance.clip(0)
        variance += (self.tail.error * weighted[..., steps:].sum(axis=(1, 2))) ** 2
        return weighted.sum(axis=(1, 2)), np.sqrt(variance)

    @cached_property
    def _ultimates(self) -> Normal:
        return blended(self.paid, self.reported)

    @cached_property
    def _precision(self) -> Floats:
        """Of the log ultimates that are still open, before the blend."""
        covariance = self.paid.log_ultimates.covariance
        is_open = np.ix_(*[np.diag(covariance) > 0] * 2)
        precision = np.zeros_like(covariance)
        precision[is_open] = np.linalg.inv(covariance[is_open])
        return precision

    @cached_property
    def _amounts(self) -> Floats:
        """By origin and age, from `start`. A blend moves most the factors that were least sure."""
        development = self.paid.development
        pull = self._precision @ (self._ultimates.mean - self.paid.log_ultimates.mean)
        parameters = development.covariance @ (pull @ development.design.sum(axis=1))
        shift = development.design @ parameters + development.noise * pull[:, None]
        tail = np.tile(np.nan_to_num(self.tail_factors, nan=1.0), (len(shift), 1))
        start = self.paid.start.clip(0)[:, None]
        return np.hstack([start, development.factors * np.exp(shift), tail]).cumprod(axis=1)

    @cached_property
    def _reserved(self) -> Floats:
        """By origin, the share of its future that is for accidents that have happened."""
        covered = self.paid.ratios.triangle.covered
        start, ultimate = self._amounts[:, 0], self._amounts[:, -1]
        share = ratio(covered * ultimate - start, ultimate - start, otherwise=1.0)
        return np.where(covered < 1, share.clip(0, 1), 1)
