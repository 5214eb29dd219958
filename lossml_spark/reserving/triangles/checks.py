"""What a reader must know about the triangles and their fits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_udfs.triangles.triangle import Triangle

_LEAST_COVERAGE, _ENOUGH_BACKTESTED = 0.8, 30


def check_shapes(findings: Findings, triangles: Sequence[Triangle]) -> None:
    findings.note("Reserves run to each triangle's last lag: there is no tail.")
    unknown = [np.isnan(t.increments) & ~t.future & (t.latest[:, None] >= 0) for t in triangles]
    if holes := sum(int(cells.sum()) for cells in unknown):
        findings.note(
            f"{counted(holes, 'past increment')} unknown, from missing cells, and left out of "
            "the fit."
        )
    if behind := sum(bool(np.any(t.future & (t.diagonal < t.diagonals))) for t in triangles):
        findings.warn(
            "stale_origins",
            behind,
            f"In {counted(behind, 'triangle')} an origin stops short of the last diagonal, and is "
            "reserved from there. Its reserve includes what it has paid since: add its cells.",
        )
    if short := sum(t.latest.min() < 0 or len(t.values) < t.diagonals for t in triangles):
        findings.warn(
            "origins_without_reserve",
            short,
            f"In {counted(short, 'triangle')} an origin up to the last diagonal has no cell or "
            "payment, and so no reserve. If it had business, the total is too low: add its cells.",
        )


def check_fits(
    findings: Findings, fits: pd.DataFrame, totals: pd.DataFrame, settings: TriangleSettings
) -> None:
    if settings.method == "mode":
        findings.note("The mode has no distribution, so it has no quantiles and no backtest.")
    for name, left_out in fits.dropna(subset="cause").groupby("distribution"):
        findings.note(
            f"{name} is left out for {counted(len(left_out), 'triangle')}, the first because "
            f"{left_out['cause'].iloc[0]}."
        )
    if len(causes := totals["cause"].dropna()):
        findings.warn(
            "triangles_without_reserve",
            len(causes),
            f"No reserve for {counted(len(causes), 'triangle')}, the first because "
            f"{causes.iloc[0]}. The total leaves them out: reserve them another way.",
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
                advice="They are too narrow: calendar = true and speed = true widen them.",
                tell=True,
            )
