"""What a reader must know about the evidence that the credibility model had, and lacked."""

import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_udfs.review.tails import LONGEST_TAIL, MATERIAL_TAIL

_MOST_PAID = 1.1  # of reported at the last age: recoveries may take it a little above 1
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


def check_ends(
    findings: Findings, fits: pd.DataFrame, reserve: float, settings: TriangleSettings
) -> None:
    """What happens at and after the last age."""
    if settings.columns.reported:
        count = int((fits["paid_share"] > _MOST_PAID).sum())
        findings.check(
            "paid_above_reported",
            count,
            f"At the last age, paid is well above reported in {counted(count, 'triangle')}.",
            warn=count > 0,
            advice="The reserve may be off either way: columns.reported must be paid plus case "
            "reserves, in the units of paid.",
        )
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
