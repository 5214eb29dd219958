"""Trends in frequency and severity, fitted to the developed years."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.experience.ultimate.claims import Claims, by_cell
from lossml_spark.experience.ultimate.development import Developed
from lossml_spark.experience.ultimate.mix import feature_names, level_codes, sample
from lossml_spark.experience.ultimate.settings import TrendSettings
from lossml_spark.sources.table import Table
from lossml_udfs.review.links import ratio
from lossml_udfs.ultimate.trend import Trend, fit_trend, mix_index

_USUAL_INFLATION = 0.05


@dataclass(frozen=True)
class Trends:
    """`points` has each year's frequency and severity at the book's mix, and the fitted lines."""

    fits: dict[str, Trend]
    used: dict[str, float]
    points: pd.DataFrame

    def table(self) -> pd.DataFrame:
        rows = [(name, self.used[name], *fit[:3]) for name, fit in self.fits.items()]
        return pd.DataFrame(rows, columns=["measure", "used", "fitted", "low", "high"])


def fit_trends(
    records: Table,
    claims: Claims,
    developed: Developed,
    earned: pd.DataFrame,
    wanted: TrendSettings,
) -> Trends:
    """`earned` has each origin's records, exposure and `middle`, in years."""
    weight, seen = developed.counts, developed.sums["claims"]
    count, ultimate = (weight * seen).sum(axis=0), developed.ultimate.sum(axis=0)
    names = feature_names(records, wanted.mix)
    origin = claims.origins.of(F.date_sub("end_date", 1))
    cover = sample(
        records,
        records.frame,
        earned["records"].sum(),
        names,
        origin=origin,
        exposure=F.col("exposure"),
    )
    values = {"claims": by_cell(weight, claims), "amount": developed.amount(claims)}
    losses = sample(records, claims.frame, seen.sum(), names, origin=origin, **values)

    rows = pd.concat([cover, losses]).fillna({"exposure": 0.0, "claims": 0.0, "amount": 0.0})
    years, levels = rows["origin"].to_numpy(int), level_codes(rows, len(names), "exposure")
    exposure, number, amount = (rows[n].to_numpy(float) for n in ("exposure", "claims", "amount"))
    size, mean, listed = claims.origins.count, ultimate.sum() / count.sum(), number > 0
    frequency_mix = mix_index(years, levels, exposure, number, size, 1.0)
    severity_mix = mix_index(
        years[listed], levels[:, listed], number[listed], (number * amount)[listed], size, mean
    )
    frequency = ratio(count, earned["exposure"].to_numpy(float) * frequency_mix)
    severity = ratio(ultimate, count * severity_mix)

    # A young year's severity is less sure by as much as is still to come.
    spread = np.mean((amount[listed] / ratio(ultimate, count)[years[listed]] - 1) ** 2)
    youth = np.fmax(ratio(ultimate, developed.sums["fixed"].sum(axis=0), 10.0), 1)
    chance, middle = (
        ratio(1.0 * developed.is_developed, seen.sum(axis=0)),
        earned["middle"].to_numpy(float),
    )
    fits = {
        "frequency": fit_trend(middle, frequency, chance),
        "severity": fit_trend(middle, severity, chance * max(spread, 1e-6) * youth),
    }
    points = {"frequency": frequency, "severity": severity}
    points |= {f"fitted_{name}": fit.line for name, fit in fits.items()}
    return Trends(fits, _chosen(fits, wanted), pd.DataFrame(points))


def _chosen(fits: dict[str, Trend], wanted: TrendSettings) -> dict[str, float]:
    """Rates that could be chance would only add noise to the price.

    The two stand or fall together, since what one overstates the other tends to understate.
    """
    given = {name: getattr(wanted, name) for name in fits}
    is_clear = any(fit.is_clear for name, fit in fits.items() if given[name] is None)
    fitted = {name: fit.rate if is_clear and wanted.to_date else 0.0 for name, fit in fits.items()}
    return {name: fitted[name] if rate is None else rate for name, rate in given.items()}


def check_trends(findings: Findings, trends: Trends, wanted: TrendSettings) -> None:
    for name, fit in trends.fits.items():
        given, used = getattr(wanted, name), trends.used[name]
        fitted = f"{fit.rate:+.1%} a year (95% interval {fit.low:+.1%} to {fit.high:+.1%})"
        fact = f"The fitted trend in {name} is {fitted}"
        if np.isnan(fit.rate):
            fact = f"One year gives no trend in {name}"
        if wanted.to_date is None:
            warn = fit.is_clear and abs(fit.rate) > 0.01
            fact += ", and losses are not trended."
            advice = "Each year between the claims and the rates misses by that: set trend.to_date."
        elif given is not None:
            warn = given < fit.low - 0.01 or given > fit.high + 0.01
            fact += f"; the given {given:+.1%} is used."
            advice = "The book's own experience disagrees: check the rate."
        else:
            warn = name == "severity" and not used and not fit.high < _USUAL_INFLATION
            fact += "." if used else ", which could be chance, so none is used."
            advice = "The book is too small to show inflation, which it may well have: give "
            advice += "trend.severity."
        findings.check(f"{name}_trend", fit.rate, fact, warn=warn, advice=advice, tell=True)
