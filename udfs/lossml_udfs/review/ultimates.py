"""Every method's ultimate for each origin, and the one that is selected from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review import expected
from lossml_udfs.review.links import ratio
from lossml_udfs.review.munich import munich
from lossml_udfs.review.pattern import Pattern, PatternChoices, fit_pattern
from lossml_udfs.review.stack import PAID, REPORTED, Stack

CHAIN_LADDER = "chain_ladder"
BORNHUETTER_FERGUSON = "bornhuetter_ferguson"
BENKTANDER = "benktander"
CAPE_COD = "cape_cod"
MUNICH = "munich"
DEFAULT_WEIGHTS = {PAID: 1, REPORTED: 2}  # as did best on Schedule P


class Method(NamedTuple):
    basis: str | None
    name: str


EXPECTED_LOSS_RATIO = Method(None, "expected_loss_ratio")
SELECTED = Method(None, "selected")


@dataclass(frozen=True)
class Choices:
    """An actuary's selections for a stack of triangles. Origins count from 0."""

    patterns: Mapping[str, PatternChoices] = field(default_factory=dict)  # by basis
    loss_ratios: Mapping[int, float] = field(default_factory=dict)
    weights: Mapping[int, Mapping[Method, float]] = field(default_factory=dict)
    ultimates: Mapping[int, float] = field(default_factory=dict)
    trend: float = 0.0
    decay: float = 1.0


@dataclass(frozen=True)
class Assumptions:
    """What is estimated at a valuation, by basis. Loss ratios need exposure."""

    patterns: dict[str, Pattern]
    prior_ratios: dict[str, Floats]
    cape_cod_ratios: dict[str, Floats]


@dataclass(frozen=True)
class Review:
    stack: Stack
    assumptions: Assumptions
    ultimates: dict[Method, Floats]  # by triangle and origin, with SELECTED last

    @property
    def reserve(self) -> Floats:
        """The selected ultimate less what is paid or, with no paid triangle, what is reported."""
        return self.ultimates[SELECTED] - self.stack.latest[self.stack.bases[0]]


def review(stack: Stack, choices: Choices) -> Review:
    assumptions = assume(stack, choices)
    ultimates = project(stack, assumptions, choices)
    if len(stack.bases) == 2:
        patterns = assumptions.patterns
        both = munich(
            stack.cumulative[PAID], stack.cumulative[REPORTED], patterns[PAID], patterns[REPORTED]
        )
        for basis, ultimate in zip(stack.bases, both, strict=True):
            ultimates[Method(basis, MUNICH)] = ultimate * stack.covered(basis)
    selected = weighted(stack, ultimates, choices)
    overrides = _by_origin(choices.ultimates, stack)
    ultimates[SELECTED] = np.where(np.isnan(overrides), selected, overrides)
    return Review(stack, assumptions, ultimates)


def assume(stack: Stack, choices: Choices) -> Assumptions:
    patterns = {
        basis: fit_pattern(cells, choices.patterns.get(basis), stack.steps_a_year)
        for basis, cells in stack.cumulative.items()
    }
    if stack.exposure is None:
        return Assumptions(patterns, {}, {})
    exposure = _exposure(stack)
    given = _by_origin(choices.loss_ratios, stack)
    priors = {}
    cape_cod = {}
    for basis in stack.bases:
        developed = ratio(np.ones(1), to_ultimate(stack, basis, patterns[basis]))
        experience = (stack.latest[basis], developed, exposure, stack.years)
        estimated = expected.prior_ratios(*experience, choices.trend)
        priors[basis] = np.where(np.isnan(given), estimated, given)
        cape_cod[basis] = expected.cape_cod_ratios(*experience, choices.trend, choices.decay)
    return Assumptions(patterns, priors, cape_cod)


def to_ultimate(stack: Stack, basis: str, pattern: Pattern) -> Floats:
    """The factor from each origin's latest amount to the ultimate that is reserved for."""
    return pattern.from_age(stack.age[basis]) * stack.covered(basis)


def project(stack: Stack, assumptions: Assumptions, choices: Choices) -> dict[Method, Floats]:
    """The methods that follow from the latest amounts and the assumptions alone."""
    ultimates = {}
    for basis in stack.bases:
        latest = stack.latest[basis]
        factor = to_ultimate(stack, basis, assumptions.patterns[basis])
        ultimates[Method(basis, CHAIN_LADDER)] = latest * factor
        if stack.exposure is None:
            continue
        developed = ratio(np.ones(1), factor)
        prior = _exposure(stack) * assumptions.prior_ratios[basis]
        pooled = _exposure(stack) * assumptions.cape_cod_ratios[basis]
        ultimates |= {
            Method(basis, BORNHUETTER_FERGUSON): expected.bornhuetter_ferguson(
                latest, developed, prior
            ),
            Method(basis, BENKTANDER): expected.benktander(latest, developed, prior),
            Method(basis, CAPE_COD): expected.bornhuetter_ferguson(latest, developed, pooled),
        }
    if stack.exposure is not None and choices.loss_ratios:
        ultimates[EXPECTED_LOSS_RATIO] = _exposure(stack) * _by_origin(choices.loss_ratios, stack)
    return ultimates


def weighted(stack: Stack, ultimates: Mapping[Method, Floats], choices: Choices) -> Floats:
    """By the actuary's weights where an origin has them, and elsewhere by the default rule."""
    selected = _by_default(stack, ultimates)
    for origin, weights in choices.weights.items():
        if origin < stack.shape[1]:
            parts = [share * ultimates[m][:, origin] for m, share in weights.items() if share]
            selected[:, origin] = sum(parts) / sum(weights.values())
    return selected


def _by_default(stack: Stack, ultimates: Mapping[Method, Floats]) -> Floats:
    """Paid and reported by DEFAULT_WEIGHTS: Benktander with exposure, and else the chain ladder.

    An origin with nothing yet has nothing to develop. It takes Bornhuetter-Ferguson or, with no
    exposure, leaves the say to the other basis.
    """
    estimates = []
    informed = []
    for basis in stack.bases:
        has_losses = stack.latest[basis] > 0
        ladder = ultimates[Method(basis, CHAIN_LADDER)]
        blended = np.full_like(ladder, np.nan)
        if stack.exposure is not None:
            blended = np.where(
                has_losses,
                ultimates[Method(basis, BENKTANDER)],
                ultimates[Method(basis, BORNHUETTER_FERGUSON)],
            )
        estimates.append(np.where(np.isnan(blended), ladder, blended))
        informed.append(has_losses | ~np.isnan(blended))
    counts = np.array(informed) | ~np.any(informed, axis=0)
    counts &= ~np.isnan(estimates)
    weights = counts * np.reshape([DEFAULT_WEIGHTS[basis] for basis in stack.bases], (-1, 1, 1))
    # Measured from one of them, so that estimates which agree give exactly that.
    base = np.fmax.reduce(estimates)
    return base + ratio(
        (weights * np.nan_to_num(estimates - base)).sum(axis=0), weights.sum(axis=0)
    )


def _exposure(stack: Stack) -> Floats:
    """Losses against no exposure show that it is missing, and not that it is nothing."""
    exposure = np.asarray(stack.exposure)
    is_idle = (exposure == 0) & (stack.latest[stack.bases[-1]] == 0)
    return np.where((exposure > 0) | is_idle, exposure, np.nan)


def _by_origin(values: Mapping[int, float], stack: Stack) -> Floats:
    return np.array([values.get(origin, np.nan) for origin in range(stack.shape[1])])
