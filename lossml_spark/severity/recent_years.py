"""Signs that a file of closed claims lacks the large ones of its latest years."""

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings

_MATERIAL_FALL = 0.15
_REAL = 4.0  # standard errors


def check_recent_years(findings: Findings, source: str, claims: DataFrame) -> None:
    """`claims` have `dated`, a year, and amounts before any trend."""
    logs = F.log("amount")
    years = claims.where(F.col("dated").between(1901, 2200)).groupBy("dated")
    sums = np.array(sorted(years.agg(F.count("*"), F.sum(logs), F.sum(logs * logs)).collect()))
    if len(sums) < 2:
        return
    year, count, total, squares = sums.T
    variance = squares.sum() / count.sum() - (total.sum() / count.sum()) ** 2
    # For each year but the first: the claims from it onward, against those before it.
    earlier, earlier_total = np.cumsum(count)[:-1], np.cumsum(total)[:-1]
    later = count.sum() - earlier
    change = (total.sum() - earlier_total) / later - earlier_total / earlier
    evidence = -change / np.sqrt(max(variance, 1e-12) * (1 / earlier + 1 / later))
    is_real = (evidence > _REAL) & (np.expm1(change) < -_MATERIAL_FALL)
    worst = np.argmax(np.where(is_real, evidence, -np.inf)) if is_real.any() else -1
    findings.check(
        "recent_claims",
        np.expm1(change[worst]),
        f"{source}: from {year[1:][worst]:.0f} the typical claim is "
        f"{np.exp(change[worst]):.0%} of what it was before.",
        warn=bool(is_real.any()),
        advice="That is how a file looks whose large claims are still open, and then costs, limit "
        "factors and any estimated trend are too low: add the open claims at their incurred "
        "amounts, or keep the settled years with where.",
    )
