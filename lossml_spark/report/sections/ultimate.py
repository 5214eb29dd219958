"""Each year's losses from paid to trended ultimate, and the trends."""

import numpy as np

from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, COLOURS, GREY, INK, ORANGE, Chart, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section

_PARTS = ("paid", "case", "development", "unreported", "trend")
_MOST_TICKS = 12


def years(results: Results) -> Chart:
    table = results.table("years").query("exposure > 0")
    figure, (axes,) = panels()
    place, above, below = np.arange(len(table)), np.zeros(len(table)), np.zeros(len(table))
    for part, colour in zip(_PARTS, [*COLOURS[:4], GREY], strict=True):
        own = (table[part] / table["exposure"]).to_numpy()
        axes.bar(place, own, bottom=np.where(own >= 0, above, below), color=colour, label=part)
        above, below = above + np.maximum(own, 0), below + np.minimum(own, 0)
    priced = table["priced_exposure"].to_numpy() > 0
    level = table["priced_losses"].sum() / table["priced_exposure"].sum()
    axes.hlines(level, place[priced][0] - 0.5, place[-1] + 0.5, INK, label="the price")
    every = 1 + len(table) // (_MOST_TICKS + 1)
    axes.set_xticks(place[::every], table["year"][::every])
    canvas.amounts(axes.yaxis)
    canvas.legend(axes, loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    name_axes(axes, "Accident year", "Pure premium")
    caption = (
        "Losses for a year of exposure. The line spans the years that are priced on. Once trended, "
        "the years should differ only by chance and by their mix."
    )
    return Chart("From paid to trended ultimate", caption, figure)


def trends(results: Results) -> Chart | None:
    table, fits = results.table("years").query("exposure > 0"), results.table("trends").dropna()
    if fits.empty:
        return None
    figure, grid = panels(len(fits), height=3.2)
    place, every = np.arange(len(table)), 1 + len(table) // 6
    for axes, fit in zip(grid, fits.itertuples(), strict=True):
        axes.plot(place, table[fit.measure], "o", color=BLUE)
        axes.plot(place, table[f"fitted_{fit.measure}"], color=ORANGE)
        axes.set_xticks(place[::every], table["year"][::every])
        canvas.amounts(axes.yaxis)
        title = (
            f"{fit.fitted:+.1%} a year ({fit.low:+.1%} to {fit.high:+.1%}); {fit.used:+.1%} used"
        )
        name_axes(axes, "Accident year", fit.measure.capitalize(), title)
    caption = "Ultimate frequency and severity at one mix of business, with 95% intervals."
    return Chart("Trends", caption, figure)


def _figures(results: Results) -> dict[str, float]:
    table, metrics = results.table("years"), results.table("metrics")
    figures = {f"ultimate, {row.year}": row.ultimate for row in table.itertuples()}
    return figures | {row.metric.replace("_", " "): row.value for row in metrics.itertuples()}


SECTION = Section("Ultimate losses", 20, [years, trends], _figures)
