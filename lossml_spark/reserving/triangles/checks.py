"""What a reader must know about the triangles and their fits."""

from collections.abc import Mapping

import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing
from lossml_spark.reserving.triangles.settings import TriangleSettings

_LEAST_COVERAGE, _ENOUGH_BACKTESTED = 0.8, 30


def check_ladder(findings: Findings, ladder: pd.DataFrame) -> None:
    if lacking := ladder.loc[ladder["origin"].isna(), "reserve"].isna().sum():
        findings.note(
            f"The chain ladder cannot be had for {counted(lacking, 'triangle')}: it needs each "
            "origin's total to date, and a link ratio at every age. The reserve review estimates "
            "what is missing."
        )


def check_reserved(findings: Findings, totals: pd.DataFrame) -> None:
    if len(causes := totals["cause"].dropna()):
        findings.warn(
            "triangles_without_reserve",
            len(causes),
            f"No reserve for {counted(len(causes), 'triangle')}, the first because "
            f"{causes.iloc[0]}. The total leaves them out: reserve them another way.",
        )


def note_totals(findings: Findings, totals: pd.DataFrame, settings: TriangleSettings) -> None:
    if totals["triangles"].max() > 1:
        findings.note(
            f"Totals take any two triangles to have a correlation of {settings.correlation:g}"
            + ", but for the pairs in correlations" * bool(settings.correlations)
            + ". That is assumed, and not estimated."
        )


def check_fits(
    findings: Findings, fits: pd.DataFrame, totals: pd.DataFrame, settings: TriangleSettings
) -> None:
    """Those of Venter's model."""
    findings.note("Reserves run to each triangle's last lag: there is no tail.")
    if settings.method == "bayes" and not settings.calendar:
        findings.warn(
            "narrow_intervals",
            1,
            "The intervals of Venter's model are too narrow on real triangles: its 90% covers "
            "about 60% of outcomes. Leave out its settings, such as distributions, to have the "
            "credibility model.",
        )
    if settings.method == "mode":
        findings.note("The mode has no distribution, so it has no quantiles and no backtest.")
    for name, left_out in fits.dropna(subset="cause").groupby("distribution"):
        findings.note(
            f"{name} is left out for {counted(len(left_out), 'triangle')}, the first because "
            f"{left_out['cause'].iloc[0]}."
        )
    flags = totals["flags"].dropna()
    kinds = listing(f"{flag} in {count:,}" for flag, count in flags.value_counts().items())
    fact = f"{counted(len(flags), 'selected fit')} flagged after a second try: {kinds}."
    findings.check(
        "sampler",
        len(flags),
        fact if kinds else "No selected fit is flagged.",
        warn=not fits.loc[fits["selected"]].filter(["converged"]).all(axis=None),
        advice="A fit that has not converged may be off either way: raise draws.",
        tell=bool(kinds),
    )


def check_backtest(
    findings: Findings, figures: Mapping[tuple[str, str], Mapping[str, float]]
) -> None:
    for (model, split), own in figures.items():
        if split == "test":
            coverage, is_telling = own["coverage_90"], own["triangles"] >= _ENOUGH_BACKTESTED
            findings.check(
                f"backtest_{model}",
                coverage,
                f"Backtest of {model} on {counted(own['triangles'], 'triangle')}: 90% intervals "
                f"cover {coverage:.0%}, KS distance {own['ks_distance']:.3f}.",
                warn=model == "selected" and is_telling and coverage < _LEAST_COVERAGE,
                advice="They are too narrow for these triangles: book a higher percentile.",
                tell=True,
            )
