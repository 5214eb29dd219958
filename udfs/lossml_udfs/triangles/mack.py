"""One triangle's chain ladder, with Mack's standard errors, to set beside a model."""

from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import at_age, ratio
from lossml_udfs.review.mack import prediction_error
from lossml_udfs.review.pattern import fit_pattern
from lossml_udfs.triangles.triangle import Triangle


@dataclass(frozen=True)
class ChainLadder:
    """By origin and then in total; NaN where the triangle does not give what it takes."""

    factors: Floats
    latest: Floats
    reserve: Floats
    error: Floats


def chain_ladder(triangle: Triangle) -> ChainLadder:
    paid = triangle.cumulative
    pattern = fit_pattern(paid)
    latest = np.where(triangle.latest >= 0, at_age(paid, triangle.latest), 0)
    lacks_factor = (triangle.future[:, 1:] & pattern.assumed).any(axis=1)
    growth = np.where(lacks_factor, np.nan, latest * (pattern.from_age(triangle.latest) - 1))
    reserve = growth * triangle.reserved
    covered = ratio(latest + reserve, latest + growth, otherwise=1.0)
    error = prediction_error(paid, pattern, covered=covered)
    reserve = np.append(reserve, reserve.sum())
    error = np.where(np.isnan(reserve), np.nan, error)
    return ChainLadder(pattern.links.factors, np.append(latest, latest.sum()), reserve, error)
