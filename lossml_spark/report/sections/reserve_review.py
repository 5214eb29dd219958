"""The exhibits of a reserve review, for its largest triangles."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, GREY, INK, ORANGE, Chart, label, name_axes, panels
from lossml_spark.report.exhibits import (
    FACTOR_ROWS,
    HEAT,
    HEAT_EDGES,
    across,
    keys_of,
    method_names,
    rows_of,
    totals_by_size,
)
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section
from lossml_udfs.review.stack import PAID, REPORTED

_MOST_TRIANGLES = 3
_MOST_WRITTEN = 16  # columns, or twice as many rows, that can still be read
_ROW_INCHES = 0.21
_HEAT: dict[str, Any] = {
    "cmap": ListedColormap([f"#{colour}" for colour in HEAT]),
    "norm": BoundaryNorm([-1e9, *HEAT_EDGES, 1e9], len(HEAT)),
}


def _largest(results: Results, table: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """The name of each of the largest triangles, and its rows."""
    keys = keys_of(results)
    totals = totals_by_size(results)
    for place in range(min(len(totals), _MOST_TRIANGLES)):
        own = totals.iloc[[place]]
        rows = rows_of(results, table, own)
        if not rows.empty:
            yield label(", ".join(own[keys].iloc[0]), 40) + ": " * bool(keys), rows


def _by_basis(results: Results, table: str) -> list[tuple[str, pd.DataFrame]]:
    return [
        (f"{name}{basis}", rows[rows["basis"] == basis])
        for name, rows in _largest(results, table)
        for basis in (PAID, REPORTED)
        if (rows["basis"] == basis).any()
    ]


def _which(results: Results) -> str:
    count = len(totals_by_size(results))
    return f" These are the {_MOST_TRIANGLES} largest of {count:,}." * (count > _MOST_TRIANGLES)


def _grids(tables: list[pd.DataFrame]) -> tuple[Figure, list[Axes]]:
    rows = min(max(map(len, tables)), 2 * _MOST_WRITTEN)
    return panels(len(tables), 1, 0.75 + _ROW_INCHES * rows)


def _grid(
    axes: Axes, title: str, table: pd.DataFrame, text: Callable[[float], str], heat: Any = None
) -> None:
    """A table of numbers. One too large to read keeps its colours, or else some of its cells."""
    is_written = table.shape[1] <= _MOST_WRITTEN and len(table) <= 2 * _MOST_WRITTEN
    if heat is None and not is_written:
        every = -(-table.shape[1] // _MOST_WRITTEN)
        table = table.iloc[-2 * _MOST_WRITTEN :, ::every]
        title += " (in part)"
    colours = np.zeros(table.shape) if heat is None else np.nan_to_num(heat)
    axes.imshow(colours, aspect="auto", interpolation="nearest", **_HEAT)
    if is_written or heat is None:
        size = 8 if table.shape[1] <= 12 else 6.5
        for (row, column), value in np.ndenumerate(table.to_numpy(float)):
            if not np.isnan(value):
                words = text(value)
                axes.text(column + 0.42, row, words, ha="right", va="center", size=size, color=INK)
    columns = np.arange(table.shape[1])[:: 1 + (table.shape[1] - 1) // _MOST_WRITTEN]
    rows = np.arange(len(table))[:: 1 + (len(table) - 1) // (2 * _MOST_WRITTEN)]
    axes.set_xticks(columns + 0.42, map(str, table.columns[columns]), ha="right")
    axes.set_yticks(rows, map(str, table.index[rows]))
    axes.xaxis.tick_top()
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines[["left", "bottom"]].set_visible(False)
    name_axes(axes, title=title, title_pad=20)  # above the columns' names


def _amounts(table: pd.DataFrame) -> tuple[Callable[[float], str], str]:
    """How to write a table's amounts in at most seven digits, and the unit in words."""
    largest = table.abs().max(axis=None)
    if largest < 1e7:
        return ("{:,.0f}" if largest >= 1000 else "{:,.2f}").format, ""
    unit, words = (1e6, ", in millions") if largest >= 1e10 else (1e3, ", in thousands")
    return lambda amount: f"{amount / unit:,.0f}", words


def triangle(results: Results) -> Chart:
    tables = {
        f"{name}{basis}": across(rows, ["origin"], "age", basis)
        for name, rows in _largest(results, "triangles")
        for basis in (PAID, REPORTED)
        if basis in rows
    }
    figure, grid = _grids(list(tables.values()))
    for axes, (title, table) in zip(grid, tables.items(), strict=True):
        text, unit = _amounts(table)
        _grid(axes, title + unit, table, text)
    return Chart("The triangle", "Totals to date, by age in months." + _which(results), figure)


