"""The curves that price a book's clusters, and the costs that they and the claims give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing.curve import Curve, Piece
from lossml_udfs.severity.pricing.kaplan_meier import KaplanMeier
from lossml_udfs.severity.pricing.sample import Sample
from lossml_udfs.severity.pricing.shapes import LognormalShape


@dataclass(frozen=True)
class Means:
    """Limited means at some limits, their covariance, and rival curves' weights and means."""

    values: Floats
    covariance: Floats
    rivals: Sequence[tuple[float, Floats]] = ()

    def ratios(self, above: Floats, below: Floats | None = None) -> tuple[Floats, Floats]:
        """Each row of `above` times the means, over `below` times them; and its log's error."""
        top, ratio = _total(above, self.values), _ratio(above, below, self.values)
        slopes = above / np.where(top == 0, np.inf, top)[:, None]
        if below is not None:
            slopes = slopes - below / _total(below, self.values)[..., None]
        variance = np.einsum("ij,jk,ik->i", slopes, np.nan_to_num(self.covariance), slopes)
        for weight, values in self.rivals:
            # The difference of their logs, but bounded where one curve has all but ended.
            other = _ratio(above, below, values)
            variance += (
                weight * (2 * (other - ratio) / np.where(ratio == 0, np.inf, other + ratio)) ** 2
            )
        return ratio, np.sqrt(np.maximum(variance, 0))


def _ratio(above: Floats, below: Floats | None, means: Floats) -> Floats:
    return _total(above, means) / (1.0 if below is None else _total(below, means))


def _total(weights: Floats, means: Floats) -> Floats:
    """A mean that is not known spoils only the totals that use it."""
    return np.where(weights == 0, 0, weights * means).sum(axis=-1)


@dataclass(frozen=True)
class Rival:
    """A candidate that the claims do not rule out: its weight, and its curve for each cluster."""

    weight: float
    curves: Sequence[Curve]


@dataclass(frozen=True)
class Prices:
    """A cluster is given by its index, and the book by None.

    The book is its clusters' mix. `pooled`, one curve for all its claims, gives the mix its errors,
    which clusters that share a tail could not give one by one.
    """

    curves: Sequence[Curve]
    pooled: Curve
    samples: Sequence[Sample]
    rivals: Sequence[Rival] = ()

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Prices":
        pooled, *curves = map(Curve.from_dict, state["curves"])
        rivals = [
            Rival(own["weight"], [*map(Curve.from_dict, own["curves"])]) for own in state["rivals"]
        ]
        return cls(curves, pooled, [Sample.from_dict(own) for own in state["samples"]], rivals)

    def to_dict(self) -> dict[str, Any]:
        return {
            "curves": [curve.to_dict() for curve in (self.pooled, *self.curves)],
            "samples": [sample.to_dict() for sample in self.samples],
            "rivals": [
                {"weight": own.weight, "curves": [curve.to_dict() for curve in own.curves]}
                for own in self.rivals
            ],
        }

    @property
    def condition(self) -> float:
        """The curves are of losses above this amount: 0 if they are from the ground up."""
        return self.pooled.pieces[0].start

    @cached_property
    def book(self) -> Sample:
        return Sample.joined(self.samples)

    @cached_property
    def shares(self) -> Floats:
        """Each cluster's share of losses, had they all the book's mix of truncation points."""
        entered = self.book.entered
        mix = entered.count / np.maximum(self.pooled.above(entered.at), 1e-12)
        losses = [
            sample.claims / (curve.above(entered.at) @ mix)
            for curve, sample in zip(self.curves, self.samples, strict=True)
        ]
        return np.array(losses) / sum(losses)

    def with_lognormals(self, centres: Floats) -> "Prices":
        """The same claims, priced by each cluster's (mu, sigma). A lognormal keeps its errors."""
        shape, curves = LognormalShape((self.condition,)), []
        for (mu, sigma), curve in zip(centres, self.curves, strict=True):
            errors = curve.pieces[0].covariance if curve.name == shape.name else np.zeros((2, 2))
            curves.append(Curve((Piece(shape, np.array([mu, np.log(sigma)]), errors),)))
        return replace(self, curves=curves, rivals=())

    def sample(self, cluster: int | None) -> Sample:
        return self.book if cluster is None else self.samples[cluster]

    def above(self, cluster: int | None, amounts: Floats) -> Floats:
        if cluster is None:
            return self.shares @ [curve.above(amounts) for curve in self.curves]
        return self.curves[cluster].above(amounts)

    def limited_mean(self, cluster: int | None, limits: Floats, power: float = 1.0) -> Floats:
        if cluster is None:
            return self.shares @ [curve.limited_mean(limits, power) for curve in self.curves]
        return self.curves[cluster].limited_mean(limits, power)

    def expected(self, cluster: int | None, limits: Floats) -> Means:
        values = self.limited_mean(cluster, limits)
        rivals = [(own.weight, self._rival_mean(own, cluster, limits)) for own in self.rivals]
        if cluster is not None:
            return Means(values, self.curves[cluster].covariance(limits), rivals)
        # Layer by layer, the mix has the pooled curve's relative errors.
        rises = np.diff(values, prepend=0), np.diff(self.pooled.limited_mean(limits), prepend=0)
        scales = np.divide(*rises, out=np.ones(len(limits)), where=rises[1] > 0)
        step = np.eye(len(limits)) - np.eye(len(limits), k=-1)
        rescale = np.cumsum(scales[:, None] * step, axis=0)
        return Means(values, rescale @ self.pooled.covariance(limits) @ rescale.T, rivals)

    def observed(self, cluster: int | None, limits: Floats) -> Means:
        """By Kaplan-Meier. Below the claims' floor nothing is seen, so the curve stands in."""
        sample = self.sample(cluster)
        floor = max(sample.floor, self.condition)
        if not sample.reaching(floor):
            return Means(np.full(len(limits), np.nan), np.zeros((len(limits), len(limits))))
        seen, share = KaplanMeier.of(sample, floor), self.above(cluster, np.array([floor])).item()
        values = self._spliced(cluster, limits, floor, seen.limited_mean(limits))
        return Means(values, share**2 * seen.covariance(limits))

    def observed_mix(self, limits: Floats) -> Floats:
        """The clusters' own Kaplan-Meier means, mixed; the curve's, where one has none.

        Where limits or deductibles differ by cluster, this lacks the bias of one for all claims.
        """
        seen = np.array([self.observed(own, limits).values for own in range(len(self.curves))])
        priced = np.array([curve.limited_mean(limits) for curve in self.curves])
        return self.shares @ np.where(np.isnan(seen), priced, seen)

    def _rival_mean(self, rival: Rival, cluster: int | None, limits: Floats) -> Floats:
        if cluster is None:
            return self.shares @ [
                self._rival_mean(rival, own, limits) for own in range(len(self.curves))
            ]
        curve = rival.curves[cluster]
        return self._spliced(cluster, limits, curve.pieces[0].start, curve.limited_mean(limits))

    def _spliced(self, cluster: int | None, limits: Floats, floor: float, means: Floats) -> Floats:
        """Limited means of the losses above a floor, with the priced curve's below it."""
        if not floor:
            return means
        below = self.limited_mean(cluster, np.minimum(limits, floor))
        return below + self.above(cluster, np.array([floor])) * np.maximum(means - floor, 0)
