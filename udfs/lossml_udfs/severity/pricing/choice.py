"""Choose the curve that prices each cluster.

1. Every candidate is fitted once for each fold, and scored on the claims that the fold held out.
2. The lognormal stands unless another is clearly better, or the claims' factors reject it.
3. Otherwise the best is taken, of those that keep the book's factors near Kaplan-Meier's.
4. A cluster follows the book's choice unless its own held-out claims clearly prefer another.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.pricing.bands import Bands
from lossml_udfs.severity.pricing.candidates import Candidates, Fits
from lossml_udfs.severity.pricing.curve import Curve
from lossml_udfs.severity.pricing.kaplan_meier import KaplanMeier
from lossml_udfs.severity.pricing.prices import Prices, Rival
from lossml_udfs.severity.pricing.sample import Sample

ENOUGH_CLAIMS = 30  # at a limit, for its observed factor to be a benchmark
_CLEARLY_BETTER = 3.0  # in NLL: twenty times as likely. Its noise grows with the clusters
_CLEARLY_APART = 10.0  # the same, for one cluster of many against the book's choice
_NEAR, _TRIFLE = 0.03, 0.005  # gaps between factors
_CHANCE, _REAL = 1.5, 3.0  # standard errors
_BAND_WIDTHS = (0.005, np.log(2) / 2)  # in logs; narrow only where the amounts are all close
_LEAST_TO_CHOOSE = 50
_LEAST_WEIGHT = 0.01
_COMMON = 0.01  # of the claims
_LEAST_SEEN = 0.5


@dataclass(frozen=True)
class Selection:
    """`nll` is by candidate and cluster, and `chosen` is each cluster's candidate."""

    prices: Prices
    candidates: list[Fits]
    nll: Floats
    chosen: Ints


def samples_of(points: pd.DataFrame, clusters: int) -> list[Sample]:
    return [Sample.of(points[points["cluster"] == cluster]) for cluster in range(clusters)]


def band_edges(book: Sample, floor: float) -> Floats:
    amounts = np.append(book.exact.at, book.censored.at)
    low = floor or amounts.min()
    small, large = np.quantile(np.log(amounts), [0.1, 0.9])
    width = np.clip((large - small) / 8, *_BAND_WIDTHS)
    steps = np.arange(1, np.log(amounts.max() / low) / width + 2)
    # A band that a common limit or deductible cut in two would be seen only in part.
    cuts = [own.at[own.count > _COMMON * book.claims] for own in (book.censored, book.entered)]
    edges = np.unique(np.concatenate([[floor], low * np.exp(width * steps), *cuts]))
    return edges[edges >= floor]


def benchmark_limits(book: Sample, floor: float) -> Floats:
    """Round limits from the median to the last that enough claims reach."""
    limits = np.outer(10.0 ** np.arange(-3, 14), [1, 1.5, 2, 2.5, 3, 4, 5, 7.5]).ravel()
    median = KaplanMeier.of(book, floor).exceeded_by(np.array([0.5]))
    return limits[(limits >= median) & (book.reaching(limits) >= ENOUGH_CLAIMS)]


def select(
    points: pd.DataFrame, centres: Floats, one_curve: Floats, wanted: str = "best"
) -> Selection:
    """`points` are `tally`'s. `wanted` is "best", or the shape that the tail must have."""
    samples = samples_of(points, len(centres))
    book = Sample.joined(samples)
    candidates = Candidates(book, book.floor, centres, one_curve)
    fits, edges = candidates.fit(samples), band_edges(book, book.floor)
    nll = np.zeros((len(fits), len(centres)))
    for fold in np.unique(points["fold"]) if book.claims >= _LEAST_TO_CHOOSE else ():
        is_held_out = points["fold"] == fold
        bands = [Bands.of(own, edges) for own in samples_of(points[is_held_out], len(centres))]
        for row, fit in zip(
            nll, candidates.fit(samples_of(points[~is_held_out], len(centres))), strict=True
        ):
            row += [own.nll(curve) for own, curve in zip(bands, fit.clusters, strict=True)]

    allowed = np.array(
        [wanted == "best" or fit.book.pieces[-1].shape.name == wanted for fit in fits]
    )
    allowed[0] |= not allowed.any()
    referee = _Referee(fits, samples)
    scores = np.where(allowed[:, None], nll, np.inf)
    common = _for_the_book(scores, referee)
    chosen = np.full(len(centres), common)
    for cluster, own in enumerate(scores.T if len(centres) > 1 else ()):
        other = np.where(np.arange(len(centres)) == cluster, own.argmin(), chosen)
        is_apart = own.min() < own[common] - _CLEARLY_APART
        if is_apart and referee.distance(other) <= referee.distance(chosen):
            chosen = other
    curves = [fits[candidate].clusters[cluster] for cluster, candidate in enumerate(chosen)]
    rivals = _rivals(fits, scores) if book.claims >= _LEAST_TO_CHOOSE else []
    return Selection(Prices(curves, fits[common].book, samples, rivals), fits, nll, chosen)


