"""The factors and curves against the claims, and Kunce and Chatterjee's sweep and clusters."""

import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm

from lossml_spark.report import canvas
from lossml_spark.report.canvas import BLUE, GREY, INK, ORANGE, RED, Chart, label, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section
from lossml_spark.sources.table import plain_name
from lossml_udfs.severity.pricing.choice import ENOUGH_CLAIMS

_MOST_INTERVALS, _MOST_TERRITORIES = 150, 30
_COORDINATES = ({"longitude", "long", "lon", "lng"}, {"latitude", "lat"})


def sweep(results: Results) -> Chart | None:
    tried = results.table("sweep")
    if tried.empty:
        return None
    flat = tried.loc[tried["method"] == "one_curve", "validation_nll"].min()
    tried = tried.assign(change=tried["validation_nll"] - flat).dropna(subset="change")
    figure, (axes,) = panels()
    for method, own in tried[tried["method"] != "one_curve"].groupby("method"):
        axes.plot(
            own["scenario"],
            own["change"],
            ".",
            markersize=5,
            label=method,
            rasterized=len(tried) > 999,
        )
    axes.step(
        tried["scenario"],
        tried["change"].cummin(),
        where="post",
        color=INK,
        linewidth=1,
        label="best so far",
    )
    chosen = tried[tried["chosen"]]
    axes.plot(chosen["scenario"], chosen["change"], "*", color=RED, markersize=14, label="chosen")
    axes.axhline(0, color=GREY, linestyle="--", linewidth=1)
    gain, worst = -tried["change"].min(), tried["change"].max()
    caption = "Each point is a scenario. Below the dashed line it beats one curve for all segments."
    if worst > 3 * gain > 0:
        axes.set_ylim(-1.2 * gain, 3 * gain)
        caption += f" {(tried['change'] > 3 * gain).sum():,} are too poor to show."
    canvas.whole_numbers(axes.xaxis)
    canvas.legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
    name_axes(axes, "Scenario", "Validation NLL, less one curve's")
    return Chart("The sweep", caption, figure)


def clusters(results: Results) -> Chart:
    segments, centres = results.table("segments"), results.table("clusters")
    colours = canvas.in_order(len(centres))
    largest = segments.nlargest(_MOST_INTERVALS, "claims")
    names = ["mu", "sigma"] if "mu" in centres else ["frequency"]
    figure, grid = panels(2 * len(names) - 1, 1, 4.2 if names[1:] else 3.6)
    if names[1:]:
        figure.set_figheight(8.5)
        cloud = grid.pop(0)
        cloud.get_gridspec().set_height_ratios([2, 1, 1])  # type: ignore[union-attr]
        own = colours[segments["cluster"] - 1]
        cloud.scatter(
            segments["segment_mu"],
            segments["segment_sigma"],
            6,
            own,
            alpha=0.5,
            linewidths=0,
            rasterized=True,
        )
        cloud.scatter(
            centres["mu"], centres["sigma"], 170, "white", edgecolors=colours, linewidths=2
        )
        for centre in centres.itertuples():
            cloud.text(
                centre.mu, centre.sigma, str(centre.cluster), ha="center", va="center", size=7.5
            )
        name_axes(cloud, "mu", "sigma", "Every segment, and the clusters' centres")
    for axes, name in zip(grid, names, strict=True):
        rows = largest.sort_values(["cluster", f"segment_{name}"])
        place, own = np.arange(len(rows)), colours[rows["cluster"] - 1]
        axes.vlines(
            place, rows[f"segment_{name}_low"], rows[f"segment_{name}_high"], own, alpha=0.55
        )
        axes.scatter(place, rows[f"segment_{name}"], 7, own)
        axes.step(place, rows[name], where="mid", color=INK, linewidth=1)
        middles = pd.Series(place).groupby(rows["cluster"].to_numpy()).mean()
        axes.set_xticks(middles, list(map(str, middles.index)))
        name_axes(axes, "Cluster", name)
    caption = (
        f"The intervals are those of the {len(largest):,} segments with most claims. "
        "The dark line is the cluster's value."
    )
    return Chart("Clusters, with intervals", caption, figure)


def lift(results: Results) -> Chart | None:
    return _by_cluster(
        results, "lift", "Lift by cluster", "Each cluster's cost against the book's."
    )


