"""A filing's exhibits: each table beside its experience, the rivals, and who moves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lossml_spark.rating_plan.model import RatingPlanModel
from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, GREY, INK, ORANGE, Chart, label, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section

_MOST_LEVELS, _MOST_TICKS, _MOST_NUMBERED = 40, 12, 60


def _factors(results: Results) -> pd.DataFrame:
    model = results.model() if results.model else None
    return model.factors if isinstance(model, RatingPlanModel) else pd.DataFrame()


def one_way(results: Results) -> Chart | None:
    factors = _factors(results)
    if "exposure" not in factors or factors["second_feature"].notna().all():
        return None
    shown = factors[factors["second_feature"].isna() & (factors["exposure"] > 0)]
    tables = list(shown.groupby("table", sort=False))
    figure, grid = panels(2 * len(tables), 2, 2.6)
    for (name, rows), left, right in zip(tables, grid[::2], grid[1::2], strict=True):
        title = label(name)
        if len(rows) > _MOST_LEVELS and rows["up_to"].isna().all():
            rows = rows.nlargest(_MOST_LEVELS, "exposure").sort_values("relativity")
            title += f": the {_MOST_LEVELS} largest levels"
        _relativities(left, rows)
        _experience(right, rows)
        name_axes(left, y="Relativity", title=title)
        name_axes(right, y="Rate")
        for axes in (left, right):
            _ticks(axes, rows["level"], is_banded=rows["up_to"].notna().any())
    canvas.legend(grid[1])
    caption = (
        "On the left, each factor with its interval. On the right, what each row's risks cost and "
        "what the whole plan charges them, over grey bars of exposure."
    )
    return Chart("One-way tables", caption, figure)


def _relativities(axes: Axes, rows: pd.DataFrame) -> None:
    places = np.arange(len(rows))
    axes.axhline(1, color=GREY, linewidth=1)
    axes.vlines(places, rows["relativity_low"], rows["relativity_high"], color=BLUE, alpha=0.4)
    axes.plot(places, rows["relativity"], "o", color=BLUE, markersize=3.5, label="Plan")
    others = [name for name in ("current_relativity", "fitted_relativity") if name in rows]
    for name, colour in zip(others, (ORANGE, canvas.GREEN), strict=False):
        axes.plot(
            places,
            rows[name],
            "x",
            color=colour,
            markersize=4,
            label=name.partition("_")[0].title(),
        )
    if others:
        canvas.legend(axes)


def _experience(axes: Axes, rows: pd.DataFrame) -> None:
    places, behind = np.arange(len(rows)), axes.get_xaxis_transform()
    heights = 0.35 * rows["exposure"] / rows["exposure"].max()
    axes.bar(places, heights, color=GREY, alpha=0.3, transform=behind)
    axes.plot(places, rows["observed"], "o", color=ORANGE, markersize=3.5, label="Observed")
    axes.plot(places, rows["fitted"], "_", color=BLUE, markersize=8, mew=2, label="Fitted")
    axes.set_ylim(0, 1.1 * min(rows[["observed", "fitted"]].max().max(), 2 * rows["fitted"].max()))
    canvas.amounts(axes.yaxis)


def _ticks(axes: Axes, levels: pd.Series, is_banded: bool) -> None:
    every = -(-len(levels) // (_MOST_TICKS if is_banded else _MOST_LEVELS))
    names = [label(level, 20) for level in levels]
    slant: dict[str, Any] = (
        {
            "rotation": 45 if len(names[::every]) <= _MOST_TICKS else 90,
            "ha": "right",
            "rotation_mode": "anchor",
        }
        if len("".join(names)) > 40
        else {}
    )
    axes.set_xticks(range(0, len(names), every), names[::every], fontsize=7, **slant)


def two_way(results: Results) -> Chart | None:
    factors = _factors(results)
    if factors.empty or factors["second_feature"].isna().all():
        return None
    tables = list(factors.dropna(subset="second_feature").groupby("table", sort=False))
    figure, grid = panels(len(tables), 2, 3.4)
    for (_, rows), axes in zip(tables, grid, strict=True):
        for side in ("level", "second_level"):
            if "exposure" in rows:
                rows = rows[rows.groupby(side)["exposure"].transform("sum") > 0]
        cells = rows.pivot_table("relativity", "level", "second_level", sort=False)
        reach = np.abs(np.log(cells.to_numpy())).max() or 1
        axes.imshow(
            np.log(cells), cmap="RdBu_r", vmin=-2.4 * reach, vmax=2.4 * reach, aspect="auto"
        )
        for (down, across), value in np.ndenumerate(cells) if cells.size <= _MOST_NUMBERED else ():
            axes.text(across, down, f"{value:.2f}", ha="center", va="center", size=7, color=INK)
        axes.grid(False)
        axes.set_yticks(range(len(cells)), [label(level, 20) for level in cells.index], fontsize=7)
        _ticks(axes, cells.columns, is_banded=False)
        name_axes(axes, label(rows["second_feature"].iloc[0]), label(rows["feature"].iloc[0]))
    return Chart(
        "Two-way tables",
        "These multiply the one-way factors. Red is above 1, and blue below.",
        figure,
    )


def double_lift(results: Results) -> Chart | None:
    lifts = results.table("double_lift")
    if lifts.empty:
        return None
    rivals = list(lifts.groupby("model", sort=False))
    figure, grid = panels(len(rivals), 2 if len(rivals) == 4 else 3, 3.0)
    for (name, own), axes in zip(rivals, grid, strict=True):
        own = own.sort_values("tenth")
        axes.plot(own["tenth"], own["actual"], "o", color=INK, markersize=4, label="Actual")
        axes.plot(own["tenth"], own["plan"], color=BLUE, label="Plan")
        axes.plot(own["tenth"], own["rival"], color=ORANGE, label="Rival")
        canvas.amounts(axes.yaxis)
        canvas.whole_numbers(axes.xaxis)
        name_axes(axes, "Tenths, by plan over rival", "Rate", f"Against {name.replace('_', ' ')}")
    canvas.legend(grid[0])
    caption = (
        "The test data, from where the plan charges least against a rival to where it charges "
        "most. The better model's line is nearer the points. Losses are capped."
    )
    return Chart("Double lift", caption, figure)


def dislocation(results: Results) -> Chart | None:
    bands = results.table("dislocation")
    if bands.empty:
        return None
    bands = bands.sort_values("change")
    names = [
        f"up to {high:+.0%}"
        if np.isnan(low)
        else f"over {low:+.0%}" + f" to {high:+.0%}" * (not np.isnan(high))
        for low, high in zip(bands["above"], bands["up_to"], strict=True)
    ]
    figure, (axes,) = panels(height=3.2)
    colours = np.where(bands["change"] > 0, canvas.RED, BLUE)
    axes.bar(range(len(bands)), bands["exposure"] / bands["exposure"].sum(), color=colours)
    _ticks(axes, pd.Series(names), is_banded=False)
    canvas.shares(axes.yaxis)
    name_axes(axes, "Change from the current premium", "Exposure")
    return Chart("Dislocation", "Who goes up and who goes down, before any cap on changes.", figure)


def _figures(results: Results) -> dict[str, float]:
    metrics = results.table("metrics").query("split == 'train'")
    followed = metrics[metrics["metric"].isin(["base_rate", "mean_rate", "indicated_change"])]
    figures = {row.metric.replace("_", " "): row.value for row in followed.itertuples()}
    for row in results.table("factors").query("exposure > 0").itertuples():
        levels = ", ".join(level for level in (row.level, row.second_level) if pd.notna(level))
        figures[f"{row.table}: {levels}"] = row.relativity
    return figures


SECTION = Section("Rating plan", 45, [one_way, two_way, double_lift, dislocation], _figures)
