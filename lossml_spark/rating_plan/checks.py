"""Hold a plan against the raw experience, the simple methods, and what was asked of it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import money
from lossml_spark.rating_plan.evidence import Figures
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.rating_plan.study import USUAL_SPREAD, Footing
from lossml_udfs.rating_plan.axes import Axis
from lossml_udfs.rating_plan.plan import Plan

_FAR_OFF, _MATERIAL = 4.5, 0.1  # standard errors, and a share of the rate
_BEYOND_CHANCE = 2.5
_LOOSE_LEVEL = 0.1
_RIVALS = {
    "constant": "a flat rate",
    "glm": "a GLM",
    "booster": "a booster",
    "tariff": "the current premium",
    "current_plan": "the current plan",
}
_BOOSTER_MAY_GAIN = 0.01


def check_level(findings: Findings, footing: Footing, settings: PlanSettings) -> None:
    totals = footing.totals
    if footing.has_losses and settings.cap:
        findings.note(
            f"The cap of {settings.cap:,.0f} removed {money(totals.excess)}. The factors are "
            f"fitted without it, and the base rate has it back as a load of {totals.load:.1%}."
        )
    if footing.experience.in_cells:
        fact = (
            "These are summarised rows, which cannot be parted into folds: the penalty is chosen "
            "by Mallows' Cp on every cell, and there is no test."
        )
        findings.check(
            "summarised_rows",
            totals.in_cells / totals.claims,
            fact,
            warn=footing.has_losses and bool(settings.cap),
            advice="The cap acts on each cell's average, so large claims still sway the factors: "
            "cap the claims before adding them up.",
            tell=True,
        )
        return
    error = 1 / np.sqrt(totals.claims)
    if footing.has_losses:
        error = np.sqrt(totals.squares) / (totals.loss + totals.excess)
    findings.check(
        "rate_level",
        error,
        f"The base rate has a standard error of {error:.1%}.",
        warn=error > _LOOSE_LEVEL,
        advice="It rests on few claims, or on a few large ones, and may be twice that too high or "
        "too low: add years of data.",
        tell=True,
    )


def check_fit(
    findings: Findings, footing: Footing, factors: pd.DataFrame, sums: pd.DataFrame
) -> None:
    """The row of any table whose experience is furthest from the plan, in standard errors."""
    totals, expected = footing.totals, sums["expected"] / (1 + footing.load)
    usual = totals.capped_squares / totals.loss if footing.has_losses else 1.0
    if footing.has_losses and footing.experience.in_cells:
        usual = USUAL_SPREAD * totals.severity
    errors = (sums["actual"] - expected) / np.sqrt(np.maximum(usual * expected, sums["squares"]))
    ratios = sums["actual"] / expected - 1
    misses = errors.abs().where((ratios.abs() > _MATERIAL) & (expected > 0), 0).fillna(0)
    fact, worst = "No row of a table is far from its experience.", 0.0
    if misses.any():
        place = misses.idxmax()
        row, worst = factors.loc[place], misses[place]
        level = " and ".join(row[["level", "second_level"]].dropna())
        fact = (
            f"Where {row['table']} is {level}, the experience is {ratios[place]:+.0%} from the "
            f"plan, or {worst:.1f} standard errors."
        )
    findings.check(
        "observed_against_fitted",
        worst,
        fact,
        warn=worst > _FAR_OFF,
        advice="Those risks are mispriced by about that, unless a control explains it: look at any "
        "edit, cap, fixed factor or monotone constraint.",
    )


def check_rivals(findings: Findings, figures: Figures) -> None:
    plan = figures["plan"]
    if plan["exposure_share"] < 1 - 1e-9:
        findings.note(
            f"The test is on the {plan['exposure_share']:.1%} of its exposure that has a premium."
        )
    for name, words in _RIVALS.items():
        if rival := figures.get(name):
            gap = plan["deviance"] - rival["deviance"]
            share = gap / rival["deviance"]
            allowed = _BOOSTER_MAY_GAIN if name == "booster" else 1e-9
            findings.check(
                f"against_{name}",
                share,
                f"Against {words}, the plan's test deviance is {share:+.2%} (standard error "
                f"{rival['deviance_gap_error'] / rival['deviance']:.2%}), and its Gini is "
                f"{plan['gini']:.3f} to {rival['gini']:.3f}.",
                warn=gap > _BEYOND_CHANCE * rival["deviance_gap_error"] and share > allowed,
                advice="The plan predicts worse, beyond chance: add features or interactions, or "
                "loosen its constraints.",
                tell=True,
            )


def check_monotone(
    findings: Findings, plan: Plan, settings: PlanSettings, axes: Mapping[str, Axis]
) -> None:
    """A fit is monotone by construction. Edits, and what a current plan brings, may not be."""
    for name, way in settings.monotone.items():
        worst = np.zeros(len(axes[name]) - 2)
        for table in (table for table in plan.tables if name in table.features):
            logs = np.moveaxis(np.log(table.relativity), table.features.index(name), 0)
            rows = logs.reshape(len(logs), -1)[table.grid(axes).maps[name][:-1]]
            worst += (np.diff(rows, axis=0) * (1 if way == "increasing" else -1)).min(axis=1)
        wrong = -worst.min(initial=0)
        if wrong > 1e-9:
            edge = axes[name].examples()[worst.argmin()]
            findings.warn(
                "monotone",
                np.expm1(wrong),
                f"The rate is not {way} in {name}: past {edge:g} it "
                f"moves {np.expm1(wrong):.1%} the wrong way. That comes from an edit or from the "
                "current plan: mend it in the workbook.",
            )
