"""Relativities, and Zhou's pictures: the Tweedie profile, Lorenz curves and SHAP values."""

from typing import Any

import numpy as np
import pandas as pd

from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, COLOURS, GREY, RED, Chart, label, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section
from lossml_udfs.premium.assessment import CONSTANT
from lossml_udfs.premium.relativities import BASE_RATE, MISSING

_MOST_FEATURES, _MOST_PANELS, _MOST_LEVELS = 15, 6, 8
_MOST_COLOURS = 4
_DOTS: dict[str, Any] = {"linewidths": 0, "rasterized": True}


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
        axes.scatter(own["shap"], height, 8, colours, alpha=0.6, **_DOTS)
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
    model, features = found[0], dict(found[1])
    importance = results.table("importance").query("model == @model").set_index("feature")
    partners = importance.get("interacts_with", {})  # an older run has none
    shown = list(features)[:_MOST_PANELS]
    figure, grid = panels(len(shown), height=3.3)
    jitter = np.random.default_rng(0)
    for axes, name in zip(grid, shown, strict=True):
        own = features[name].set_index("row")
        if own["level"].isna().all():
            x, y = own["value"], own["shap"]
            canvas.amounts(axes.xaxis)
            name_axes(axes, y="SHAP value", title=label(name, 28))
        else:
            levels = own.groupby(_levels(own))["shap"].agg(["mean", "size"])
            order = levels.nlargest(_MOST_LEVELS, "size").sort_values("mean").index
            place = _levels(own).map({level: row for row, level in enumerate(order)})
            x, y = own["shap"], place + jitter.uniform(-0.3, 0.3, len(own))
            axes.set_yticks(range(len(order)), [label(level, 14) for level in order])
            name_axes(axes, "SHAP value", title=label(name, 28))
        if partner := partners.get(name):
            groups = _groups(features[partner].set_index("row").loc[own.index])
            colours = np.array(canvas.in_order(len(groups.cat.categories)))
            axes.scatter(x, y, 7, colours[groups.cat.codes], alpha=0.7, **_DOTS)
            for group, colour in zip(groups.cat.categories, colours, strict=True):
                axes.scatter([], [], 16, color=colour, label=label(group, 16))
            key = {"title": label(partner, 28), "title_fontsize": 8.5, "handletextpad": 0}
            canvas.legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=2, **key)
        else:
            axes.scatter(x, y, 7, BLUE, alpha=0.4, **_DOTS)
    caption = (
        "Each dot is a test policy, coloured by the feature that interacts most with the panel's. "
        "A SHAP value of 0.1 raises the premium by about 10%. Only the commonest levels show."
    )
    return Chart(f"How each feature moves {model}'s premium", caption, figure)


def relativities(results: Results) -> Chart | None:
    table = results.table("relativities")
    if table.empty:
        return None
    model = _chosen_or_first(results, table)
    table = table[table["model"] == model]
    table = table[(table["feature"] != BASE_RATE) & table["exposure"].notna()]
    features = sorted(table.groupby("feature"), key=lambda pair: -_spread(pair[1]))[:_MOST_PANELS]
    figure, grid = panels(len(features), height=2.7)
    for axes, (name, own) in zip(grid, features, strict=True):
        if own["value"].notna().any():
            axes.fill_between(own["value"], own["lower"], own["upper"], alpha=0.2, linewidth=0)
            axes.plot(own["value"], own["relativity"])
            axes.axhline(1, color=GREY, linewidth=1)
            canvas.amounts(axes.xaxis)
            name_axes(axes, y="Relativity", title=label(name, 28))
        else:
            levels = own.nlargest(_MOST_LEVELS, "exposure").sort_values("relativity")
            axes.hlines(range(len(levels)), levels["lower"], levels["upper"], alpha=0.5)
            axes.plot(levels["relativity"], range(len(levels)), "o", markersize=4)
            axes.axvline(1, color=GREY, linewidth=1)
            axes.set_ylim(-0.5, len(levels) - 0.5)
            axes.set_yticks(range(len(levels)), [label(level, 14) for level in levels["level"]])
            name_axes(axes, "Relativity", title=label(name, 28))
    caption = (
        "Each is against its feature's base level, with a 95% interval. Only the features that "
        "move the premium most, and their commonest levels, show."
    )
    if model != _chosen(results):
        caption += f" These are not charged: the saved model is {_chosen(results)}."
    return Chart(f"Relativities of {model}", caption, figure)


def _spread(levels: pd.DataFrame) -> float:
    effect, weight = np.log(levels["relativity"]), levels["exposure"]
    return np.average(abs(effect - np.average(effect, weights=weight)), weights=weight)


def _levels(own: pd.DataFrame) -> pd.Series:
    return own["level"].fillna("").replace("", MISSING)


def _groups(own: pd.DataFrame) -> pd.Series:
    """A feature's commonest levels, or bands of its values, in order."""
    if own["level"].notna().any():
        commonest = _levels(own).value_counts().index[: _MOST_COLOURS - 1]
        groups = _levels(own).where(_levels(own).isin(commonest), "(other)")
        return groups.astype(pd.CategoricalDtype(groups.value_counts().index))
    band = np.ceil(own["value"].rank(pct=True) * _MOST_COLOURS)
    ends = own["value"].groupby(band).agg(["min", "max"]).map(canvas.short)
    names = ends["min"].where(ends["min"] == ends["max"], ends["min"] + " to " + ends["max"])
    groups = band.map(names).fillna(MISSING)
    return groups.astype(pd.CategoricalDtype(dict.fromkeys([*names, *groups]).keys()))


def _chosen(results: Results) -> str:
    return results.table("metrics").query("metric == 'chosen' and value == 1")["model"].iloc[0]


def _chosen_or_first(results: Results, table: pd.DataFrame) -> str:
    chosen = _chosen(results)
    return chosen if chosen in set(table["model"]) else table["model"].iloc[0]


def _explained(results: Results) -> tuple[str, list[tuple[str, pd.DataFrame]]] | None:
    """The chosen model, or else the first booster; and its SHAP values, by falling importance."""
    values = results.table("shap")
    if values.empty:
        return None
    model = _chosen_or_first(results, values)
    features = list(values[values["model"] == model].groupby("feature"))
    return model, sorted(features, key=lambda pair: -pair[1]["shap"].abs().mean())


SECTION = Section("Premium models", 50, [profile, lorenz, relativities, shap, dependence])
