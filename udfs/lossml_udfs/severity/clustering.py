"""k-means++ with restarts in the space of parameters, with the monograph's pooled centres.

A segment counts by its training claims, so those with none follow the centres and do not move them.
All the restarts take each step together.
"""

from typing import Literal

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.family import Estimates, Family

Distance = Literal["euclidean", "mahalanobis"]
_MOST_STEPS = 60
_DECIMALS = 7  # rounding error in the sums must not decide a tie


class Clusterer:
    """Squared distance is linear in a centre's c and cc', so one product gives all distances."""

    def __init__(self, family: Family, estimates: Estimates, distance: Distance) -> None:
        self._family, self._values = family, estimates.values.round(_DECIMALS)
        count, size = self._values.shape
        precision = np.broadcast_to(np.eye(size), (count, size, size))
        if distance == "mahalanobis":
            precision = np.linalg.inv(estimates.covariance)
        self._origin = self._values[0]
        points = self._values - self._origin
        pulled = np.einsum("nij,nj->ni", precision, points)
        own = np.einsum("ni,ni->n", pulled, points)
        terms = np.column_stack([precision.reshape(count, -1), -2 * pulled, own])
        # Segments that share their features share an estimate, and move as one.
        alike = self._values if distance == "euclidean" else np.arange(count)[:, None]
        first, self._estimate = _in_order_of_appearance(alike)
        self._terms, self._values = terms[first], self._values[first]

    def nearest(self, centres: Floats) -> Ints:
        return (self._terms @ self._centre_terms(centres).T).argmin(axis=1)[self._estimate]

    def centres(self, claims: Floats, clusters: int, restarts: int, seed: int) -> Floats:
        """Up to `clusters` centres, in order of their means: one left with no claims is dropped."""
        claims = np.bincount(self._estimate, claims)
        occupied = claims > 0
        terms, values, claims = self._terms[occupied], self._values[occupied], claims[occupied]
        moments = np.tile(
            claims * np.vstack([claims > 0, self._family.moments(values).T]), restarts
        )
        centres = self._spread_out(terms, values, claims, clusters, restarts, seed)
        labels = np.full((restarts, len(claims)), -1)
        moving = np.arange(restarts)
        for _ in range(_MOST_STEPS):
            new = (terms @ self._centre_terms(centres[moving]).transpose(0, 2, 1)).argmin(axis=2)
            changed = (new != labels[moving]).any(axis=1)
            moving, new = moving[changed], new[changed]
            if not moving.size:
                break
            labels[moving] = new
            cell = (new + clusters * np.arange(len(moving))[:, None]).ravel()
            size, *sums = (
                np.bincount(cell, weights[: len(cell)], len(moving) * clusters)
                for weights in moments
            )
            moved, filled = centres[moving].reshape(len(size), -1), size > 0
            moved[filled] = self._family.pooled(
                (np.array(sums)[:, filled] / size[filled]).T, size[filled]
            )
            centres[moving] = moved.reshape(len(moving), clusters, -1)

        own = np.take_along_axis(self._centre_terms(centres), labels[:, :, None], axis=1)
        scatter = np.einsum("rnq,nq->rn", own, terms) @ claims
        best = np.argmax(scatter <= scatter.min() + 1e-9 * (abs(scatter.min()) + 1))
        kept = centres[best, np.unique(labels[best])]
        return kept[np.argsort(self._family.mean(kept), kind="stable")]

    def _spread_out(
        self, terms: Floats, values: Floats, claims: Floats, clusters: int, restarts: int, seed: int
    ) -> Floats:
        """k-means++: draw each new centre in proportion to its squared distance from the others."""
        draws = np.random.default_rng([seed, clusters]).random((clusters, restarts, 1))
        centres, gap = [], np.ones((restarts, len(claims)))
        for draw in draws:
            odds = np.cumsum(gap * claims, axis=1)
            centres.append(values[np.count_nonzero(odds < draw * odds[:, -1:], axis=1)])
            squares = self._centre_terms(centres[-1]) @ terms.T
            squares[squares < 1e-12] = 0
            gap = squares if len(centres) == 1 else np.minimum(gap, squares)
        return np.stack(centres, axis=1)

    def _centre_terms(self, centres: Floats) -> Floats:
        c = centres - self._origin
        outer = (c[..., :, None] * c[..., None, :]).reshape(*c.shape[:-1], -1)
        return np.concatenate([outer, c, np.ones((*c.shape[:-1], 1))], axis=-1)


def _in_order_of_appearance(rows: Floats) -> tuple[Ints, Ints]:
    """Where each distinct row is first seen, and which of them each row is."""
    which = (
        pd.DataFrame(rows).groupby(list(range(rows.shape[1])), sort=False, dropna=False).ngroup()
    )
    return np.flatnonzero(~which.duplicated()), which.to_numpy()