def link_ratios(results: Results) -> Chart | None:
    if not (found := _by_basis(results, "links")):
        return None
    tables = [across(rows, ["origin"], "age", "ratio") for _, rows in found]
    figure, grid = _grids(tables)
    for axes, table, (title, rows) in zip(grid, tables, found, strict=True):
        _grid(axes, title, table, "{:.3f}".format, across(rows, ["origin"], "age", "residual"))
        row, column = np.nonzero(across(rows, ["origin"], "age", "used").eq(False).to_numpy())
        axes.hlines(row, column - 0.3, column + 0.45, color=INK, linewidth=0.6)
    caption = (
        "From each age to the next. Orange is above the step's average and blue below, the deeper "
        "the more unusual. A ratio that is struck out is not used."
    )
    return Chart("Link ratios", caption + _which(results), figure)


def factors(results: Results) -> Chart:
    found = _by_basis(results, "factors")
    tables = [rows.set_index("age")[FACTOR_ROWS].T for _, rows in found]
    figure, grid = _grids(tables)
    for axes, table, (title, _) in zip(grid, tables, found, strict=True):
        _grid(axes, title, table.rename(index=lambda name: name.replace("_", " ")), "{:.3f}".format)
        place = FACTOR_ROWS.index("selected")
        axes.axhspan(place - 0.5, place + 0.5, color=BLUE, alpha=0.12, linewidth=0)
    caption = "Factors from each age. The one selected at the last age is the tail."
    return Chart("Averages and selections", caption + _which(results), figure)


def ultimates(results: Results) -> Chart:
    found = list(_largest(results, "ultimates"))
    tables = []
    for _, rows in found:
        rows = rows.assign(method=method_names(rows))
        tables.append(across(rows, ["method"], "origin", "ultimate")[rows["origin"].unique()])
    figure, grid = _grids(tables)
    for axes, table, (name, _) in zip(grid, tables, found, strict=True):
        title = f"{name}ultimates"
        if table.shape[1] > 11:
            table = table.iloc[:, -11:]
            title += " of the last ten origins and of all"
        text, unit = _amounts(table)
        _grid(axes, title + unit, table, text)
        axes.axhspan(len(table) - 1.5, len(table) - 0.5, color=BLUE, alpha=0.12, linewidth=0)
    return Chart("Ultimates by method", "By origin." + _which(results), figure)


def reserves(results: Results) -> Chart:
    found = list(_largest(results, "selected"))
    figure, grid = panels(len(found), 1, 2.8)
    for axes, (name, rows) in zip(grid, found, strict=True):
        rows = rows[rows["origin"] != "total"]
        place = np.arange(len(rows))
        parts = rows[["paid", "case_reserve", "ibnr"]]
        if rows["case_reserve"].isna().all():
            parts = rows[
                ["paid", "reserve"] if rows["paid"].notna().any() else ["reported", "ibnr"]
            ]
        below = np.zeros(len(rows))
        for (part, amounts), colour in zip(parts.items(), (GREY, BLUE, ORANGE), strict=False):
            words = "IBNR" if part == "ibnr" else part.replace("_", " ")
            axes.bar(place, amounts, bottom=below, color=colour, label=words)
            below = below + amounts.to_numpy()
        axes.errorbar(place, rows["ultimate"], rows["standard_error"], fmt="_", color=INK)
        every = 1 + len(rows) // 13
        axes.set_xticks(place[::every], rows["origin"][::every])
        canvas.amounts(axes.yaxis)
        canvas.legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
        name_axes(axes, title=f"{name}by origin")
    caption = "What each selected ultimate is made of, with one standard error either side."
    return Chart("The selected ultimates", caption + _which(results), figure)


def residuals(results: Results) -> Chart | None:
    found = [own for own in _by_basis(results, "links") if own[1]["residual"].notna().any()]
    if not found:
        return None
    figure, grid = panels(3 * len(found), height=2.3, sharey="row")
    for row, (title, rows) in enumerate(found):
        origin = pd.Series(pd.factorize(rows["origin"])[0], rows.index)
        views = {
            "Age in months": rows["age"],
            "Origin, from 0": origin,
            "Diagonal, from the last": rows["diagonal"],
        }
        for axes, (name, place) in zip(grid[3 * row :], views.items(), strict=False):
            means = rows["residual"].groupby(place).mean()
            axes.axhline(0, color=GREY, linewidth=1)
            axes.plot(place, rows["residual"], ".", color=BLUE, alpha=0.6)
            axes.plot(means.index, means, color=ORANGE)
            canvas.whole_numbers(axes.xaxis, 6)
            name_axes(axes, name, title=title if axes is grid[3 * row] else "")
    caption = (
        "Link ratios, in standard deviations from their step's average. A drift in the line of "
        "their means says that the pattern is changing."
    )
    return Chart("Residuals", caption + _which(results), figure)


def _figures(results: Results) -> dict[str, float]:
    keys = keys_of(results)
    totals = totals_by_size(results)
    amount = "reserve" if totals["reserve"].notna().any() else "ibnr"
    figures = {", ".join([amount, *row[keys]]): row[amount] for _, row in totals.iterrows()}
    return figures | {amount: totals[amount].sum(), "ultimate": totals["ultimate"].sum()}


SECTION = Section(
    "Reserve review", 65, [reserves, triangle, link_ratios, factors, ultimates, residuals], _figures
)
