"""From a book to a filing. It asks the book only for sums, and needs no session."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.formatting import listing
from lossml_spark.rating_plan.checks import check_fit, check_levels, check_rivals
from lossml_spark.rating_plan.evidence import compare, factors_in
from lossml_spark.rating_plan.filing import Filing, file_plan
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.rating_plan.sheets import rows_of
from lossml_spark.rating_plan.study import Footing, Study
from lossml_udfs.rating_plan.blocks import EVERY, LEARNING, TEST
from lossml_udfs.rating_plan.design import Hand
from lossml_udfs.rating_plan.plan import FactorTable, Plan
from lossml_udfs.rating_plan.tabulation import log_errors
from lossml_udfs.threads import task_cores


def fit_plan(
    footing: Footing,
    hand: Hand,
    settings: PlanSettings,
    findings: Findings,
    edited: Plan | None = None,
) -> Filing:
    """With an `edited` plan, that is the one filed, and the fitted one stands beside it."""
    if not footing.has_losses:  # the current plan's severities are no part of a frequency
        hand = replace(hand, current=[_of_frequency(table) for table in hand.current])
    study = Study(footing, hand, settings, findings)
    with task_cores(1):  # the driver's matrices are too small to gain from threads
        study.learn()
    learned = [*study.tables(), *study.controls()]
    contenders = study.contenders() if study.is_tested else {}
    study.refit()
    progress("Balancing the plan")
    fitted = footing.balanced(study.tables(), EVERY, footing.load)
    if edited is None:
        z = ndtri((1 + settings.confidence) / 2)
        errors = log_errors(study.design, study.parts, fitted.tables)
        filing = file_plan(footing, fitted, settings, findings, [z * own for own in errors])
    else:
        filing = _beside(footing, edited, fitted, settings, findings)
        if contenders:
            # The edits alone, on the plan that has not seen the test data.
            tables = [*learned, *edited.tables, *map(_inverse, fitted.tables)]
            contenders["edited"] = footing.contender(footing.balanced(tables, LEARNING, 0.0))
    check_fit(findings, footing, filing.plan, study.controls(), study.constrained_pairs())
    if contenders:
        figures, lifts = compare(footing, contenders, [TEST])
        filing.add_figures("test", figures)
        filing.tables |= lifts
        if figures:
            check_rivals(findings, figures)
    if hand.current:
        check_levels(findings, footing.experience, hand.current, "current plan")
        filing.factors["current_relativity"] = factors_in(hand.current, filing.plan.tables, footing)
    filing.tables["penalties"] = study.penalties()
    if controls := study.controls():
        filing.tables["controls"] = rows_of(controls)[["table", "level", "relativity"]]
        findings.note(
            f"Fitted and not charged: {listing(hand.controls)}. "
            "The base rate is at their mix in the book."
        )
    _tell(findings, study, fitted.tables, settings)
    return filing


def rebalance(
    footing: Footing, plan: Plan, settings: PlanSettings, findings: Findings, name: str = "plan"
) -> Filing:
    check_levels(findings, footing.experience, plan.tables, "plan")
    balanced = footing.balanced(plan.tables, EVERY, footing.load)
    change = balanced.base_rate / plan.base_rate - 1
    findings.note(f"Rebalancing moved the base rate by {change:+.2%}.")
    return file_plan(footing, balanced, settings, findings, name=name)


def _beside(
    footing: Footing, edited: Plan, fitted: Plan, settings: PlanSettings, findings: Findings
) -> Filing:
    filing = rebalance(footing, edited, settings, findings, "edited")
    filing.factors["fitted_relativity"] = factors_in(fitted.tables, edited.tables, footing)
    plans = {"plan": fitted, "edited": filing.plan}
    contenders = {name: footing.contender(own, footing.load) for name, own in plans.items()}
    figures, _ = compare(footing, contenders, EVERY)
    filing.add_figures("train", figures)
    cost = figures["edited"]["deviance"] / figures["plan"]["deviance"] - 1
    findings.note(
        f"The edited plan is the one published. Its deviance is {cost:+.2%} from the fitted plan's."
    )
    return filing


def _of_frequency(table: FactorTable) -> FactorTable:
    return FactorTable(table.axes, table.relativity / table.severity, np.ones_like(table.severity))


def _inverse(table: FactorTable) -> FactorTable:
    return FactorTable(table.axes, 1 / table.relativity, 1 / table.severity)


def _tell(
    findings: Findings, study: Study, tables: Sequence[FactorTable], settings: PlanSettings
) -> None:
    used = {name for table in tables for name in table.features}
    if dropped := [name for name in study.design.hand.features if name not in used]:
        findings.note(
            f"With no signal beyond chance and the other features, dropped: {listing(dropped)}."
        )
    if settings.test_share and not study.is_tested and not study.in_cells:
        findings.note("The test data has no claim, so the plan was not tested.")
    for part in study.parts:
        if not part.is_settled:
            findings.warn(
                "convergence",
                np.nan,
                f"The {part.response.name} factors did not settle, and may be off either way. "
                "A few huge claims can cause that: set cap.",
            )