def lev(results: Results) -> Chart | None:
    if "actual_frequency" in results.table("lift"):
        return _by_cluster(results, "frequency", "Actual against expected frequency", "")
    what = "The lognormal's limited expected value, allowing for each claim's truncation and limit."
    return _by_cluster(results, "lev", "Actual against expected LEV", what)


def _by_cluster(results: Results, figure_name: str, title: str, what: str) -> Chart | None:
    fits = results.table("lift")
    if fits.empty:
        return None
    splits = list(fits.groupby("split", sort=False))
    figure, grid = panels(len(splits), height=3.2, sharey=True)
    for axes, (split, own) in zip(grid, splits, strict=True):
        axes.bar(own["cluster"], own[f"actual_{figure_name}"], color=BLUE, label="actual")
        axes.plot(
            own["cluster"],
            own[f"expected_{figure_name}"],
            "D",
            color=ORANGE,
            markersize=5,
            label="expected",
        )
        (canvas.shares if figure_name == "lift" else canvas.amounts)(axes.yaxis)
        canvas.whole_numbers(axes.xaxis)
        name_axes(axes, "Cluster", title=f"{split.capitalize()}: {own['claims'].sum():,} claims")
    canvas.legend(grid[0], loc="best")
    return Chart(title, f"{what} A cluster with few claims strays furthest.".strip(), figure)


def nll(results: Results) -> Chart | None:
    fits = results.table("lift")
    if fits.empty:
        return None
    splits = list(fits.groupby("split", sort=False))
    figure, grid = panels(len(splits), height=3.2)
    for axes, (split, own) in zip(grid, splits, strict=True):
        change = own["nll_change"]
        axes.bar(own["cluster"], change, color=np.where(change <= 0, BLUE, ORANGE))
        canvas.whole_numbers(axes.xaxis)
        name_axes(axes, "Cluster", title=f"{split.capitalize()}: {change.sum():+,.1f} in all")
    caption = (
        "Negative log-likelihood, less the prior's. Below zero, the cluster's curve is better."
    )
    return Chart("NLL by cluster", caption, figure)


def ilfs(results: Results) -> Chart | None:
    factors = results.table("ilfs")
    if factors.empty:
        return None
    curves = list(factors.groupby("cluster"))
    figure, (axes,) = panels(height=4)
    for colour, (cluster, own) in zip(canvas.in_order(len(curves)), curves, strict=True):
        axes.plot(own["limit"], own["ilf"], ".-", color=colour, label=str(cluster))
        if cluster in (curves[0][0], curves[-1][0]):
            axes.fill_between(
                own["limit"], own["ilf_low"], own["ilf_high"], color=colour, alpha=0.15, linewidth=0
            )
    canvas.amounts(axes.xaxis)
    canvas.legend(
        axes, title="Cluster", loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(curves) // 15
    )
    name_axes(axes, "Limit", f"Factor on a limit of {factors['base_limit'].iloc[0]:,.0f}")
    band = "the intervals" if "curve" in factors else "the range over the segments"
    caption = f"The bands are {band} of the first cluster and of the last."
    return Chart("Increased limit factors", caption, figure)


