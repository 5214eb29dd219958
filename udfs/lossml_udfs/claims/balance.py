"""Bring the weights to the totals, on sums of the claims at the valuation.

With payments alone, each origin keeps the regressions' total. A status or case reserve that is
known only as it stands now cannot be learned from, so it decides which claims hold the total.
"""

from dataclasses import dataclass, replace

import numpy as np

from lossml_udfs.arrays import Bools, Floats, Ints
from lossml_udfs.claims.weights import CASE, CONSTANT, EXCESS, OPEN, RECOVERING, Weights
from lossml_udfs.review.links import ratio

_HALF_CREDIBLE = 30  # open claims of one origin


@dataclass(frozen=True)
class Groups:
    """Sums of claims that share an age, a kind and their present status."""

    age: Ints
    kind: Ints
    is_open: Bools
    regression: Floats
    drivers: Floats

    @property
    def recovering(self) -> Bools:
        return self.kind & RECOVERING > 0

    def reserves(self, weights: Weights) -> Floats:
        """What each is expected to pay, whether it is open or not."""
        return (self.drivers * weights.values[self.age, self.kind]).sum(axis=1)


def keep_totals(weights: Weights, groups: Groups) -> Weights:
    """A claim keeps what the regressions give it above their noise, and the rest is shared out.

    An origin whose total is negative only by chance gets nothing.
    """
    values = weights.values.copy()
    values[:-1, OPEN | RECOVERING] = 0
    values[:-1, OPEN | RECOVERING, EXCESS] = -1
    for age in range(len(values) - 1):
        own, shares = (groups.age == age) & ~groups.recovering, values[age, OPEN]
        if not own.any():
            continue
        total, sums = max(groups.regression[own].sum(), 0), groups.drivers[own].sum(axis=0)
        shares[EXCESS] = 0
        if not shares @ sums > 0:
            shares[:] = np.arange(len(shares)) == CONSTANT
        shares *= max(total - sums[EXCESS], 0) / (shares @ sums)
        shares[EXCESS] = total / sums[EXCESS] if sums[EXCESS] > total else 1
    return replace(weights, values=values)


def onto_open_claims(weights: Weights, groups: Groups, held: Floats, *, by_case: bool) -> Weights:
    """Scale the open claims' reserves, or else their case reserves, to the amounts `held`.

    An origin with few open claims leans to the scale of the whole book, and one with none holds
    nothing. Expected recoveries stay where they are.
    """
    values, last = weights.values.copy(), len(weights.values) - 1
    if by_case:
        values[:last, :RECOVERING] = np.arange(values.shape[2]) == CASE

    def by_age(amounts: Floats) -> Floats:
        return np.bincount(groups.age, amounts * ~groups.recovering, last + 1)[:last]

    base = by_age(groups.reserves(replace(weights, values=values)) * groups.is_open)
    total = np.maximum(by_age(held), 0) * (base > 0)
    claims = by_age(groups.drivers[:, CONSTANT] * groups.is_open)
    credibility = claims / (claims + _HALF_CREDIBLE)
    whole = ratio(total.sum(), base.sum(), otherwise=1.0)
    scale = credibility * ratio(total, base, otherwise=0.0) + (1 - credibility) * whole
    scale *= ratio(total.sum(), scale @ base, otherwise=1.0)
    values[:last, :RECOVERING] *= scale[:, None, None]
    return replace(weights, values=values)
