"""The pictures of Pednault and Apte: the tree, its lift, and the fit of its severities."""

import numpy as np

from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, GREY, INK, Chart, label, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section
from lossml_spark.risk_tree.model import RiskTreeModel

_MOST_BRANCHES, _MOST_PANELS = 120, 12


def tree(results: Results) -> Chart | None:
    model = results.model() if results.model else None
    if not isinstance(model, RiskTreeModel):
        return None
    every = model.outline()
    rows = every[:_MOST_BRANCHES]
    groups = {group.group_id: group for group in model.groups.itertuples()}
    figure, (outline, rates) = panels(
        2, height=0.9 + 0.27 * len(rows), sharey=True, width_ratios=[3, 2]
    )
    reach = max(14, 2.5 * max(depth for depth, *_ in rows))
    for row, (depth, parent, words, group_id) in enumerate(rows):
        if depth:
            outline.plot([depth - 1, depth - 1, depth], [parent, row, row], color=GREY, linewidth=1)
        outline.plot(depth, row, "o", color=BLUE if group_id else GREY, markersize=5)
        room = int(68 * (1 - depth / reach))
        outline.text(depth + reach / 60, row, label(words, room), va="center", size=9, color=INK)
        if group := groups.get(group_id):
            rates.barh(
                row, group.pure_premium, 0.62, color=BLUE if group.credible else canvas.ORANGE
            )
            rates.hlines(row, group.pure_premium_low, group.pure_premium_high, color=INK)
            end = np.nanmax([group.pure_premium, group.pure_premium_high])
            words = f"{canvas.short(group.pure_premium)} (group {group.group_id})"
            rates.annotate(
                words, (end, row), (5, 0), textcoords="offset points", va="center", size=8.5
            )
    outline.set(xlim=(-0.3, reach), ylim=(len(rows) - 0.4, -0.6))
    outline.axis("off")
    rates.set(yticks=[], xlim=(0, 1.6 * model.groups["pure_premium"].max()))
    canvas.amounts(rates.xaxis)
    name_axes(rates, "Pure premium")
    caption = (
        "Follow the conditions down to a group. The line on its bar is the confidence interval of "
        "its own experience, and an orange bar marks a group that is not credible."
    )
    if len(every) > len(rows):
        caption += f" These are the first {len(rows)} of {len(every):,} branches."
    return Chart("The tree", caption, figure)


def lift(results: Results) -> Chart | None:
    curves = results.table("lift")
    if curves.empty:
        return None
    split = next(name for name in ("test", "validation", "train") if name in set(curves["split"]))
    figure, (gains, fit) = panels(2, height=4)
    for model, own in curves[curves["split"] == split].groupby("model", sort=False):
        own = own.sort_values("lift_records")
        gains.plot([0, *own["lift_records"]], [0, *own["lift_loss"]], ".-", label=model)
        if model == "probe":
            rates = own[["expected", "actual"]].div(own["exposure"], axis=0)
            fit.scatter(rates["expected"], rates["actual"], color=BLUE)
    for axes in (gains, fit):
        canvas.diagonal(axes)
    canvas.shares(gains.xaxis, gains.yaxis)
    canvas.amounts(fit.xaxis, fit.yaxis)
    canvas.legend(gains, loc="lower right")
    name_axes(gains, "Records, riskiest first", "Losses", "Lift")
    name_axes(fit, "Expected pure premium", "Actual pure premium", "Each group")
    caption = (
        "The further the curve rises above the diagonal, the better the groups sort the risks. "
        "On the right, groups on the diagonal cost what was expected."
    )
    return Chart(f"Lift on the {split} data", caption, figure)


def qq(results: Results) -> Chart | None:
    quantiles = results.table("qq")
    if quantiles.empty:
        return None
    groups = results.table("groups").nlargest(_MOST_PANELS, "claims")["group_id"]
    shown = list(quantiles[quantiles["group_id"].isin(groups)].groupby("group_id"))
    figure, grid = panels(len(shown), 3 if len(shown) in (5, 6, 9) else 4, 2.4)
    for axes, (group, own) in zip(grid, shown, strict=True):
        axes.plot(own["fitted"], own["observed"], ".", markersize=4)
        canvas.diagonal(axes, own["observed"].median())
        name_axes(axes, "Fitted", "Observed", f"Group {group}")
    caption = (
        "Percentiles of log severity, for the groups with most claims. Points on the line follow "
        "the fitted curve; a flat stretch is a standard settlement, or the cap."
    )
    return Chart("Q-Q plots of severity", caption, figure)


def _figures(results: Results) -> dict[str, float]:
    """By rule, since a group's number means nothing in another run."""
    groups = results.table("groups")
    figures = {f"pure premium: {group.rule}": group.pure_premium for group in groups.itertuples()}
    book = groups["aggregate_mean"].sum() / groups["exposure"].sum()
    return figures | {"pure premium: the book": book}


SECTION = Section("Risk groups", 30, [tree, lift, qq], _figures, {"groups": "risk_groups"})
