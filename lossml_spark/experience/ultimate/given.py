"""Ultimates that the user gives, such as those selected in a reserve review."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing, money
from lossml_spark.experience.ultimate.claims import Claims
from lossml_spark.experience.ultimate.settings import UltimateSettings
from lossml_spark.sources.source import Input, open_table
from lossml_udfs.arrays import Bools, Floats


def read_ultimates(given: Mapping[int, float] | Input, by: list[str]) -> pd.DataFrame:
    """`origin` and `ultimate`, and those of the columns `by` that the table has."""
    if isinstance(given, Mapping):
        return pd.DataFrame({"origin": map(int, given), "ultimate": map(float, given.values())})
    table = open_table(given, "ultimates", by, ["origin", "ultimate"])
    table.require("ultimates", "origin", "ultimate")
    rows = table.frame
    if table.find("method"):  # a review's table has every method, and totals
        rows = rows.where((table.text("method") == "selected") & ~table.blank("origin"))
    year = table.number("origin")
    is_year = F.coalesce(year.between(1900, 2200) & (year % 1 == 0), F.lit(False))
    faults = [(~is_year, "origin is not a calendar year"), *table.amount_checks("ultimate")]
    found = rows.select(
        *(table.text(name).alias(name) for name in by if table.find(name)),
        year.alias("origin"),
        table.number("ultimate").alias("ultimate"),
        F.concat(table.reason(faults), F.lit(", in the row "), table.row()).alias("_fault"),
    ).toPandas()
    for fault in found.pop("_fault").dropna()[:1]:
        raise InputError(f"{table.name}: {fault}.")
    return found


def share_out(
    given: pd.DataFrame,
    claims: Claims,
    sums: dict[str, Floats],
    settings: UltimateSettings,
    findings: Findings,
) -> tuple[Floats, Bools]:
    """What is to come in a year goes to its segments by their open claims.

    Also returns which years lack an ultimate, as those before `from_date` may.
    """
    keys, years = [name for name in claims.segments if name in given], claims.origins.years
    standing = sums["fixed"] + sums["developing"]
    ultimate, first = standing.copy(), settings.from_date.year if settings.from_date else 0
    is_given = np.zeros(standing.shape, bool)
    totals = given.groupby([*keys, "origin"], as_index=False)["ultimate"].sum()
    for *levels, year, total in totals.itertuples(index=False):
        among = (claims.segments[keys] == levels).all(axis=1).to_numpy()
        place = years.index(year) if year in years else None
        if place is None or not standing[among, place].sum():
            if year >= max(first, years[0]) and total > 0:
                where = listing([*levels, int(year)])
                raise InputError(f"ultimates: {where} has no claim to carry its {money(total)}.")
            continue
        _check_against_paid(findings, total, sums["paid"][among, place].sum(), [*levels, int(year)])
        own, opened = standing[among, place], sums["developing"][among, place]
        to_come = total - own.sum()
        shares = opened if to_come > 0 and opened.any() else own
        ultimate[among, place] = own + to_come * shares / shares.sum()
        is_given[among, place] = True
    lacking = np.count_nonzero(~is_given & (sums["claims"] > 0), axis=0).tolist()
    if missing := [y for y, lacks in zip(years, lacking, strict=True) if lacks and y >= first]:
        raise InputError(
            f"ultimates has none for some claims of {listing(missing)}: add them, or set from_date."
        )
    return ultimate, np.array(lacking) > 0


def _check_against_paid(findings: Findings, ultimate: float, paid: float, where: list) -> None:
    fact = f"ultimates: {listing(where)} has {money(ultimate)}, and {money(paid)} is already paid."
    if ultimate < paid / 2:
        raise InputError(f"{fact} Give them in the claims' own units.")
    if ultimate < 0.98 * paid:
        advice = "Unless recoveries are to come, it is too low: check that it is for the same book."
        findings.warn("ultimate_below_paid", ultimate / paid, f"{fact} {advice}")
