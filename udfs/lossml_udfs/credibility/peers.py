"""What the triangles of one line have in common, and which triangles those are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.credibility.normal import Normal
from lossml_udfs.credibility.ratios import Ratios

FEWEST_PEERS = 8
_TRIMMED = 0.1  # at each end
_WIDER = 1.2  # a triangle's true factors lie so many of the peers' deviations from their centre
_ALIKE = 0.4  # the correlation of those distances, a year apart
_OWN_MOVEMENTS = 2.0  # with no peers, how far a factor may be from the chain ladder's
_STRANGER = 15  # the mean squared distance beyond which a triangle is not of the line


@dataclass(frozen=True)
class Peers:
    """The centre and spread of growth, by step, and NaN where too few triangles have the step."""

    centre: Floats
    spread: Floats


def growth_table(triangles: Sequence[Ratios]) -> Floats:
    """By triangle and step, and NaN where there is no ratio."""
    table = np.full((len(triangles), max(len(own.mean_growth) for own in triangles)), np.nan)
    for row, own in zip(table, triangles, strict=True):
        row[: len(own.mean_growth)] = np.where(own.weights.any(axis=0), own.mean_growth, np.nan)
    return table


def peers_of(growth: Floats) -> Peers:
    """From rows of a `growth_table`."""
    centre, spread = np.full((2, growth.shape[1]), np.nan)
    for step, column in enumerate(growth.T):
        known = np.sort(column[~np.isnan(column)])
        if len(known) >= FEWEST_PEERS:
            low, high = np.quantile(known, [0.16, 0.84])
            cut = int(_TRIMMED * len(known))
            centre[step] = known[cut : len(known) - cut].mean()
            spread[step] = (high - low) / 2 + 1e-4
    return Peers(centre, spread)


def unlikeness(growth: Floats, groups: Ints) -> float:
    """How far triangles lie from the mean pattern of the others in their group.

    Those of a group too small to borrow from are held against all the others.
    """
    pattern = np.cbrt(np.log1p(growth.clip(-0.95)))  # so that early steps do not swamp the late

    def distances(rows: Floats) -> Floats:
        others = np.maximum((~np.isnan(rows)).sum(axis=0) - 1, 1)
        return np.nansum(np.abs(rows - (np.nansum(rows, axis=0) - rows) / others), axis=1)

    found = distances(pattern)
    for group in np.flatnonzero(np.bincount(groups) >= FEWEST_PEERS):
        found[groups == group] = distances(pattern[groups == group])
    return float(found.mean())


def prior_growth(ratios: Ratios, peers: Peers | None) -> Normal:
    """Each step's growth, before the triangle's own ratios are weighed."""
    centre = ratios.mean_growth.copy()
    spread = _OWN_MOVEMENTS * ratios.movement
    steps = np.arange(len(centre))
    shared = steps[:0] if peers is None else np.flatnonzero(~np.isnan(peers.centre[steps]))
    correlation = np.eye(len(steps))
    if peers is not None and len(shared):
        usual = _WIDER * peers.spread[shared]
        gaps = centre[shared] - peers.centre[shared]
        distances = gaps**2 / (usual**2 + ratios.factor_variance[shared])
        if distances.mean() < _STRANGER:
            centre[shared] = peers.centre[shared]
            # As under Student's t, a triangle that is far from its peers leans on them less.
            spread[shared] = usual * np.sqrt((4 + distances.sum()) / (4 + len(shared)))
            apart = np.abs(shared[:, None] - shared) * ratios.years
            correlation[np.ix_(shared, shared)] = _ALIKE**apart
    return Normal(centre, correlation * np.outer(spread, spread))
