"""K-nearest-neighbour regression: a weighted fit to the k claims nearest each segment.

Claims of a segment share a position, so the work is on positions and their sums. One sort of the
distances serves every k. Positions tied at the k-th claim all get the same fraction of a weight.

A remote segment's weight can fall on a claim or two. Its decay is then flattened until the sample
is worth `min_effective_claims`, and a fit that is still ill determined leans on the prior.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.special import erfcx

from lossml_udfs.arrays import Bools, Floats, Ints
from lossml_udfs.severity.family import GUARD_PRIOR_CLAIMS, GUARDS, Estimates
from lossml_udfs.severity.space import add_up, distinct, squared_distances
from lossml_udfs.severity.training import Segments, Training

Decay = Literal["normal_tail", "gaussian", "exponential", "none"]
_LOG_DECAYS: dict[str, Callable[[Floats], Floats]] = {  # of the squared distance
    "normal_tail": lambda squares: (
        np.log(erfcx(np.sqrt(squares / 2))) - squares / 2
    ),  # (1 - Φ(d)) / 0.5
    "gaussian": lambda squares: -squares / 2,
    "exponential": lambda squares: -np.sqrt(squares),
    "none": np.zeros_like,
}
_TIE = 1e-9
_PROBES_AT_ONCE = 1024
_FLATTENING = (0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 0.01, 0.0)  # powers of the decay


def regress(
    training: Training,
    probes: Segments,
    neighbors: Sequence[int],
    decay: str = "normal_tail",
    scale: float = 1.0,
) -> list[Estimates]:
    """Estimates at the probes, for each k."""
    positions, position = distinct(training.segments.points)
    sums = add_up(position, len(positions), training.sums)
    claims = training.family.claims(sums)
    targets, target = distinct(probes.points)
    reach = [min(k, claims.sum() * (1 - 1e-12)) for k in neighbors]

    def log_decay(squares: Floats) -> Floats:
        return _LOG_DECAYS[decay](squares / scale**2)

    fits: list[list[Estimates]] = [[] for _ in neighbors]
    weak: list[list[Floats]] = [[] for _ in neighbors]
    for first in range(0, len(targets), _PROBES_AT_ONCE):
        chunks = squared_distances(targets[first : first + _PROBES_AT_ONCE], positions)
        near = [_Neighbours(squares, claims, max(reach), log_decay) for _, squares in chunks]
        for i, k in enumerate(reach):
            floor = min(training.min_effective_claims, k)
            parts = zip(*(chunk.weighted(sums, k, floor) for chunk in near), strict=True)
            local, flattened = map(np.concatenate, parts)
            fit = training.family.fit(local, training.curve)
            fit.guard[flattened] = GUARDS.index("flattened")
            ill = ~training.family.well_determined(fit)
            fit.guard[ill] = GUARDS.index("prior")
            fits[i].append(fit)
            weak[i].append(local[ill])
    return [
        _with_prior(training, Estimates.joined(fit), np.concatenate(local), target, probes.prior)
        for fit, local in zip(fits, weak, strict=True)
    ]


def _with_prior(
    training: Training, fits: Estimates, weak_sums: Floats, target: Ints, prior: Floats
) -> Estimates:
    """The fit of each probe. Probes at one position may have different priors."""
    ill = fits.guard == GUARDS.index("prior")
    probes, which = fits[target], ill[target]
    sums = weak_sums[(np.cumsum(ill) - 1)[target[which]]]
    steadied = training.family.posterior(sums, prior[which], GUARD_PRIOR_CLAIMS)
    probes.values[which], probes.covariance[which] = steadied.values, steadied.covariance
    return probes


class _Neighbours:
    """The positions within reach of some probes, nearest first, one probe after another."""

    def __init__(
        self, squares: Floats, claims: Floats, reach: float, decay: Callable[[Floats], Floats]
    ) -> None:
        # Positive floats sort like their bits, so put each index in the lowest bits and sort once.
        index_bits = (1 << len(claims).bit_length()) - 1
        keys = squares.view(np.int64)
        keys &= ~index_bits
        keys |= np.arange(len(claims))
        keys.sort(axis=1)

        width = min(len(claims), 64 + int(3 * reach / claims.mean()))
        while True:
            position, near = keys[:, :width] & index_bits, squares[:, :width]
            passed = np.cumsum(claims.take(position), axis=1)
            last = np.minimum(np.count_nonzero(passed < reach, axis=1), width - 1)
            radius = np.take_along_axis(near, last[:, None], axis=1)
            within = near <= radius + _TIE * (1 + radius)
            if width == len(claims) or not within[:, -1].any():
                break
            width = min(len(claims), 2 * width)

        counts = np.count_nonzero(within, axis=1)
        self._first = np.cumsum(counts) - counts
        self._position, near, self._passed = position[within], near[within], passed[within]
        self._claims = claims.take(self._position)
        self._row_step = np.arange(len(counts)) * 2.0 ** np.ceil(np.log2(claims.sum() + 1))
        self._passed_in_order = self._passed + np.repeat(self._row_step, counts)
        is_farther = np.append(True, np.diff(near) > _TIE * (1 + near[1:]))
        is_farther[self._first] = True
        self._ring = np.cumsum(is_farther)
        log_decay = decay(near)  # and below, relative to the nearest position
        self._log_decay = log_decay - np.repeat(log_decay[self._first], counts)
        self._last = self._first + counts - 1

    def weighted(self, sums: Floats, k: float, floor: float) -> tuple[Floats, Bools]:
        """Each probe's sums, scaled to its effective sample, and if its decay was flattened."""
        kth = np.minimum(np.searchsorted(self._passed_in_order, k + self._row_step), self._last)
        inner, outer = (
            np.searchsorted(self._ring, self._ring[kth], side) for side in ("left", "right")
        )
        inside = self._passed[inner] - self._claims[inner]
        tied_share = (k - inside) / (self._passed[outer - 1] - inside)

        lengths = outer - self._first
        entries, starts = _runs(self._first, lengths)
        share = np.ones(len(entries))
        tied, _ = _runs(starts + inner - self._first, outer - inner)
        share[tied] = np.repeat(tied_share, outer - inner)
        log_decay, claims = self._log_decay.take(entries), self._claims.take(entries)
        weight = share * np.exp(log_decay)
        total, effective = _sample_size(weight, claims, starts)

        flattened = effective < floor * (1 - 1e-9)
        short = np.flatnonzero(flattened)
        own, _ = _runs(starts[short], lengths[short])
        for power in _FLATTENING:
            if not short.size:
                break
            weight[own] = flatter = share.take(own) * np.exp(power * log_decay.take(own))
            own_starts = np.cumsum(lengths[short]) - lengths[short]
            total[short], effective[short] = _sample_size(flatter, claims.take(own), own_starts)
            is_short = effective[short] < floor * (1 - 1e-9)
            short, own = short[is_short], own[np.repeat(is_short, lengths[short])]

        layout = (weight, self._position.take(entries), np.append(starts, len(entries)))
        local = sparse.csr_array(layout, shape=(len(starts), len(sums))) @ sums
        return local * (effective / total)[:, None], flattened


def _runs(firsts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Ranges of indices laid end to end, and where each starts."""
    starts = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) + np.repeat(firsts - starts, lengths), starts


def _sample_size(weight: Floats, claims: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """The weighted count of claims, and Kish's effective count."""
    weighted = weight * claims
    total = np.add.reduceat(weighted, starts)
    return total, total**2 / np.add.reduceat(weighted * weight, starts)
