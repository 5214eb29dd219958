"""Warnings for books that part from what their development takes for granted."""

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing
from lossml_spark.experience.ultimate.claims import Claims, by_cell
from lossml_spark.experience.ultimate.development import Developed
from lossml_spark.experience.ultimate.mix import feature_names, level_codes, sample
from lossml_spark.exposure.layout import DAYS_PER_YEAR
from lossml_spark.sources.table import Table
from lossml_udfs.ultimate.biases import flattening, timing_bias

_MOST_YEAR_BIAS, _MOST_FLATTENING = 0.05, 0.02
_MATERIAL = 0.005  # of the priced losses: the last weeks of a run-off are not worth a warning


def check_timing(
    findings: Findings, claims: Claims, developed: Developed, earned: pd.DataFrame, tail: float
) -> None:
    """The chain ladder takes each year's cover to be spread over it as the older years' was."""
    if not developed.is_from_history:
        return
    edges = np.array(claims.origins.edges)
    middle = (earned["middle"].to_numpy(float) * DAYS_PER_YEAR - edges[:-1]) / np.diff(edges)
    latest, ultimate = developed.sums["latest"].sum(axis=0), developed.ultimate.sum(axis=0)
    bias = timing_bias(latest, ultimate / tail, middle)
    priced = np.where(earned["priced_exposure"] > 0, ultimate, 0)
    bias[np.abs(bias) * priced <= _MATERIAL * priced.sum()] = 0
    worst = int(np.abs(bias).argmax())
    when, way = ("earlier", "high") if bias[worst] > 0 else ("later", "low")
    is_biased = abs(bias[worst]) > _MOST_YEAR_BIAS
    fact = "No year's factor is far out for the timing of its cover."
    if is_biased:
        fact = (
            f"The cover of {claims.origins.labels[worst]} falls {when} in the year than that of "
            "the older years, whose factors it takes."
        )
    findings.check(
        "accident_dates",
        bias[worst],
        fact,
        warn=is_biased,
        advice=f"Its losses are probably about {abs(bias[worst]):.0%} too {way}, and the trends "
        "with them: review the reserves by quarter, and give each year's total as ultimates.",
    )


def check_flattening(
    findings: Findings, records: Table, claims: Claims, developed: Developed
) -> None:
    """Without case reserves, the open claims of a segment and year all develop by one amount."""
    names = feature_names(records)
    if claims.has_incurred or not names or not developed.sums["open"].any():
        return
    weight, amount = by_cell(developed.loading.weight, claims), developed.amount(claims)
    values = {
        "segment": F.col("_segment"),
        "settled": F.when(~F.col("_open"), amount),
        "weight": weight,
        "losses": weight * amount,
        "averaged": weight * (amount - developed.fixed),
    }
    rows = sample(records, claims.frame, developed.sums["claims"].sum(), names, **values)
    relative = rows["settled"] / rows.groupby("segment")["settled"].transform("mean")
    by_claim = [own.to_numpy(float) for own in (relative, rows["losses"], rows["averaged"])]
    levels = level_codes(rows, len(names), "weight")
    gaps = {name: flattening(own, *by_claim) for name, own in zip(names, levels, strict=True)}
    widest = max(gaps.values())
    flattened = [name for name, gap in gaps.items() if gap > _MOST_FLATTENING]
    findings.check(
        "open_claims_alike",
        widest,
        "With no case reserves, open claims are valued alike, whatever their features.",
        warn=bool(flattened),
        advice=f"Settled claims differ in cost by {listing(flattened or names)}, so relativities "
        f"are too flat, by {widest:.0%} or more: map case reserves, or add those features to by.",
    )
