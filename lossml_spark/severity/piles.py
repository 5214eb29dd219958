"""Signs that amounts stop at limits which the settings do not map, or map wrongly."""

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing
from lossml_spark.sources.lookalikes import lookalike
from lossml_spark.sources.table import Table

_MANY_AT_LIMIT = 0.002
_LEAST_PILE = 5
_STOPPED = 0.1  # of the claims that reach an amount
_TALLER = 3  # than any pile within a factor of _NEARBY, which rounding alone would make too
_NEARBY = 1.6


def check_unmapped_limit(table: Table, amount: Column) -> None:
    if not (name := lookalike(table.dtypes, "limit")):
        return
    at_limit = F.avg(F.coalesce(amount == table.number(name), F.lit(False)).cast("int"))
    share = table.frame.agg(at_limit).collect()[0][0] or 0.0
    table.findings.check(
        "unmapped_limit",
        share,
        f"{table.name}: {name} looks like a limit, and {share:.1%} of the claims stop at it.",
        warn=share > _MANY_AT_LIMIT,
        advice="Taken as whole losses, they make the tail and the limit factors too low: "
        f'set columns.limit = "{name}".',
    )


def check_short_of_limits(findings: Findings, source: str, claims: DataFrame) -> None:
    """A payment that is net of a deductible stops just short of the limit, and looks whole."""
    share = F.when(~F.col("censored"), F.col("amount") / F.col("limit"))
    bands = [F.count_if((share >= low) & (share < high)) for low, high in ((0.8, 0.9), (0.9, 1))]
    before, near = claims.agg(*bands).collect()[0]
    findings.check(
        "short_of_limit",
        near,
        f"{source}: {near:,} claims end in the last tenth below their limit, and {before:,} in the "
        "tenth before it.",
        warn=near > 1.2 * before + 4 * (before + 1) ** 0.5,
        advice="They were probably capped and then cut by a deductible. Taken as whole losses, "
        "they make the limit factors too low: derive amounts and limits from the ground up, or "
        "map columns.censored.",
    )


def check_piles(findings: Findings, source: str, claims: DataFrame) -> None:
    """Before any trend, which would smear the piles. A round amount has up to three digits."""
    amount = F.col("amount")
    unit = F.pow(F.lit(10.0), F.floor(F.log10(amount * (1 + 1e-12))) - 2)
    digits = F.floor(amount / unit + 1e-9)
    is_round = F.abs(amount / unit - digits) < 1e-6
    rows = claims.groupBy((digits * unit).alias("at")).agg(F.count("*"), F.count_if(is_round))
    piles = find_piles(*np.array(sorted(rows.collect()), float).T)
    share = sum(piles.values()) / claims.count() if piles else 0.0
    where = listing(f"{at:,.15g} ({count:,.0f} claims)" for at, count in piles.items())
    findings.check(
        "round_amounts",
        share,
        f"{source}: amounts pile up at {where or 'no round number'}, and no limit is mapped.",
        warn=bool(piles),
        advice="If those are policy limits, the tail and the limit factors are too low: map "
        "columns.limit or columns.censored. If they are whole losses, map a column that says so.",
    )


def find_piles(at: np.ndarray, claims: np.ndarray, exactly: np.ndarray) -> dict[float, float]:
    """From the claims in each band of amounts, and those exactly at its start."""
    reaching = np.cumsum(claims[::-1])[::-1]
    is_upper = (reaching <= reaching[0] / 2) | (exactly > reaching / 3)
    piles: dict[float, float] = {}
    for i in np.flatnonzero(is_upper & (exactly >= np.maximum(_LEAST_PILE, _STOPPED * reaching))):
        below = (at < at[i]) & (at >= at[i] / _NEARBY) & ~np.isin(at, list(piles))
        if i > 0 and exactly[i] >= _TALLER * exactly[below].max(initial=0):
            piles[float(at[i])] = float(exactly[i])
    return piles
