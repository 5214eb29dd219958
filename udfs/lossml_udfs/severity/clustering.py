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
        values, claims = self._values[occupied], claims[occupied]
        terms = np.ascontiguousarray(self._terms[occupied].T)
        centres = self._spread_out(terms, values, claims, clusters, restarts, seed)
        labels = self._settle(centres, terms, values, claims)

        squares = self._centre_terms(centres) @ terms
        scatter = np.take_along_axis(squares, labels[:, None], axis=1)[:, 0] @ claims
        best = np.argmax(scatter <= scatter.min() + 1e-9 * (abs(scatter.min()) + 1))
        kept = centres[best, np.unique(labels[best])]
        return kept[np.argsort(self._family.mean(kept), kind="stable")]

    def _settle(self, centres: Floats, terms: Floats, values: Floats, claims: Floats) -> Ints:
        """Move the centres until no point changes cluster; give each restart's labels.

        Few points change after the first steps, so only those are placed and counted again.
        """
        (restarts, clusters, _), count = centres.shape, len(claims)
        moments = np.vstack([np.ones(count), claims, claims * self._family.moments(values).T])
        labels, sums = (
            np.zeros((restarts, count), int),
            np.zeros((len(moments), restarts, clusters)),
        )
        sums[:, :, 0] = moments.sum(axis=1, keepdims=True)
        places = np.arange(restarts)[:, None] * clusters * count + np.arange(count)
        moving = np.arange(restarts)
        for step in range(_MOST_STEPS):
            squares = self._centre_terms(centres[moving]) @ terms
            own = squares.take(places[: len(moving)] + labels[moving] * count)
            is_misplaced = own > squares.min(axis=1)
            row, point = np.divmod(np.flatnonzero(is_misplaced), count)
            if step and not point.size:
                break
            restart, nearest = moving[row], squares[row, :, point].argmin(axis=1)
            left, joined = restart * clusters + labels[restart, point], restart * clusters + nearest
            labels[restart, point] = nearest
            for total, moved in zip(
                sums.reshape(len(sums), -1), moments.take(point, 1), strict=True
            ):
                total += np.bincount(joined, moved, total.size) - np.bincount(
                    left, moved, total.size
                )
            filled = sums[0] > 0
            size, *rest = sums[1:, filled]
            centres[filled] = self._family.pooled((rest / size).T, size)
            moving = moving[is_misplaced.any(axis=1)] if step else moving
        return labels

    def _spread_out(
        self, terms: Floats, values: Floats, claims: Floats, clusters: int, restarts: int, seed: int
    ) -> Floats:
        """k-means++: draw each new centre in proportion to its squared distance from the others."""
        draws = np.random.default_rng([seed, clusters]).random((clusters, restarts, 1))
        centres, gap = [], np.ones((restarts, len(claims)))
        for draw in draws:
            odds = np.cumsum(gap * claims, axis=1)
            centres.append(values[(odds >= draw * odds[:, -1:]).argmax(axis=1)])
            squares = self._centre_terms(centres[-1]) @ terms
            squares *= squares >= 1e-12
            gap = squares if len(centres) == 1 else np.minimum(gap, squares)
        return np.stack(centres, axis=1)

    def _centre_terms(self, centres: Floats) -> Floats:
        c = centres - self._origin
        outer = (c[..., :, None] * c[..., None, :]).reshape(*c.shape[:-1], -1)
        return np.concatenate([outer, c, np.ones((*c.shape[:-1], 1))], axis=-1)


def _in_order_of_appearance(rows: Floats) -> tuple[Ints, Ints]:
    """Where each distinct row is first seen, and which of them each row is."""
    which = np.zeros(len(rows), int)
    for column in rows.T:
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        which = pd.factorize(which * len(rows) + codes)[0]
    highest = np.maximum.accumulate(which)
    return np.flatnonzero(np.diff(highest, prepend=-1)), which
