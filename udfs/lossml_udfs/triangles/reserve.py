"""One triangle under one distribution: fit, drop idle slope changes, and forecast."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.triangles import model, penalised
from lossml_udfs.triangles.distributions import DISTRIBUTIONS
from lossml_udfs.triangles.model import SHRUNK, Cells, Shape
from lossml_udfs.triangles.quantiles import QUANTILES
from lossml_udfs.triangles.sampler import Posterior, sample
from lossml_udfs.triangles.triangle import HopelessError, Triangle

_IDLE_BELOW = 1.0  # posterior deviations from zero
_OUTCOMES_A_DRAW = 5  # process noise is cheap, and the far quantiles need many outcomes


@dataclass(frozen=True)
class Method:
    bayesian: bool
    shrinkage: str
    exposure_term: bool
    calendar: bool
    speed: bool
    reduce: bool
    draws: int
    seed: int
    years: float = 1.0

    def shape(self, triangle: Triangle, distribution: str) -> Shape:
        origins, lags = triangle.values.shape
        terms = (self.exposure_term, self.calendar, self.speed, self.years)
        return Shape(origins, lags, triangle.diagonals, distribution, self.shrinkage, *terms)


@dataclass(frozen=True)
class Fitted:
    figures: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def fit(whole: Triangle, as_of: int | None, distribution: str, method: Method) -> Fitted:
    """Whatever goes wrong becomes the `cause`, so that other fits go on."""
    try:
        return _fit(whole, as_of, distribution, method)
    except HopelessError as error:
        return Fitted({"cause": str(error)})
    except (ArithmeticError, ValueError) as error:
        return Fitted({"cause": f"its fit broke down ({error})"})


def _fit(whole: Triangle, as_of: int | None, distribution: str, method: Method) -> Fitted:
    triangle = whole.as_of(as_of)
    if DISTRIBUTIONS[distribution].positive and (barred := np.sum(triangle.increments <= 0)):
        raise HopelessError(
            f"{distribution} cannot take zero or negative increments, and it has {barred}"
        )
    shape = method.shape(triangle, distribution)
    cells, unit = model.cells_of(triangle)
    in_currency = np.log(unit) * cells.used.sum()
    scale = unit * np.repeat(triangle.reserved, shape.lags)  # by cell
    if not method.bayesian:
        parameters, figures = penalised.cross_validated(shape, cells, method.seed)
        mean = scale * model.moments(np, shape, cells, parameters[None])[0]
        tables = _tables(triangle, mean, None) | {"factors": _factors(shape, parameters[None])}
        return Fitted(figures | {"cv_nll": figures["cv_nll"] + in_currency}, tables)

    posterior = posterior_of(shape, cells, method)
    mean, outcomes = (scale * v for v in _forecast(shape, cells, posterior.draws, method.seed))
    if not np.isfinite(outcomes[:, triangle.future.ravel()]).all():
        raise HopelessError("its forecast is not finite")
    tables = _tables(triangle, mean, outcomes) | {"factors": _factors(shape, posterior.draws)}
    scored, actual = whole.outcome(triangle)
    if scored.any():
        totals = outcomes[:, scored.ravel()].sum(axis=1)
        tables["backtest"] = pd.DataFrame([{"cells": int(scored.sum()), **score(totals, actual)}])
    return Fitted(
        posterior.figures
        | {
            "elpd_loo": posterior.figures["elpd_loo"] - in_currency,
            "nll": posterior.figures["nll"] + in_currency,
            "slope_changes": int(np.sum(posterior.kept & shape.marks(*SHRUNK))),
            "shrinkage_scale": float(model.shrinkage_scale(np, shape, posterior.draws).mean()),
            "power": float(np.mean(model.one(shape, posterior.draws, "power", 1.0))),
            "converged": posterior.converged,
            "flags": ", ".join(posterior.flags) or None,
        },
        tables,
    )


def posterior_of(shape: Shape, cells: Cells, method: Method) -> Posterior:
    every = np.ones(shape.size, bool)
    full = sample(
        shape, cells, every, model.rough_posterior(shape, cells), method.draws, method.seed
    )
    if not method.reduce:
        return full
    kept, guess = _without_idle(shape, *full.normal())
    if kept.all():
        return full
    reduced = sample(shape, cells, kept, guess, method.draws, method.seed)
    no_worse = reduced.figures["elpd_loo"] >= full.figures["elpd_loo"]
    return reduced if no_worse and reduced.converged >= full.converged else full


def _without_idle(
    shape: Shape, mean: Floats, covariance: Floats
) -> tuple[Bools, tuple[Floats, Floats]]:
    """Drop one slope change at a time: neighbours can each look idle while one is needed."""
    kept = np.ones(shape.size, bool)
    while (candidates := np.flatnonzero(kept & shape.marks(*SHRUNK))).size:
        distance = np.abs(mean[candidates]) / np.sqrt(np.diag(covariance)[candidates])
        if not distance.min() < _IDLE_BELOW:
            break
        idle = candidates[distance.argmin()]
        pull, kept[idle] = covariance[idle] / covariance[idle, idle], False
        mean, covariance = mean - pull * mean[idle], covariance - np.outer(pull, covariance[idle])
    return kept, (mean, covariance)


def _forecast(shape: Shape, cells: Cells, draws: Floats, seed: int) -> tuple[Floats, Floats]:
    """Every cell's mean, and its outcome with process variance, a row for each simulation."""
    rng, drift = np.random.default_rng(seed), np.zeros(1)
    draws = np.tile(draws, (_OUTCOMES_A_DRAW, 1))
    if shape.calendar:  # the calendar slope goes on changing as it has
        diagonal = np.add.outer(np.arange(shape.origins), np.arange(shape.lags)).ravel()
        ahead = model.slope_changes(diagonal - shape.diagonals + 1, shape.lags)
        drift = shape.calendar_unit * rng.normal(size=(len(draws), shape.lags)) @ ahead.T
        drift -= shape.calendar_unit**2 * (ahead**2).sum(axis=1) / 2  # so as not to lift the mean
    mean, variance, weight = model.moments(np, shape, cells, draws, drift)
    return mean, DISTRIBUTIONS[shape.distribution].draw(rng, mean, variance, weight)


