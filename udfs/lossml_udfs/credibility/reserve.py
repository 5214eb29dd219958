"""One triangle under the credibility model, as the rows of the result tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.credibility import shape
from lossml_udfs.credibility.forecast import Forecast, Tail
from lossml_udfs.credibility.peers import Peers
from lossml_udfs.credibility.ratios import Ratios
from lossml_udfs.credibility.ultimates import Basis, basis_of
from lossml_udfs.review.cash_flows import discount_factors
from lossml_udfs.review.tails import likely_tail
from lossml_udfs.triangles.quantiles import NORMAL_SCORES
from lossml_udfs.triangles.reserve import Fitted, score
from lossml_udfs.triangles.triangle import Triangle

CREDIBILITY = "credibility"
_SUMS_AT_ONCE = 32  # each takes several arrays as large as the square


@dataclass(frozen=True)
class Evidence:
    """`whole` has any cells after `as_of`, for the backtest. The ratios have none."""

    whole: Triangle
    as_of: int
    paid: Ratios
    reported: Ratios | None = None
    paid_peers: Peers | None = None
    reported_peers: Peers | None = None


def fit(evidence: Evidence, tail: Tail, discount: Sequence[float] = (0.0,)) -> Fitted:
    reported = None
    if evidence.reported is not None:
        reported = basis_of(evidence.reported, evidence.reported_peers)
    forecast = Forecast(basis_of(evidence.paid, evidence.paid_peers, reported), reported, tail)
    triangle = evidence.paid.triangle
    origin, step = np.indices(forecast.payments.shape)
    period = triangle.first_origin + origin + step + 1
    latest = triangle.latest[:, None]
    is_future = (latest >= 0) & (step >= latest)
    origins = np.flatnonzero(triangle.latest >= 0)
    periods = np.unique(np.extract(is_future, period))

    by_origin = [*(origin == own for own in origins), is_future]
    tables = {
        "reserves": _rows(forecast, by_origin, [*origins + triangle.first_origin, np.nan]),
        "calendar": _rows(forecast, [period == own for own in periods], list(periods)),
        "factors": _factors(forecast),
        "gaps": _gaps(forecast),
    }
    scored, actual = evidence.whole.outcome(triangle)
    if scored.any():
        is_scored = np.zeros_like(is_future)
        is_scored[:, : scored.shape[1] - 1] = scored[:, 1:]
        (outcomes,) = shape.outcomes(*forecast.of(is_scored[None]), NORMAL_SCORES)
        tables["backtest"] = pd.DataFrame([{"cells": int(scored.sum()), **score(outcomes, actual)}])

    ahead = (period - evidence.as_of - 1).clip(0)
    worth = discount_factors(ahead.max() + 1, round(12 * evidence.paid.years), discount)[ahead]
    (mean,), (deviation,) = forecast.of(worth[None])
    return Fitted(_figures(forecast) | {"discounted": mean, "discounted_sd": deviation}, tables)


def _rows(forecast: Forecast, sums: list[Floats], labels: list[float]) -> pd.DataFrame:
    firsts = range(0, len(sums), _SUMS_AT_ONCE)
    parts = [forecast.of(np.array(sums[first : first + _SUMS_AT_ONCE])) for first in firsts]
    return pd.DataFrame({"period": labels} | shape.columns(*np.hstack(parts)))


def _factors(forecast: Forecast) -> pd.DataFrame:
    growth, covariance = forecast.paid.development.pattern
    margin = 1.645 * np.sqrt(np.diag(covariance))
    factors = {"factor": 1 + growth, "low": 1 + growth - margin, "high": 1 + growth + margin}
    return pd.DataFrame({"kind": "age_to_age", "step": range(len(growth))} | factors)


def _gaps(forecast: Forecast) -> pd.DataFrame:
    """By origin, what evidence it lacks."""
    paid, reported = forecast.paid, forecast.reported
    triangle = paid.ratios.triangle
    exposure = np.ones(len(paid.start)) if triangle.exposure is None else triangle.exposure
    is_young = paid.development.factors.prod(axis=1) > 1.05
    is_open = paid.has_ultimate & triangle.future.any(axis=1)
    return pd.DataFrame(
        {
            "period": triangle.first_origin + np.arange(len(exposure)),
            "empty_origins": is_young & ~paid.has_losses & (exposure != 0),
            "missing_factors": paid.has_losses & paid.ratios.lacks_ratio,
            "exposure": (paid.ratios.latest > 0) & ~(exposure > 0),
            "odd_loss_ratio": is_young & paid.is_odd,
            "paid_above_reported": _is_above(paid, reported),
            "reported": is_open & (False if reported is None else ~reported.has_ultimate),
            "lifted": is_young & (paid.shortfall > paid.start / 2) & paid.has_losses,
        }
    )


def _is_above(paid: Basis, reported: Basis | None) -> Bools:
    """Expected recoveries may take reported a little below paid."""
    amounts = paid.ratios.cumulative
    known = amounts if reported is None else reported.ratios.cumulative
    return np.any((amounts > 0) & (known < 0.75 * amounts), axis=1)


def _figures(forecast: Forecast) -> dict[str, float]:
    """`likely_tail` is what an exponential curve, or else the case reserves, would add."""
    paid = forecast.paid
    curve = likely_tail(1 + paid.ratios.mean_growth, round(1 / paid.ratios.years))
    factor = np.fmax(curve, forecast.unpaid_factor)
    return {
        "tail": forecast.tail_factors.prod(),
        "likely_tail": float((factor - 1) * paid.ultimates.sum()),
        "trend_left": paid.development.trend_left,
        "paid_share": 1 / forecast.unpaid_factor,
    }
