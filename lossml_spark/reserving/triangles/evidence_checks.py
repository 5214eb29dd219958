"""What a reader must know about the evidence that the credibility model had, and lacked."""

import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing, money
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_udfs.review.tails import LONGEST_TAIL, MATERIAL_TAIL

_MATERIAL_TREND = 0.1  # of the reserve
_GAPS = {
    "empty_origins": (
        "Nothing is paid, and so nothing is reserved, for",
        "The total is too low by all that is to come there: give columns.exposure or "
        "columns.reported.",
    ),
    "missing_factors": (
        "A step with no link ratio lies ahead of",
        "With no peers its factor is 1, and the reserve is too low by that step's growth: add the "
        "cells, or select factors in the reserve review.",
    ),
    "exposure": (
        "There are losses but no exposure for",
        "They rest on their own development, and have no say in the others' loss ratios: add it.",
    ),
    "odd_loss_ratio": (
        "The loss ratio is far from its neighbours' for",
        "Exposure is not used there. If it is mistyped or for part of a period, mend it; if the "
        "payments are a freak, the reserve is off by about as much as the loss ratio.",
    ),
    "paid_above_reported": (
        "Some reported amounts are well below paid for",
        "The reserve may be off either way: columns.reported must be paid plus case reserves, in "
        "the units of paid, and blank where it is not known.",
    ),
    "reported": (
        "Reported amounts are not used, for want of cells or link ratios, for",
        "They rest on paid amounts, and are less sure: give reported for every cell.",
    ),
}


def check_origins(findings: Findings, gaps: pd.DataFrame, keys: list[str]) -> None:
    """`gaps` has a row for each origin, and a column of marks for each thing that it may lack."""

    def named(gap: str) -> list[str]:
        marked = gaps.loc[gaps[gap], ["origin", *keys]].to_numpy()
        return [f"{origin} ({', '.join(key)})" if key else str(origin) for origin, *key in marked]

    for gap, (fault, advice) in _GAPS.items():
        names = named(gap)
        fact = f"{fault} {listing(names, most=5) if names else 'no origin'}."
        findings.check(gap, len(names), fact, warn=bool(names), advice=advice)
    if lifted := named("lifted"):
        findings.note(
            f"Next to nothing is paid for {listing(lifted, most=5)}, so the reserve there rests on "
            "exposure or reported losses."
        )


def check_trends(findings: Findings, fits: pd.DataFrame, reserve: float) -> None:
    """Where reported losses are used, they show which way the trend leads."""
    left = fits.loc[fits["paid_share"].isna(), "trend_left"].sum()
    findings.check(
        "trend",
        left / abs(reserve) if reserve else 0.0,
        f"Trends in the link ratios are followed in part: in full they would move the reserve by "
        f"{money(left)} more.",
        warn=abs(left) > _MATERIAL_TREND * abs(reserve),
        advice="If the pace of payment has changed for good, the reserve is too "
        f"{'low' if left > 0 else 'high'} by about that: give columns.reported.",
    )


def check_tail(
    findings: Findings, fits: pd.DataFrame, reserve: float, settings: TriangleSettings
) -> None:
    if settings.tail is None:
        share = fits["likely_tail"].sum() / abs(reserve) if reserve else 0.0
        source = (
            "A curve, or the case reserves then left," if settings.columns.reported else "A curve"
        )
        findings.check(
            "tail",
            share,
            "There is no tail: reserves run to each triangle's last age."
            + f" {source} would add about {share:.0%}." * bool(share >= 0.005),
            warn=share > MATERIAL_TAIL,
            advice='The reserve is probably too low: set tail to "exponential", "reported" or a '
            "factor, or to 1 if there is none.",
            tell=True,
        )
    elif isinstance(settings.tail, str):
        tails, failed = fits["tail"].fillna(1), int(fits["tail"].isna().sum())
        ends = listing(dict.fromkeys(f"{end:.4f}" for end in (tails.min(), tails.max())), last="to")
        findings.check(
            "fitted_tail",
            tails.max(),
            f"The tail is {ends}."
            + f" None can be had for {counted(failed, 'triangle')}." * bool(failed),
            warn=failed > 0 or tails.max() > LONGEST_TAIL,
            advice="With none the reserve may be too low, and one so long is a guess: set tail "
            "to a factor.",
            tell=True,
        )
