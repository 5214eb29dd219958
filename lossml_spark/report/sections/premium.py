"""The pictures of Zhou: the Tweedie profile, ordered Lorenz curves and SHAP values."""

import numpy as np
import pandas as pd

from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, COLOURS, GREY, RED, Chart, label, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section
from lossml_udfs.premium.assessment import CONSTANT

_MOST_FEATURES, _MOST_PANELS, _MOST_LEVELS = 15, 6, 8


def profile(results: Results) -> Chart | None:
    tried = results.table("profile")
    if tried.empty or tried["power"].nunique() < 2:
        return None
    figure, (axes,) = panels(height=3.2)
    for _, own in tried.groupby("repeat"):
        axes.plot(own["power"], own["log_likelihood"] - own["log_likelihood"].max(), color=BLUE)
    peak = tried[tried["chosen"]][["power", "dispersion"]].mean()
    words = f"power {peak['power']:.3f}, dispersion {peak['dispersion']:,.4g}"
    axes.axvline(peak["power"], color=RED, linestyle="--", linewidth=1, label=words)
    canvas.amounts(axes.yaxis)
    canvas.legend(axes, loc="lower right", bbox_to_anchor=(1, 1))
    name_axes(axes, "Power", "Log-likelihood, less the greatest")
    caption = "The likelihood of each power, at its best dispersion. The peak is the one used."
    return Chart("The Tweedie profile", caption, figure)


def lorenz(results: Results) -> Chart | None:
    curves = results.table("lorenz")
    if curves.empty:
        return None
    bases, names = list(curves.groupby("base", sort=False)), sorted(set(curves["competing"]))
    figure, grid = panels(len(bases), 4 if len(bases) in (4, 7, 8) else 3, 2.9)
    for axes, (base, own) in zip(grid, bases, strict=True):
        for name, curve in own.groupby("competing"):
            colour = COLOURS[names.index(name) % len(COLOURS)]
            axes.plot(
                curve["premium_share"], curve["loss_share"], color=colour, label=name, linewidth=1.3
            )
        canvas.diagonal(axes)
        canvas.shares(axes.xaxis, axes.yaxis)
        axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        name_axes(
            axes,
            "Base premium",
            "Losses",
            "Against a flat rate" if base == CONSTANT else f"Against {base}",
        )
    lines = {line.get_label(): line for axes in grid for line in axes.lines}
    figure.legend(
        [lines[n] for n in names], names, loc="outside lower center", ncols=8, frameon=False
    )
    caption = (
        "In each panel one premium is the base. A curve that sags below the diagonal is a rival "
        "that finds risks the base has mispriced. The chosen model's panel sags least."
    )
    return Chart("Ordered Lorenz curves", caption, figure)


def shap(results: Results) -> Chart | None:
    if (found := _explained(results)) is None:
        return None
    model, features = found[0], found[1][:_MOST_FEATURES]
    figure, (axes,) = panels(height=1.2 + 0.42 * len(features))
    jitter = np.random.default_rng(0)
    for row, (_, own) in enumerate(features):
        height = row + jitter.uniform(-0.3, 0.3, len(own))
        colours = canvas.in_order(101)[(100 * own["value"].rank(pct=True).fillna(0)).astype(int)]
        colours[own["value"].isna()] = (0.6, 0.6, 0.6, 1)
        axes.scatter(own["shap"], height, 8, colours, alpha=0.6, linewidths=0, rasterized=True)
    axes.set_yticks(range(len(features)), [label(name, 28) for name, _ in features])
    axes.invert_yaxis()
    axes.axvline(0, color=GREY, linewidth=1)
    name_axes(axes, "Effect on the log of the premium")
    caption = (
        "Each dot is a test policy, and the most important feature is first. Dark dots have low "
        "values and light ones high; grey ones are levels, or missing."
    )
    return Chart(f"SHAP values of {model}", caption, figure)


def dependence(results: Results) -> Chart | None:
    if (found := _explained(results)) is None:
        return None
    model, features = found[0], found[1][:_MOST_PANELS]
    figure, grid = panels(len(features), height=2.7)
    for axes, (name, own) in zip(grid, features, strict=True):
        if own["level"].isna().all():
            axes.scatter(
                own["value"], own["shap"], 7, BLUE, alpha=0.4, linewidths=0, rasterized=True
            )
            canvas.amounts(axes.xaxis)
            name_axes(axes, y="SHAP value", title=label(name, 28))
        else:
            levels = own.groupby(own["level"].fillna("(missing)"))["shap"].agg(["mean", "size"])
            means = levels.nlargest(_MOST_LEVELS, "size")["mean"].sort_values()
            axes.barh(range(len(means)), means, 0.6, color=BLUE)
            axes.set_yticks(range(len(means)), [label(level, 14) for level in means.index])
            name_axes(axes, "Mean SHAP value", title=label(name, 28))
    caption = "A SHAP value of 0.1 raises the premium by about 10%. Only the commonest levels show."
    return Chart(f"How each feature moves {model}'s premium", caption, figure)


def _explained(results: Results) -> tuple[str, list[tuple[str, pd.DataFrame]]] | None:
    """The chosen model, or else the first booster; and its SHAP values, by falling importance."""
    values = results.table("shap")
    if values.empty:
        return None
    chosen = results.table("metrics").query("metric == 'chosen' and value == 1")["model"]
    model = next(
        name for name in [*chosen, values["model"].iloc[0]] if name in set(values["model"])
    )
    features = list(values[values["model"] == model].groupby("feature"))
    return model, sorted(features, key=lambda pair: -pair[1]["shap"].abs().mean())


SECTION = Section("Premium models", 50, [profile, lorenz, shap, dependence])
