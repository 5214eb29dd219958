"""All that is published with a balanced plan: its evidence, its rate level and its checks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from lossml_spark.core.findings import Findings, metric_rows
from lossml_spark.rating_plan import checks
from lossml_spark.rating_plan.dislocation import Dislocation, dislocate
from lossml_spark.rating_plan.evidence import experience_by_row, factor_table
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.rating_plan.study import Footing
from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.plan import Plan


@dataclass
class Filing:
    """`figures` are by model and split. `settings` say which kind of plan it turned out to be."""

    settings: PlanSettings
    plan: Plan
    factors: pd.DataFrame
    dislocation: Dislocation | None
    figures: dict[tuple[str, str], dict[str, float]]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add_figures(self, split: str, figures: dict[str, dict[str, float]]) -> None:
        for model, own in figures.items():
            self.figures.setdefault((model, split), {}).update(own)

    @property
    def metrics(self) -> pd.DataFrame:
        return metric_rows(self.figures)


def file_plan(
    footing: Footing,
    plan: Plan,
    settings: PlanSettings,
    findings: Findings,
    margins: Sequence[Floats] | None = None,
    name: str = "plan",
) -> Filing:
    sums = experience_by_row(footing, plan, plan.tables)
    whole, sums = sums.iloc[0], sums.iloc[1:].reset_index(drop=True)
    factors = factor_table(footing, plan, sums, margins)
    checks.check_level(findings, footing, settings)
    checks.check_monotone(findings, plan, settings, footing.experience.axes)
    figures = {
        "exposure": whole["exposure"],
        "claims": whole["claims"],
        "base_rate": plan.base_rate,
        "mean_rate": whole["expected"] / whole["exposure"],
        "tables": len(plan.tables),
        "distinct_factors": plan.distinct_factors,
    }
    scale, fixed = settings.loadings
    if footing.has_losses:
        figures |= {"losses": whole["expected"], "large_loss_load": footing.load}
    if settings.has_expenses:
        figures["indicated_premium"] = scale * whole["expected"] + fixed * whole["exposure"]
    moved, tables = None, {}
    if footing.totals.premium > 0:
        moved = dislocate(footing, plan, whole, settings)
        new = scale * moved.level * sums["priced_rate"] + fixed * sums["priced"]
        factors["change"] = new / sums["premium"].where(sums["premium"] > 0) - 1
        figures |= {"current_premium": whole["premium"], **moved.figures}
        if footing.has_losses:
            figures["loss_ratio"] = whole["priced_rate"] / whole["premium"]
        tables["dislocation"] = moved.table
        _tell_of_changes(findings, moved, whole, settings)
    settings = settings.model_copy(update={"model": footing.kind})
    return Filing(settings, plan, factors, moved, {(name, "train"): figures}, tables)


def _tell_of_changes(
    findings: Findings, moved: Dislocation, whole: pd.Series, settings: PlanSettings
) -> None:
    figures = moved.figures
    words = (
        f"{figures['share_up']:.0%} of the exposure goes up and {figures['share_down']:.0%} down"
    )
    if settings.has_expenses:
        findings.note(f"Against the current premium, taken to be at today's rates, {words}.")
    else:
        findings.note(f"At the same total premium, {words}. An indicated change needs expenses.")
    if most := settings.max_premium_change:
        findings.note(
            f"The cap of {most:.1%} on changes holds {figures['share_capped']:.0%} of the "
            f"exposure. Other renewals are multiplied by {moved.off_balance:.4f} to keep the total."
        )
    unpriced = 1 - moved.table["exposure"].sum() / whole["exposure"]
    if unpriced > 1e-9:
        findings.note(
            f"{unpriced:.1%} of the exposure has no current premium above 0, and so no change."
        )
