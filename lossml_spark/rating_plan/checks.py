"""Hold a plan against the raw experience, the simple methods, and what was asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing, money
from lossml_spark.rating_plan.evidence import Figures, experience_by_row
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.rating_plan.sheets import rows_of
from lossml_spark.rating_plan.study import USUAL_SPREAD, Footing
from lossml_udfs.rating_plan.axes import Axis, Bands
from lossml_udfs.rating_plan.blocks import EVERY
from lossml_udfs.rating_plan.experience import Experience
from lossml_udfs.rating_plan.plan import FactorTable, Plan

_FAR_OFF, _MATERIAL = 4.5, 0.1  # standard errors, and a share of the rate
_BEYOND_CHANCE = 2.5
_FEW_RISKS = 0.005
_LOOSE_LEVEL = 0.1
_RIVALS = {
    "constant": "a rate with no features",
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
    findings: Findings,
    footing: Footing,
    plan: Plan,
    controls: Sequence[FactorTable] = (),
    suspects: Sequence[FactorTable] = (),
) -> None:
    """The risks whose experience is furthest from the plan and its controls, in standard errors.

    It looks at the plan's tables, at the `suspects`, and at each feature apart from its table,
    which may have merged what differs.
    """
    tables = [
        *plan.tables,
        *suspects,
        *(_probe(footing.experience, name) for name in footing.experience.axes),
    ]
    sums = experience_by_row(footing, replace(plan, tables=(*plan.tables, *controls)), tables)
    whole, sums, factors = sums.iloc[0], sums.iloc[1:].reset_index(drop=True), rows_of(tables)
    totals, expected = footing.totals, sums["expected"] * whole["actual"] / whole["expected"]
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
        advice="Those risks are mispriced by about that: look at any edit, cap, band, fixed "
        "factor or monotone constraint.",
    )


def check_levels(
    findings: Findings, experience: Experience, tables: Sequence[FactorTable], whose: str
) -> None:
    """A level that is spelled otherwise in a plan would be charged as (other), unseen."""
    for axis, *second in (table.axes for table in tables):
        if second or isinstance(axis, Bands):
            continue
        exposure = experience.margins(axis.feature, EVERY)[0]
        levels = experience.axes[axis.feature].examples()
        is_unlisted = (axis.rows(levels) == len(axis) - 2) & (exposure > 0)
        if is_unlisted.any():
            share = exposure[is_unlisted].sum() / exposure.sum()
            findings.check(
                "unlisted_levels",
                share,
                f"In the {whose}, {axis.feature} has no row for {listing(levels[is_unlisted], 5)}, "
                f"so {share:.1%} of the exposure takes the factor of (other).",
                warn=share > _FEW_RISKS,
                advice="If that is a slip, they are mispriced: spell the levels as the records do.",
                tell=True,
            )


def _probe(experience: Experience, name: str) -> FactorTable:
    axis = experience.axes[name]
    if isinstance(axis, Bands):
        axis = Bands(name, tuple(axis.edges[code] for code in experience.tenths(name)))
    return FactorTable((axis,), np.ones(len(axis)), np.ones(len(axis)))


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
