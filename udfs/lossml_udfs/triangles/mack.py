"""The chain ladder, with Mack's (1993) standard errors."""

from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.triangles.triangle import Triangle


@dataclass(frozen=True)
class ChainLadder:
    """By origin and then in total; NaN where the triangle does not give what it takes."""

    factors: Floats
    latest: Floats
    reserve: Floats
    error: Floats


def chain_ladder(triangle: Triangle) -> ChainLadder:
    paid, present = triangle.cumulative, triangle.latest >= 0
    pairs = ~np.isnan(paid[:, :-1] + paid[:, 1:])
    before, after = (np.where(pairs, side, 0) for side in (paid[:, :-1], paid[:, 1:]))
    volume = np.where(before.sum(axis=0) > 0, before.sum(axis=0), np.nan)
    factors = after.sum(axis=0) / volume

    weighed = before > 0  # a ratio to nothing has no variance to offer
    scatter = np.divide(
        (after - factors * before) ** 2, before, np.zeros(before.shape), where=weighed
    )
    variance = np.zeros(len(factors))
    for lag, count in enumerate(weighed.sum(axis=0)):
        if count > 1:
            variance[lag] = scatter[:, lag].sum() / (count - 1)
        elif lag > 1 and variance[lag - 2] > 0:
            variance[lag] = min(
                variance[lag - 1] ** 2 / variance[lag - 2], *variance[lag - 2 : lag]
            )
        elif lag == 1:
            variance[lag] = variance[0]

    latest = np.where(present, paid[np.arange(len(paid)), triangle.latest], 0)
    ultimate = latest.copy()
    process, estimation = np.zeros((2, len(paid) + 1))
    for lag, factor in enumerate(factors):
        if not (growing := triangle.future[:, lag + 1]).any():
            continue
        own, moves = np.where(growing, ultimate, 0), np.append(growing, True)
        both = np.append(own, own.sum())
        process = np.where(moves, process * factor**2 + variance[lag] * np.abs(both), process)
        estimation = np.where(
            moves, estimation * factor**2 + variance[lag] * both**2 / volume[lag], estimation
        )
        ultimate = np.where(growing, ultimate * factor, ultimate)
    reserve = ultimate - latest
    latest, reserve = (np.append(values, values.sum()) for values in (latest, reserve))
    return ChainLadder(factors, latest, reserve, np.sqrt(process + estimation))
