"""Why a book did not split, and what would help."""

from math import ceil, sqrt

import numpy as np
from pyspark.sql import functions as F

from lossml_spark.experience.records import Records, capped
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_udfs.risk_tree.growth import Grower

_TOLERANCES = (0.03, 0.04, 0.05, 0.075, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.75, 1.0)
_HALVED = sqrt(2)  # what halving a group does to its FSE
_MARGIN = 1.15  # the two sides of a real split are never equal


def why_no_split(grower: Grower, records: Records, settings: TreeSettings, weight: float) -> str:
    """`weight` is the root of how many claims each one that was seen stands for."""
    book, limit = grower.book, settings.max_fse
    claims, fse = float(book.claims) / weight**2, float(book.fse) * weight
    opening = (
        f"No split is credible. A group needs a fractional standard error of at most {limit:.2%} "
        f"(max_error {settings.max_error:g} at {settings.confidence:.0%} confidence). The "
        f"{claims:,.0f} training claims together have {fse:.2%}, and half "
        f"of them would have about {fse * _HALVED:.2%}."
    )
    remedies = []
    looser = [error / settings.z / weight for error in _TOLERANCES if error > settings.max_error]
    if needed := grower.limit_needed(looser):
        remedies.append(
            f"max_error = {needed * settings.z * weight:.3g} "
            "(with shrink = true to steady the rates)"
        )
    if fse * _HALVED * _MARGIN > limit:
        if cap := _helpful_cap(records, settings, float(book.severity), claims):
            remedies.append(f"cap = {cap:_.0f}")
        remedies.append(f"about {ceil((fse * _HALVED * _MARGIN / limit) ** 2)} times the claims")
    else:
        remedies.append("features that divide the book more evenly")
    return f"{opening} What would help: {'; or '.join(remedies)}."


def _helpful_cap(
    records: Records, settings: TreeSettings, mean: float, claims: float
) -> float | None:
    """The highest round cap under which half of the training data should be credible."""
    rounds = np.outer(10.0 ** (np.floor(np.log10(mean)) + np.arange(4)), [1, 2, 5]).ravel()
    caps = [
        float(cap) for cap in rounds[::-1] if max(2 * mean, 1) <= cap < (settings.cap or np.inf)
    ]
    weight = F.col("settled")
    moments = [F.sum(weight * capped(cap) ** power) for cap in caps for power in (1, 2)]
    training = records.frame.where(F.col("draw") < settings.train_share)
    settled, *sums = training.agg(F.sum(weight), *moments).collect()[0]
    for cap, first, second in zip(caps, sums[::2], sums[1::2], strict=True):
        fse = sqrt(1 / claims + max(second / first**2 - 1 / settled, 0))
        if fse * _HALVED * _MARGIN <= settings.max_fse:
            return cap
    return None
