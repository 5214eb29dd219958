"""Development factors, and the distribution of the reserve."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, INK, ORANGE, Chart, label, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section
from lossml_udfs.triangles.quantiles import QUANTILES

_MOST_TRIANGLES, _FEWEST_SCORED = 6, 10


def _totals(results: Results) -> tuple[list[str], pd.DataFrame]:
    """The keys, and each triangle's selected total."""
    reserves = results.table("reserves")
    keys = list(reserves.columns[: reserves.columns.get_loc("distribution")])
    return keys, reserves[reserves["selected"] & reserves["origin"].isna()]


def _largest(results: Results, *tables: str) -> Iterator[tuple[str, list[pd.DataFrame]]]:
    """The name of each of the largest triangles, and its rows of these tables."""
    keys, totals = _totals(results)
    totals = totals.dropna(subset="mean").sort_values("mean", ascending=False)
    for _, total in totals.head(_MOST_TRIANGLES).iterrows():
        own = [rows[(rows[keys] == total[keys]).all(axis=1)] for rows in map(results.table, tables)]
        yield label(", ".join(total[keys]), 24) + ": " * bool(keys), own


def _which(results: Results) -> str:
    count = len(_totals(results)[1])
    return f" These are the {_MOST_TRIANGLES} largest of {count:,}." * (count > _MOST_TRIANGLES)


def factors(results: Results) -> Chart | None:
    if not (triangles := list(_largest(results, "factors"))):
        return None
    if "lag" in set(results.table("factors")["kind"]):
        return _venter_factors(triangles, _which(results))
    figure, grid = panels(len(triangles), min(len(triangles), 3), 2.8)
    for axes, (name, (own,)) in zip(grid, triangles, strict=False):
        model, ladder = own[own["selected"]], own[~own["selected"]]
        # The first factors dwarf the later ones, on which as much may turn.
        axes.set_yscale("symlog", linthresh=0.01)
        axes.yaxis.set_major_formatter(lambda growth, _: f"{1 + growth:g}")
        axes.plot(model["step"], model["factor"] - 1, ".-", color=BLUE, label="model")
        ends = model["low"] - 1, model["high"] - 1
        axes.fill_between(model["step"], *ends, color=BLUE, alpha=0.2, linewidth=0)
        growth = ladder["factor"] - 1
        axes.plot(ladder["step"], growth, "D", markersize=4, color=ORANGE, label="chain ladder")
        name_axes(axes, "From lag", title=f"{name}age to age")
        canvas.whole_numbers(axes.xaxis, 8)
    canvas.legend(grid[0], loc="upper right")
    caption = "With 90% intervals, before each origin's and calendar period's own effect."
    return Chart("Development factors", caption + _which(results), figure)


def _venter_factors(triangles: list[tuple[str, list[pd.DataFrame]]], which: str) -> Chart:
    figure, grid = panels(3 * len(triangles), height=2.6)
    for row, (name, (own,)) in enumerate(triangles):
        for axes, kind in zip(grid[3 * row :], ("lag", "origin"), strict=False):
            curve = own[own["selected"] & (own["kind"] == kind)]
            axes.plot(curve["step"], curve["factor"], ".-", color=BLUE)
            axes.fill_between(
                curve["step"], curve["low"], curve["high"], color=BLUE, alpha=0.2, linewidth=0
            )
            name_axes(axes, f"{kind.capitalize()}, from 0", title=f"{name}{kind} factors")
        links = own[own["kind"] == "age_to_age"]
        grid[3 * row + 2].plot(links["step"], links["factor"], ".-", color=ORANGE)
        name_axes(grid[3 * row + 2], "From lag", title="chain ladder, age to age")
    for axes in grid:
        canvas.whole_numbers(axes.xaxis, 8)
    caption = "Payments by lag and by origin, relative to the first, with 90% intervals."
    return Chart("Development factors", caption + which, figure)


def reserves(results: Results) -> Chart | None:
    if not (triangles := list(_largest(results, "reserves", "chain_ladder"))):
        return None
    figure, grid = panels(2 * len(triangles), 2, 3)
    for row, (name, (own, ladder)) in enumerate(triangles):
        total, by_origin = grid[2 * row : 2 * row + 2]
        for _, fit in own[own["origin"].isna()].sort_values("selected", ascending=False).iterrows():
            width = 2.2 if fit["selected"] else 0.9
            (line,) = total.plot(
                fit[list(QUANTILES)].astype(float),
                list(QUANTILES.values()),
                ".-",
                linewidth=width,
                label=fit["distribution"],
            )
            if pd.isna(fit["p50"]):  # the penalised mode gives a mean alone
                total.axvline(fit["mean"], color=line.get_color(), linewidth=width)
        total.axvline(
            ladder["reserve"].iloc[-1], color=INK, linestyle="--", linewidth=1, label="chain ladder"
        )
        canvas.shares(total.yaxis)
        canvas.legend(total, loc="lower right")
        name_axes(total, "Reserve", "Chance that it is enough", f"{name}in total")

        origins = own[own["selected"]].dropna(subset="origin").merge(ladder, "left", "origin")
        place = np.arange(len(origins))
        by_origin.bar(place, origins["mean"], color=BLUE, label="mean")
        by_origin.vlines(
            place,
            origins["p05"].astype(float),
            origins["p95"].astype(float),
            color=INK,
            label="5% to 95%",
        )
        by_origin.plot(
            place + 0.22, origins["reserve"], "D", markersize=4, color=ORANGE, label="chain ladder"
        )
        every = 1 + len(origins) // 9
        by_origin.set_xticks(
            place[::every], [str(o).removesuffix(".0") for o in origins["origin"][::every]]
        )
        canvas.amounts(total.xaxis, by_origin.yaxis)
        canvas.legend(by_origin, loc="upper left")
        name_axes(by_origin, "Origin", title=f"{name}by origin")
    caption = "From the 5% point to the 99.5%, with process variance. The heavy line is selected."
    return Chart("The distribution of the reserve", caption + _which(results), figure)


def backtest(results: Results) -> Chart | None:
    scores = results.table("backtest")
    if scores.empty or scores.loc[scores["selected"], "percentile"].count() < _FEWEST_SCORED:
        return None
    figure, (axes,) = panels(height=4)
    for name, rows in (
        ("selected", scores["selected"]),
        ("Mack", scores["distribution"] == "mack"),
    ):
        found = np.sort(scores.loc[rows, "percentile"].dropna())
        axes.plot((np.arange(len(found)) + 0.5) / len(found), found, ".", label=name)
    canvas.diagonal(axes)
    canvas.shares(axes.xaxis, axes.yaxis)
    canvas.legend(axes, loc="upper left")
    name_axes(axes, "Triangles, in order", "The outcome's percentile in the forecast")
    caption = (
        "Honest forecasts lie on the diagonal. An S shape means intervals that are too narrow."
    )
    return Chart("The backtest", caption, figure)


def _figures(results: Results) -> dict[str, float]:
    keys, totals = _totals(results)
    figures = {", ".join(["reserve", *row[keys]]): row["mean"] for _, row in totals.iterrows()}
    return figures | {"reserve": totals["mean"].sum()}


SECTION = Section(
    "Triangle reserves",
    70,
    [factors, reserves, backtest],
    _figures,
    {"reserves": "triangle_reserves"},
)
