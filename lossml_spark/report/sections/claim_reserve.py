"""The pictures of Zhu: coefficients that vary with the modifiers, and the reserves they give."""

import json

import numpy as np
import pandas as pd

from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, GREEN, INK, ORANGE, Chart, label, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section

_AGES, _MOST_MODIFIERS, _MOST_TICKS = 3, 3, 8
_LINES = {
    "reserve": ("reported claims", BLUE),
    "reopened": ("closed claims", canvas.GREY),
    "unreported": ("unreported claims", canvas.COLOURS[5]),
}


def reserves(results: Results) -> Chart | None:
    totals = results.table("totals")
    if totals.empty:
        return None
    totals = totals.dropna(subset="origin")
    origin = totals["origin"].astype(int)
    figure, (axes,) = panels()
    top = 0.0
    for column, (words, colour) in _LINES.items():
        if column in totals and totals[column].any():
            amount = totals[column].fillna(0)
            axes.bar(origin, amount, bottom=top, color=colour, label=words)
            top += amount
    whole = "total" if "total" in totals else "reserve"  # earlier runs have only the reserve
    axes.vlines(
        origin, totals[f"{whole}_p05"], totals[f"{whole}_p95"], color=INK, label="5% to 95%"
    )
    axes.plot(origin + 0.2, totals["chain_ladder"], "D", color=ORANGE, label="chain ladder")
    if totals["later_paid"].sum() > 0:
        later = totals.filter(like="later_paid").sum(axis=1).where(totals["later_paid"].notna())
        axes.plot(origin - 0.2, later, "o", color=GREEN, label="later paid")
    canvas.whole_numbers(axes.xaxis)
    canvas.amounts(axes.yaxis)
    canvas.legend(axes, loc="upper left")
    name_axes(axes, "Origin", "Reserve")
    caption = (
        "The range is of what will be paid, if the future is like the past."
        if whole == "total"
        else "The range is the error in the expected reserve, which is for reported claims alone."
    )
    return Chart("Reserves by origin", caption, figure)


def coefficients(results: Results) -> Chart | None:
    table = results.table("coefficients")
    if table.empty:
        return None
    cells = pd.DataFrame(map(json.loads, table["modifiers"]), table.index)
    modifiers, ages = list(cells)[:_MOST_MODIFIERS], sorted(set(table["age"]))[:_AGES]
    figure, grid = panels(2 * len(modifiers), 2, 3)
    for row, modifier in enumerate(modifiers):
        values = sorted(set(cells[modifier]), key=_position)
        for axes, is_constant in zip(grid[2 * row :], (False, True), strict=False):
            for age, colour in zip(ages, canvas.COLOURS, strict=False):
                term = "constant" if is_constant else f"payment at age {age - 1}"
                own = table[(table["age"] == age) & (table["term"] == term)]
                curve = own["coefficient"].groupby(cells[modifier]).mean().reindex(values)
                axes.plot(range(len(values)), curve, ".-", color=colour, label=f"age {age}")
            every = 1 + len(values) // (_MOST_TICKS + 1)
            ticks = [label(value.rpartition(" and ")[2], 12) for value in values[::every]]
            axes.set_xticks(range(0, len(values), every), ticks)
            canvas.amounts(axes.yaxis)
            name_axes(
                axes,
                label(modifier),
                title="The constant" if is_constant else "On the year before's payment",
            )
    canvas.legend(grid[1], loc="upper left", bbox_to_anchor=(1, 1))
    caption = (
        "The coefficients for the payment at each early age, as plain averages over the other "
        "modifiers. A flat line is the linear model."
    )
    return Chart("Coefficient curves", caption, figure)


def _position(value: str) -> tuple[float, str]:
    """Bands of a number are in order of their lower ends, and levels by name."""
    try:
        return float(value.split()[1]) if value.startswith("> ") else -np.inf, value
    except (ValueError, IndexError):
        return -np.inf, value


def _figures(results: Results) -> dict[str, float]:
    return {
        "reserve" if pd.isna(total.origin) else f"reserve, {total.origin:.0f}": total.reserve
        for total in results.table("totals").itertuples()
    }


SECTION = Section("Claim reserves", 80, [reserves, coefficients], _figures)
