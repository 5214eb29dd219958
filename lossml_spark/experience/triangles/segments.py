"""Levels of a key that are no segments of the book: other measures, and subtotals."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing
from lossml_spark.sources.lookalikes import words
from lossml_spark.sources.table import key_names
from lossml_udfs.review.stack import PAID, REPORTED

_ROUNDING = 0.005  # of a subtotal, whose parts may each be rounded
_TOTAL = "(.* )?(sub)?totals?|all( lines| classes| segments)?"
_MEASURES = {"incurred", "reported", "outstanding", "os", "case", "reserve", "reserves", "ibnr"}


def basis_named(text: str) -> str | None:
    """What a title or a label says that the amounts are, if it is plain.

    >>> [basis_named(own) for own in ("Incurred (paid + case)", "cum_paid", "Paid and incurred")]
    ['reported', 'paid', None]
    """
    said = " ".join(words(text))
    said = re.sub(r"\bpaid (plus |and )?(case|outstanding|os|o s|reserves?)\b", "incurred", said)
    said = re.sub(
        r"\b(years?|date) (incurred|reported)|(incurred|reported) (years?|date)", "", said
    )
    own = set(said.split())
    is_paid = bool(own & {"paid", "payments"})
    is_reported = bool(own & {"incurred", "reported"})
    if is_paid == is_reported or own & {"count", "counts", "number"}:
        return None
    return PAID if is_paid else REPORTED


def other_measures(levels: Iterable[str]) -> list[str]:
    """Where some of a column's levels say paid, those that name another measure."""
    named = {level: basis_named(level) for level in levels}
    if PAID not in named.values():
        return []
    return [
        level
        for level, basis in named.items()
        if basis == REPORTED or (basis is None and _MEASURES & set(words(level)))
    ]


def subtotal(levels: pd.Series, amounts: pd.Series, place: list[pd.Series]) -> str | None:
    """The level that is, cell by cell, the sum of two or more others."""
    sums = amounts.groupby(levels).sum()
    sums = sums[sums != 0]
    if len(sums) < 3:
        return None
    for level in sums.index[(2 * sums - sums.sum()).abs() <= _ROUNDING * sums.abs()]:
        gaps = (amounts * np.where(levels == level, 1, -1)).groupby(place).sum()
        if gaps.abs().sum() <= _ROUNDING * abs(sums[level]):
            return str(level)
    return None


def check_segments(findings: Findings, rows: pd.DataFrame, keys: list[str], basis: str) -> None:
    """Every triangle is added to the total, so none may repeat another's losses."""
    if not keys:
        return
    measures = []
    totals = []
    for name, column in zip(keys, key_names(len(keys)), strict=True):
        levels = [str(level) for level in rows[column].unique()]
        measures += [f"{name} = {level!r}" for level in other_measures(levels)]
        summed = subtotal(rows[column], rows[basis], [rows["origin"], rows["age"]])
        # A subtotal of only some of the others is known by its name alone.
        totals += [
            f"{name} = {level!r}"
            for level in levels
            if level == summed or (len(levels) > 1 and re.fullmatch(_TOTAL, level.lower()))
        ]
    findings.check(
        "measures_as_keys",
        len(measures),
        f"Beside the paid rows, {listing(measures, most=3)} is developed as more {basis} losses."
        if measures
        else "No key names a measure.",
        warn=bool(measures),
        advice="The total counts the same claims twice: keep the paid rows with the source's "
        "where, or give each measure a column of its own.",
    )
    findings.check(
        "subtotals",
        len(totals),
        f"{listing(totals, most=3)} looks like the sum of other triangles."
        if totals
        else "No triangle is the sum of the others.",
        warn=bool(totals),
        advice="The total counts those twice, and is up to double: leave it out with the source's "
        "where.",
    )