def book_ilfs(results: Results) -> Chart | None:
    factors = results.table("book_ilfs")
    if factors.empty:
        return None
    figure, (axes,) = panels(height=4)
    limits = factors["limit"]
    axes.fill_between(
        limits, factors["ilf_low"], factors["ilf_high"], color=BLUE, alpha=0.15, linewidth=0
    )
    axes.plot(limits, factors["ilf"], color=BLUE, label="priced")
    axes.plot(limits, factors["lognormal_ilf"], "--", color=ORANGE, label="lognormal")
    axes.plot(limits, factors["observed_ilf"], "o", color=INK, markersize=4, label="Kaplan-Meier")
    axes.set_xscale("log")
    axes.minorticks_off()
    shown = factors[:: 1 + len(factors) // 13]
    axes.set_xticks(
        shown["limit"],
        [f"{canvas.short(row.limit)}\n{row.claims_reaching:,}" for row in shown.itertuples()],
    )
    canvas.legend(axes, loc="upper left")
    base = factors["base_limit"].iloc[0]
    name_axes(axes, "Limit, and the claims that reach it", f"Factor on a limit of {base:,.0f}")
    caption = "The whole book's factors, with their interval, against those of the claims."
    return Chart("The book's factors", caption, figure)


def survival(results: Results) -> Chart | None:
    caption = "On log scales a Pareto tail is a straight line, and a lognormal bends down."
    return _against_claims(results, "survival", "Share of losses above it", "Survival", caption)


def mean_excess(results: Results) -> Chart | None:
    caption = (
        "The mean by which larger losses exceed each amount. Losses are capped at the largest "
        "claim, so every line falls as it nears that."
    )
    return _against_claims(results, "mean_excess", "Mean excess over it", "Mean excess", caption)


def _against_claims(
    results: Results, name: str, axis: str, title: str, caption: str
) -> Chart | None:
    curves = results.table("survival")
    if curves.empty:
        return None
    figure, (axes,) = panels(height=4)
    amounts, observed = curves["amount"], curves[f"observed_{name}"]
    axes.loglog(amounts, observed, "o", color=INK, markersize=3, label="Kaplan-Meier")
    axes.plot(amounts, curves[f"priced_{name}"], color=BLUE, label="priced")
    axes.plot(amounts, curves[f"lognormal_{name}"], "--", color=ORANGE, label="lognormal")
    axes.set_ylim(observed[observed > 0].min() / 4, observed.max() * 2)
    if (thin := amounts[curves["claims_reaching"] < ENOUGH_CLAIMS]).size:
        axes.axvspan(thin.min(), thin.max(), color=GREY, alpha=0.12, linewidth=0)
        caption += f" Fewer than {ENOUGH_CLAIMS} claims reach the shaded amounts."
    axes.minorticks_off()
    canvas.amounts(axes.xaxis, axes.yaxis)
    canvas.legend(axes, loc="best")
    name_axes(axes, "Amount", axis)
    return Chart(title, caption, figure)


def territories(results: Results) -> Chart:
    """A map where the features include coordinates, and otherwise the largest territories."""
    rates, segments = results.table("territories"), results.table("segments")
    caption = "Each territory's cost against the whole book's"
    if "limit" in rates:
        rates = rates[rates["limit"] == rates["limit"].min()]
        caption += f", at a limit of {rates['limit'].iloc[0]:,.0f}"
    where = [name for names in _COORDINATES for name in segments if plain_name(name) in names]
    where = list(segments[where].select_dtypes("number"))
    if len(where) != 2:
        rates = rates.nlargest(_MOST_TERRITORIES, "claims").sort_values("relativity")
        figure, (axes,) = panels(height=0.9 + 0.22 * len(rates))
        axes.barh(range(len(rates)), rates["relativity"] - 1, left=1, color=BLUE)
        axes.set_yticks(range(len(rates)), list(map(label, rates["territory"])))
        name_axes(axes, "Relativity")
        caption += ", for those with most claims. Features named latitude and longitude give a map."
        return Chart("Territories", caption, figure)

    territory = results.settings["territory"] or results.settings["segments"][0]
    places = segments.groupby(territory)[where].mean().join(rates.set_index("territory"))
    places = places.sort_values("claims", ascending=False)
    figure, (axes,) = panels(height=6)
    dots = axes.scatter(
        places[where[0]],
        places[where[1]],
        s=22 + 500 * np.sqrt(places["claims"] / places["claims"].sum()),
        c=places["relativity"],
        cmap="RdBu_r",
        norm=CenteredNorm(1, max((places["relativity"] - 1).abs().max(), 0.01)),
        edgecolors=GREY,
        linewidths=0.4,
        rasterized=len(places) > 999,
    )
    axes.set_aspect(1 / np.cos(np.radians(np.clip(places[where[1]].mean(), -75, 75))), "datalim")
    figure.colorbar(dots, shrink=0.7, label="Relativity").outline.set_visible(False)
    name_axes(axes, *map(label, where))
    return Chart("Territory map", f"{caption}. A larger dot has more claims.", figure)


def _figures(results: Results) -> dict[str, float]:
    rates = results.table("territories").drop_duplicates("territory")
    figures = {f"relativity of {row.territory}": row.relativity for row in rates.itertuples()}
    for row in results.table("book_ilfs").itertuples():
        figures[f"factor from {row.base_limit:,.15g} to {row.limit:,.15g}"] = row.ilf
    return figures | {"clusters": len(results.table("clusters"))}


SECTION = Section(
    "Severity curves",
    40,
    [book_ilfs, ilfs, survival, mean_excess, sweep, clusters, lift, lev, nll, territories],
    _figures,
)
