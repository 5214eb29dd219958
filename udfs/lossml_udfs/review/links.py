"""Link ratios and their averages.

A triangle is an array of cumulative amounts, with origins down and ages across, in which NaN is a
cell that is not known. Any leading axes are more triangles of that shape. Step k leads from age k
to age k + 1.
"""

from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Averaging:
    """Which link ratios make a step's factor, and how."""

    simple: bool = False  # or else weighted by volume
    last: int | None = None  # only so many of the newest origins
    without_high_low: bool = False  # where three ratios or more are left
    skip_zeros: bool = False  # leave out a link from or to a cell of zero


@dataclass(frozen=True)
class Links:
    """`ratios` and `used` are by origin and step, and the rest by step."""

    ratios: Floats
    used: Bools
    factors: Floats  # NaN where no link gives one
    variance: Floats  # Mack's sigma squared: that of a ratio of weight 1
    volume: Floats  # the sum of the weights
    simple: bool

    def weight(self, amounts: Floats) -> Floats:
        """What a ratio from these amounts weighs in an average."""
        return _weight(amounts, self.simple)


def ratio(above: Floats, below: Floats, otherwise: float = np.nan) -> Floats:
    """A quotient, where what is below the line is more than zero."""
    result = np.full(np.broadcast_shapes(np.shape(above), np.shape(below)), otherwise)
    return np.divide(above, below, out=result, where=below > 0)


def latest_age(cumulative: Floats) -> Ints:
    """Each origin's last known age, or -1."""
    return np.where(np.isnan(cumulative), -1, np.arange(cumulative.shape[-1])).max(axis=-1)


def at_age(cumulative: Floats, age: Ints) -> Floats:
    """Each origin's cell at its own age."""
    return np.take_along_axis(cumulative, np.maximum(age, 0)[..., None], axis=-1)[..., 0]


def latest(cumulative: Floats) -> Floats:
    """Each origin's last known amount, or NaN."""
    return at_age(cumulative, latest_age(cumulative))


def average_links(
    cumulative: Floats, averaging: Averaging | None = None, excluded: Bools | None = None
) -> Links:
    """The age-to-age factors. `excluded` marks links, by origin and step, to leave out.

    >>> paid = np.array([[100, 150, 165], [200, 330, np.nan], [150, np.nan, np.nan]])
    >>> average_links(paid).factors
    array([1.6, 1.1])
    """
    averaging = averaging or Averaging()
    before = cumulative[..., :-1]
    after = cumulative[..., 1:]
    ratios = ratio(after, before)
    used = _chosen(before, after, averaging, excluded)
    # What grows from nothing adds to a factor by volume, but has no ratio and so no variance.
    has_ratio = used & (before > 0)
    if averaging.simple:
        used = has_ratio
        volume = used.sum(axis=-2).astype(float)
        factors = ratio(np.where(used, ratios, 0).sum(axis=-2), volume)
    else:
        volume = np.where(used, before, 0).sum(axis=-2)
        factors = ratio(np.where(used, after, 0).sum(axis=-2), volume)
    scatter = _weight(before, averaging.simple) * (ratios - factors[..., None, :]) ** 2
    variance = variance_by_step(scatter, has_ratio)
    return Links(ratios, used, factors, variance, volume, averaging.simple)


def variance_by_step(scatter: Floats, used: Bools) -> Floats:
    """From weighted squares. A step with a single one follows the two before it (Mack, 1993)."""
    count = used.sum(axis=-2)
    variance = ratio(np.where(used, scatter, 0).sum(axis=-2), count - 1)
    for step in range(1, variance.shape[-1]):
        previous = variance[..., step - 1]
        earlier = variance[..., max(step - 2, 0)]
        continued = np.fmin(ratio(previous**2, earlier), np.fmin(previous, earlier))
        own = variance[..., step]
        variance[..., step] = np.where(np.isnan(own), continued, own)
    return variance


def standardised_residuals(cumulative: Floats, links: Links) -> Floats:
    """How many standard deviations each link ratio lies from its step's average."""
    distance = links.ratios - links.factors[..., None, :]
    weight = links.weight(cumulative[..., :-1])
    residuals = ratio(distance * np.sqrt(weight), np.sqrt(links.variance)[..., None, :])
    is_alone = links.used.sum(axis=-2, keepdims=True) < 2  # it is its own average
    return np.where(is_alone, np.nan, residuals)


def _weight(amounts: Floats, simple: bool) -> Floats:
    return (np.abs(amounts) > 0).astype(float) if simple else np.abs(amounts)


def _chosen(before: Floats, after: Floats, averaging: Averaging, excluded: Bools | None) -> Bools:
    used = ~np.isnan(before + after)
    if averaging.last:
        from_newest = np.flip(np.flip(used, axis=-2).cumsum(axis=-2), axis=-2)
        used &= from_newest <= averaging.last
    if averaging.skip_zeros:
        used &= (before != 0) & (after != 0)
    if excluded is not None:
        used &= ~excluded
    if averaging.without_high_low:
        ranked = used & (before > 0)
        ratios = np.where(ranked, ratio(after, before), np.inf)
        # Equal ratios go by volume, so that the order of the origins does not decide.
        rank = np.lexsort((before, ratios), axis=-2).argsort(axis=-2)
        count = ranked.sum(axis=-2, keepdims=True)
        used &= ~((count >= 3) & ((rank == 0) | (rank == count - 1)))
    return used