def _rivals(fits: Sequence[Fits], scores: Floats) -> list[Rival]:
    """The choice may be wrong, so intervals take in the others. Noisy scores count for half."""
    weights = softmax(-scores.sum(axis=1) / (2 * np.sqrt(scores.shape[1])))
    pairs = zip(weights.tolist(), fits, strict=True)
    return [Rival(weight, fit.clusters) for weight, fit in pairs if weight > _LEAST_WEIGHT]


def _for_the_book(scores: Floats, referee: "_Referee") -> int:
    nll, lead = scores.sum(axis=1), _CLEARLY_BETTER * np.sqrt(scores.shape[1])
    if nll[0] <= nll.min() + lead and not referee.rejects_lognormal():
        return 0
    allowed = np.flatnonzero(np.isfinite(nll)).tolist()
    return min(allowed, key=lambda one: (referee.distance(one), nll[one]))


class _Referee:
    """Holds the book's factors against Kaplan-Meier's, between every two benchmark limits."""

    def __init__(self, fits: Sequence[Fits], samples: Sequence[Sample]) -> None:
        options = [Prices(fit.clusters, fit.book, samples) for fit in fits]
        book = options[0].book
        limits = benchmark_limits(book, book.floor)
        limits = limits if limits.size else book.exact.at[-1:]  # one limit has no factor to judge
        observed = options[0].observed(None, limits)
        relative = observed.covariance / np.outer(observed.values, observed.values)
        variances = np.diag(relative) + np.diag(relative)[:, None] - 2 * relative
        self._observed, self._errors = observed.values, np.sqrt(np.maximum(variances, 0))
        self._lognormal_misses = np.log(
            options[0].limited_mean(None, limits) / options[0].observed_mix(limits)
        )
        self._shares = np.array([option.shares for option in options])
        self._means = np.array([[c.limited_mean(limits) for c in fit.clusters] for fit in fits])

    def distance(self, chosen: Ints | int) -> tuple[float, float]:
        """The widest gap, and then the clearest. Those too small to matter are all alike."""
        gaps = self._gaps(chosen)
        return max(gaps.max(), _NEAR), max(
            (gaps / np.maximum(_CHANCE * self._errors, _TRIFLE)).max(), 1
        )

    def rejects_lognormal(self) -> bool:
        by_cluster = np.abs(self._lognormal_misses - self._lognormal_misses[:, None])
        return bool(
            (np.minimum(self._gaps(0), by_cluster) > np.maximum(_REAL * self._errors, _NEAR)).any()
        )

    def _gaps(self, chosen: Ints | int) -> Floats:
        clusters = np.arange(self._shares.shape[1])
        mix = self._shares[chosen, clusters] @ self._means[chosen, clusters]
        misses = np.log(mix / self._observed)
        return np.abs(misses - misses[:, None])


def grounded(prices: Prices) -> Prices:
    """From the ground up where that is identified: by lognormals that were mostly in view."""
    if any(curve.name != "lognormal" for curve in (prices.pooled, *prices.curves)):
        return prices
    (piece,) = prices.pooled.pieces
    is_determined = np.sqrt(piece.covariance[0, 0]) <= np.exp(piece.values[1]) / 2
    pooled, *curves = map(Curve.from_the_ground_up, (prices.pooled, *prices.curves))
    is_mostly_seen = pooled.above(np.array([prices.condition])).item() >= _LEAST_SEEN
    return (
        replace(prices, curves=curves, pooled=pooled)
        if is_determined and is_mostly_seen
        else prices
    )
