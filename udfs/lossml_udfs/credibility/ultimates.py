"""Each origin's log ultimate: by its own development, and then given what else is known.

Paid and reported amounts must end near each other, and loss ratios change by degrees. Both are
evidence with a known noise, so each origin's weights follow from how sure its development is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.credibility.development import Development, develop
from lossml_udfs.credibility.normal import Normal, averaged
from lossml_udfs.credibility.peers import Peers
from lossml_udfs.credibility.ratios import Ratios
from lossml_udfs.review.expected import prior_ratios
from lossml_udfs.review.links import ratio

_TELLING = 0.3  # below this share of what was expected, an amount says less and less of the rest
_GAP_NOISE = 0.75  # how much paid ÷ reported at the last age varies, as a share of its log
_LOSS_RATIO_WALKS = (0.08, 0.16, 0.32, 0.64, 1.28)  # a year's change in the log; data weighs them
_LOSS_RATIO_NOISE = 0.3  # what does not last, beside that change
_ODD = 3.5  # standard deviations from the usual loss ratio, beyond which exposure is not believed
_KEPT = 0.3  # the sources are not independent, so this share of the first variance is added back


@dataclass(frozen=True)
class Basis:
    """Paid or reported amounts, and what their origins grow from."""

    ratios: Ratios
    peers: Peers | None
    start: Floats

    @cached_property
    def development(self) -> Development:
        return develop(self.ratios, self.peers, self.start)

    @property
    def has_losses(self) -> Bools:
        return self.start > 0

    @property
    def has_ultimate(self) -> Bools:
        return (self.ultimates > 0) & ~self.ratios.lacks_ratio

    @property
    def has_loss_ratio(self) -> Bools:
        """Not where the start is itself taken from exposure."""
        exposure = self.ratios.triangle.exposure
        has_exposure = False if exposure is None else exposure > 0
        return self.has_losses & (self.shortfall == 0) & has_exposure

    @cached_property
    def is_odd(self) -> Bools:
        """Its loss ratio is far from its neighbours': a slip in exposure, or a year apart."""
        odd = np.zeros(len(self.start), bool)
        known = np.flatnonzero(self.has_loss_ratio)
        if len(known) < 4:
            return odd
        logs = np.log(self.ultimates[known] / np.asarray(self.ratios.triangle.exposure)[known])
        nearest = np.argsort(np.abs(known[:, None] - known), axis=1, kind="stable")[:, 1:4]
        gaps = logs - np.median(logs[nearest], axis=1)
        usual = max(1.5 * np.median(np.abs(gaps)), _LOSS_RATIO_WALKS[0])
        variance = usual**2 + np.diag(self.log_ultimates.covariance)[known]
        odd[known] = np.abs(gaps) > _ODD * np.sqrt(variance)
        return odd

    @property
    def shortfall(self) -> Floats:
        """What was expected by now and has not come, where the start is not the latest amount."""
        return np.where(self.has_losses, self.start - self.ratios.latest, 0)

    @cached_property
    def log_ultimates(self) -> Normal:
        """Grown from `start`. An origin with no losses has a place here and no meaning."""
        growth = self.development.log_growth()
        return Normal(
            growth.mean + np.log(np.where(self.has_losses, self.start, 1)), growth.covariance
        )

    @property
    def ultimates(self) -> Floats:
        """Of the accidents that are reserved for."""
        grown = np.exp(self.log_ultimates.mean) * self.ratios.triangle.covered
        return np.where(self.has_losses, grown - self.shortfall, 0)


