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
    """Limited means at some limits, and their covariance."""

    values: Floats
    covariance: Floats

    def ratios(self, above: Floats, below: Floats | None = None) -> tuple[Floats, Floats]:
        """Each row of `above` times the means, over `below` times them; and its log's error."""
        top, bottom = self._sum(above), 1.0 if below is None else self._sum(below)
        slopes = above / np.where(top == 0, np.inf, top)[:, None]
        if below is not None:
            slopes = slopes - below / np.reshape(bottom, (-1, 1))
        variance = np.einsum("ij,jk,ik->i", slopes, np.nan_to_num(self.covariance), slopes)
        return top / bottom, np.sqrt(np.maximum(variance, 0))

    def _sum(self, weights: Floats) -> Floats:
        """A mean that is not known spoils only the sums that use it."""
        return np.where(weights == 0, 0, weights * self.values).sum(axis=-1)


@dataclass(frozen=True)
class Prices:
    """A cluster is given by its index, and the book by None.

    The book is its clusters' mix. `pooled`, one curve for all its claims, gives the mix its errors,
    which clusters that share a tail could not give one by one.
    """

    curves: Sequence[Curve]
    pooled: Curve
    samples: Sequence[Sample]

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Prices":
        pooled, *curves = map(Curve.from_dict, state["curves"])
        return cls(curves, pooled, [Sample.from_dict(own) for own in state["samples"]])

    def to_dict(self) -> dict[str, Any]:
        return {
            "curves": [curve.to_dict() for curve in (self.pooled, *self.curves)],
            "samples": [sample.to_dict() for sample in self.samples],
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
        return replace(self, curves=curves)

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
        if cluster is not None:
            return Means(values, self.curves[cluster].covariance(limits))
        # Layer by layer, the mix has the pooled curve's relative errors.
        rises = np.diff(values, prepend=0), np.diff(self.pooled.limited_mean(limits), prepend=0)
        scales = np.divide(*rises, out=np.ones(len(limits)), where=rises[1] > 0)
        step = np.eye(len(limits)) - np.eye(len(limits), k=-1)
        rescale = np.cumsum(scales[:, None] * step, axis=0)
        return Means(values, rescale @ self.pooled.covariance(limits) @ rescale.T)

    def observed(self, cluster: int | None, limits: Floats) -> Means:
        """By Kaplan-Meier. Below the claims' floor nothing is seen, so the curve stands in."""
        sample = self.sample(cluster)
        floor = max(sample.floor, self.condition)
        if not sample.reaching(floor):
            return Means(np.full(len(limits), np.nan), np.zeros((len(limits), len(limits))))
        seen, share = KaplanMeier.of(sample, floor), self.above(cluster, np.array([floor])).item()
        unseen = self.limited_mean(cluster, np.minimum(limits, floor)) if floor else 0.0
        values = unseen + share * np.maximum(seen.limited_mean(limits) - floor, 0)
        return Means(values, share**2 * seen.covariance(limits))
