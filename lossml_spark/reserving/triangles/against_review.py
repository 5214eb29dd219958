"""Hold each triangle's reserve against the review's methods, and its spread against Mack's."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing, money
from lossml_spark.experience.triangles.triangles import Key, Triangles
from lossml_spark.reserving.review.checks import check_bases
from lossml_spark.reserving.review.reviewed import Reviewed
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_udfs.arrays import Floats
from lossml_udfs.review.pattern import PatternChoices
from lossml_udfs.review.stack import PAID
from lossml_udfs.review.tails import Curve
from lossml_udfs.review.ultimates import MUNICH, Choices

_APART = 0.15  # of the nearest method's reserve; it must be more than Mack's error too
_NARROW = 0.5  # of Mack's error
_USUAL = ["least", "most", "paid_error", "error"]


def check_against_review(
    findings: Findings,
    read: Triangles,
    totals: pd.DataFrame,
    settings: TriangleSettings,
    tail: float | Curve = 1.0,
) -> pd.Series:
    """`totals` has each triangle's keys, mean and sd. Return the flags that each one earns."""
    choices = Choices({PAID: PatternChoices(tail=tail)})
    reviews = [Reviewed(batch, choices, settings.keys) for batch in read.batches]
    if settings.columns.reported:
        check_bases(findings, reviews, "keep or drop columns.reported")
    keys = [tuple(key) for key in totals[settings.keys].to_numpy()]
    usual = {key: row for own in reviews for key, row in _usual(own)}
    both = pd.DataFrame(
        [usual.get(key, [np.nan] * len(_USUAL)) for key in keys], totals.index, _USUAL, float
    )
    both[["mean", "sd"]] = totals[["mean", "sd"]].astype(float)
    both["name"] = [", ".join(key) or "the triangle" for key in keys]

    nearest = both["mean"].clip(both["least"], both["most"])
    allowed = np.fmax(_APART * nearest.abs(), both["paid_error"])
    is_far = (both["mean"] - nearest).abs() > allowed
    far = both.assign(nearest=nearest)[is_far]
    _check(
        findings,
        "against_review",
        "The mean is far from every one of the review's methods",
        (
            f"{own.name} ({money(own.mean)} against {money(own.nearest)})"
            for own in far.itertuples()
        ),
        "Each mean is near one of the review's methods.",
        "One of them is biased by about the gap: look at the latest diagonals in the reserve "
        "review before you book either.",
    )
    is_narrow = both["sd"] < _NARROW * both["error"]
    narrow = both[is_narrow]
    _check(
        findings,
        "against_mack",
        "The standard deviation is under half of Mack's",
        (f"{own.name} ({money(own.sd)} against {money(own.error)})" for own in narrow.itertuples()),
        "No standard deviation is under half of Mack's.",
        "The interval is too narrow if the largest link ratios can come again: take Mack's then.",
    )
    marks = pd.DataFrame({"far from the review": is_far, "narrower than Mack": is_narrow})
    return pd.Series([", ".join(marks.columns[own]) for own in marks.to_numpy()], totals.index)


def _usual(reviewed: Reviewed) -> Iterable[tuple[Key, Floats]]:
    """By triangle: the least and most of the reserves, and Mack's error: on paid, and the least."""
    paid = reviewed.stack.latest[PAID]
    reserves = [
        reviewed.with_total(ultimates - paid)[:, -1]
        for method, ultimates in reviewed.review.ultimates.items()
        if method.name != MUNICH  # it can run wild, and would then excuse anything
    ]
    errors = [own[:, -1] for own in reviewed.mack_errors.values()]
    figures = np.fmin.reduce(reserves), np.fmax.reduce(reserves), errors[0], np.fmin.reduce(errors)
    return zip(reviewed.batch.keys, np.column_stack(figures), strict=True)


def _check(
    findings: Findings, name: str, fault: str, cases: Iterable[str], all_well: str, advice: str
) -> None:
    named = list(cases)
    count = f"{counted(len(named), 'triangle')}: " * (len(named) > 1)
    fact = f"{fault} for {count}{listing(named, most=3)}." if named else all_well
    findings.check(name, len(named), fact, warn=bool(named), advice=advice)