def basis_of(ratios: Ratios, peers: Peers | None, reported: Basis | None = None) -> Basis:
    """An origin with next to nothing grows from what its exposure or reported losses suggest."""
    triangle = ratios.triangle
    factors = np.where(triangle.future[:, 1:], 1 + ratios.mean_growth, 1)
    developed = ratio(np.ones(1), factors.prod(axis=1) * triangle.covered, otherwise=1.0)
    expected = np.zeros(len(developed))
    if triangle.exposure is not None:
        exposure = np.where(triangle.exposure > 0, triangle.exposure, np.nan)
        years = np.arange(len(exposure)) * ratios.years
        losses = np.where(triangle.latest >= 0, ratios.latest, np.nan)
        expected = np.nan_to_num(exposure * prior_ratios(losses, developed, exposure, years))
    if reported is not None:
        expected = np.where(reported.has_ultimate, reported.ultimates, expected)
    expected = np.where(triangle.latest >= 0, developed * expected, 0)
    trust = ratio(ratios.latest, _TELLING * expected, otherwise=1.0).clip(0, 1)
    return Basis(ratios, peers, trust * ratios.latest + (1 - trust) * expected)


def blended(paid: Basis, reported: Basis | None) -> Normal:
    own = paid.log_ultimates
    belief = own if reported is None else _given_reported(paid, reported)
    belief = _given_exposure(belief, paid)
    explained = own.covariance - belief.covariance
    belief = Normal(belief.mean, belief.covariance + _KEPT * explained)
    return belief if reported is None else _at_least_reported(belief, paid, reported)


def _at_least_reported(belief: Normal, paid: Basis, reported: Basis) -> Normal:
    """A large open claim makes reported amounts look noisy, and yet it is known, and will be paid.

    So an origin ends not much lower than what is reported, less what such amounts usually lose.
    """
    is_open = paid.has_ultimate & reported.has_ultimate & (np.diag(belief.covariance) > 0)
    known = np.minimum(reported.ratios.latest, reported.ultimates) * paid_share(paid, reported)
    least = (known + paid.shortfall) / paid.ratios.triangle.covered
    rise = np.log(least, out=belief.mean.copy(), where=is_open & (least > 0)) - belief.mean
    # A case reserve may yet come down, so a shortfall that chance could explain is left alone.
    rise *= (ratio(rise, np.sqrt(np.diag(belief.covariance).clip(0)), otherwise=0.0) - 1).clip(0, 1)
    return Normal(belief.mean + rise, belief.covariance + np.diag(rise / 2) ** 2)


def paid_share(paid: Basis, reported: Basis) -> float:
    """Of what is reported at the last age, as the oldest origins show it."""
    both = np.flatnonzero(paid.has_ultimate & reported.has_ultimate)
    if not len(both):
        return np.nan
    age = paid.ratios.triangle.latest[both]
    oldest = both[age == age.max()]
    return paid.ultimates[oldest].sum() / reported.ultimates[oldest].sum()


def _given_reported(paid: Basis, reported: Basis) -> Normal:
    belief = paid.log_ultimates
    both = np.flatnonzero(paid.has_ultimate & reported.has_ultimate)
    if not len(both):
        return belief
    gap = np.log(paid_share(paid, reported))
    target = reported.ultimates[both] * np.exp(gap) + paid.shortfall[both]
    seen = np.log(target / paid.ratios.triangle.covered[both])
    gap_variance = (_GAP_NOISE * (abs(gap) + 0.01)) ** 2
    noise = reported.log_ultimates.covariance[np.ix_(both, both)]
    noise = noise + gap_variance * (np.eye(len(both)) + 1)
    return belief.given(np.eye(len(belief.mean))[both], seen, noise)[0]


def _given_exposure(belief: Normal, paid: Basis) -> Normal:
    triangle = paid.ratios.triangle
    if triangle.exposure is None:
        return belief
    known = np.flatnonzero(paid.has_loss_ratio & ~paid.is_odd)
    if len(known) < 3:
        return belief
    changes = np.diff(np.eye(len(belief.mean))[known], axis=0)
    seen = np.diff(np.log(triangle.exposure[known] / triangle.covered[known]))
    walk = np.diag(np.diff(known) * paid.ratios.years)
    noise = walk + _LOSS_RATIO_NOISE**2 / paid.ratios.years * changes @ changes.T
    return averaged([belief.given(changes, seen, size**2 * noise) for size in _LOSS_RATIO_WALKS])
