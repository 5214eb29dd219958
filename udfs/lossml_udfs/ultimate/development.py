"""Factors to ultimate by segment, and how an origin's ultimate is put on its claims.

Triangles are cumulative, by segment, origin and age. The newest origin is last, and has one age.
"""

from typing import NamedTuple

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import average_links, latest, ratio

FULL_CREDIBILITY = 300  # claims behind a segment's own factor
_LEAST_FACTOR, _MOST_FACTOR = 0.25, 3.0  # on open claims, against their segment's in all years


def cumulated(moves: Floats) -> Floats:
    """Movements by origin and age as a triangle, with NaN in the future."""
    size = moves.shape[-1]
    is_past = np.add.outer(np.arange(size), np.arange(size)) < size
    return np.where(is_past, moves.cumsum(axis=-1), np.nan)


def step_factors(triangles: Floats, claims: Floats) -> Floats:
    """By segment and step. A thin segment leans on the book, by the square-root rule."""
    own = average_links(triangles)
    book = np.nan_to_num(average_links(triangles.sum(axis=0)).factors, nan=1.0)
    behind = np.where(own.used, claims[..., :-1], 0).sum(axis=-2)
    credibility = np.sqrt(np.clip(behind / FULL_CREDIBILITY, 0, 1))
    return np.where(np.isnan(own.factors), book, book + credibility * (own.factors - book))


def to_ultimate(triangles: Floats, claims: Floats, tail: float = 1.0) -> Floats:
    """By segment and origin.

    >>> paid = cumulated(np.array([[[100.0, 50], [200, 0]]]))
    >>> to_ultimate(paid, paid)
    array([[1. , 1.5]])
    """
    factors = step_factors(triangles, claims)
    from_the_oldest = np.cumprod(factors[..., ::-1], axis=-1)
    return tail * np.concatenate([np.ones((len(factors), 1)), from_the_oldest], axis=-1)


def last_years_forecast(triangles: Floats, claims: Floats) -> tuple[float, float]:
    """What the origins of a year ago have moved by since, and what was then to be expected."""
    size = triangles.shape[-1] - 1
    is_past = np.add.outer(np.arange(size), np.arange(size)) < size
    then, seen = (np.where(is_past, own[:, :-1, :-1], np.nan) for own in (triangles, claims))
    # The oldest origin had no factor for its next step.
    before, factors = latest(then)[:, 1:], step_factors(then, seen)[:, ::-1]
    actual = latest(triangles)[:, 1:-1] - before
    return float(actual.sum()), float((before * (factors - 1)).sum())


class Loading(NamedTuple):
    """By segment and origin: what multiplies an open claim, and how many claims each stands for."""

    factor: Floats
    weight: Floats


def loading(ultimate: Floats, fixed: Floats, developing: Floats, weight: Floats) -> Loading:
    """Make weight × (fixed + factor × developing) the ultimate, with the `weight` of the counts.

    Where open claims are too few to carry what is to come, the weight takes the rest.

    >>> loading(*np.array([330.0, 100, 100, 1.1]).reshape(4, 1, 1))
    Loading(factor=array([[2.]]), weight=array([[1.1]]))
    """
    needed = np.maximum(ultimate / weight - fixed, 0)
    usual = ratio(needed.sum(axis=-1, keepdims=True), developing.sum(axis=-1, keepdims=True), 1.0)
    most = _MOST_FACTOR * np.maximum(usual, 1)
    factor = np.clip(ratio(needed, developing, 1.0), _LEAST_FACTOR, most)
    return Loading(factor, ratio(ultimate, fixed + factor * developing, 1.0))