def _tables(triangle: Triangle, mean: Floats, outcomes: Floats | None) -> dict[str, pd.DataFrame]:
    """Reserves by origin, with a last row for the total, and by calendar period."""
    future, origin = triangle.future.ravel(), np.indices(triangle.values.shape)[0].ravel()
    origins, periods = (
        np.flatnonzero(triangle.latest >= 0),
        np.unique(triangle.diagonal[triangle.future]),
    )
    groups: dict[str, tuple[Any, Bools]] = {
        "reserves": ([*origins, np.nan], np.vstack([origin == origins[:, None], future])),
        "calendar": (periods, triangle.diagonal.ravel() == periods[:, None]),
    }
    tables = {}
    for name, (labels, members) in groups.items():
        adds = members[:, future].T.astype(float)
        table = {
            "period": np.add(labels, triangle.first_origin),
            "mean": mean[:, future].mean(axis=0) @ adds,
        }
        totals = (
            np.full((2, len(labels)), np.nan) if outcomes is None else outcomes[:, future] @ adds
        )
        quantiles = np.quantile(totals, list(QUANTILES.values()), axis=0)
        tables[name] = pd.DataFrame(
            table | {"sd": totals.std(axis=0)} | dict(zip(QUANTILES, quantiles, strict=True))
        )
    return tables


def _factors(shape: Shape, draws: Floats) -> pd.DataFrame:
    """The row and column factors, each 1 at its first period."""
    tables = []
    for block, kind, count in (("rows", "origin", shape.origins), ("columns", "lag", shape.lags)):
        factors = np.exp(
            draws[:, shape.blocks[block]] @ model.slope_changes(np.arange(count), count - 1).T
        )
        ends = np.quantile(factors, [0.05, 0.95], axis=0) if len(draws) > 1 else (np.nan, np.nan)
        table = {
            "kind": kind,
            "step": range(count),
            "factor": np.median(factors, axis=0),
            "low": ends[0],
            "high": ends[1],
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def score(outcomes: Floats, actual: float) -> dict[str, float]:
    """Where the actual total fell in a forecast, and the forecast's CRPS."""
    ordered, count = np.sort(outcomes), len(outcomes)
    half_spread = ordered @ (2 * np.arange(count) + 1 - count) / count**2
    return {
        "actual": actual,
        "median": float(np.median(ordered)),
        "percentile": float(np.mean(ordered < actual) + np.mean(ordered == actual) / 2),
        "crps": float(np.abs(ordered - actual).mean() - half_spread),
    }
