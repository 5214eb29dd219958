"""The look that the charts share. No global setting of matplotlib is touched."""

import io
import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
COLOURS = [BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", "#000000", "#8c6d31"]
GREY, INK = "#8a9199", "#23303b"
WIDTH = 9.0


class Chart(NamedTuple):
    title: str
    caption: str
    figure: Figure


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, with or without pyplot."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def panels(
    count: int = 1, across: int = 3, height: float = 3.6, **options: Any
) -> tuple[Figure, list[Axes]]:
    """`height` is that of a row of panels, in inches."""
    across = min(count, across)
    down = math.ceil(count / across)
    figure = _Shown((WIDTH, height * down), layout="constrained")
    grid = list(figure.subplots(down, across, squeeze=False, **options).flat)
    for axes in grid[count:]:
        axes.remove()
    for axes in grid[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(colors=INK, labelsize=8.5, length=0)
        axes.grid(color="#e8ebee")
        axes.set_axisbelow(True)
        axes.set_prop_cycle(color=COLOURS)
    return figure, grid[:count]


def label(text: object, most: int = 40) -> str:
    r"""Users' text, which matplotlib must not read as mathematics or as a hidden legend entry.

    >>> print(label("$5 to $10"), label("abcdefgh", 5))
    \$5 to \$10 abcd…
    """
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    shown = shown if len(shown) <= most else shown[: most - 1] + "…"
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def name_axes(axes: Axes, x: str = "", y: str = "", title: str = "", *, title_pad: int = 6) -> None:
    axes.set_xlabel(x, fontsize=9, color=INK)
    axes.set_ylabel(y, fontsize=9, color=INK)
    # Without a y, the title is placed again at each draw.
    axes.set_title(title, fontsize=10, color=INK, loc="left", y=1, pad=title_pad)


def legend(axes: Axes, **options: Any) -> None:
    axes.legend(frameon=False, fontsize=8.5, **options)


def short(amount: float, _position: object = None) -> str:
    """
    >>> short(1_250_000), short(-40_000), short(2500), short(0.125)
    ('1.25m', '-40k', '2,500', '0.125')
    """
    for size, suffix, least in ((1e9, "bn", 1e9), (1e6, "m", 1e6), (1e3, "k", 1e4)):
        if abs(amount) >= least:
            return f"{amount / size:,.4g}{suffix}"
    return f"{amount:,.4g}"


def amounts(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_formatter(FuncFormatter(short))


def shares(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_formatter(PercentFormatter(1))


def whole_numbers(axis: Axis, most: int = 12) -> None:
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))


def diagonal(axes: Axes, at: float = 0.0) -> None:
    axes.axline((at, at), slope=1, color=GREY, linewidth=1, linestyle="--")


def in_order(count: int) -> Any:
    """Colours for things that have an order, such as clusters from cheap to dear."""
    return colormaps["viridis"](np.linspace(0, 0.9, count))
