"""One triangle's fits as rows of the result tables, with the chain ladder beside them."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from lossml_udfs.triangles.mack import chain_ladder
from lossml_udfs.triangles.quantiles import NORMAL_SCORES
from lossml_udfs.triangles.reserve import Fitted, score
from lossml_udfs.triangles.triangle import Triangle

MACK = "mack"


def fitted_rows(fits: Mapping[str, Fitted]) -> Iterator[tuple[str, pd.DataFrame]]:
    """The best by held-out likelihood is selected, from those that converged if any did."""
    done = {name: fit.figures for name, fit in fits.items() if fit.tables}

    def merit(name: str) -> tuple[bool, float]:
        figures = done[name]
        held_out = figures.get("elpd_loo", -figures.get("cv_nll", 0))
        return figures.get("converged", True), held_out

    best = max(done, key=merit, default=None)
    for name, fit in fits.items():
        own = {"distribution": name, "selected": name == best}
        yield "fits", pd.DataFrame([own | fit.figures])
        for table, rows in fit.tables.items():
            flags = {"flags": fit.figures.get("flags")} if table == "reserves" else {}
            yield table, pd.DataFrame(own | dict(rows) | flags)
    if best is None:
        yield from hopeless_rows(
            "; ".join(dict.fromkeys(fit.figures["cause"] for fit in fits.values()))
        )


def hopeless_rows(cause: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Selected, so that whoever adds up the selected totals meets it."""
    yield "reserves", pd.DataFrame([{"selected": True, "cause": cause}])


def chain_ladder_rows(whole: Triangle, as_of: int | None) -> Iterator[tuple[str, pd.DataFrame]]:
    seen = whole.as_of(as_of)
    ladder, rows = chain_ladder(seen), np.append(seen.latest >= 0, True)
    period = np.append(np.arange(len(seen.values)) + seen.first_origin, np.nan)
    table = {
        "period": period,
        "paid": ladder.latest,
        "reserve": ladder.reserve,
        "mack_error": ladder.error,
    }
    yield "chain_ladder", pd.DataFrame(table)[rows]
    links = {"kind": "age_to_age", "step": range(len(ladder.factors)), "factor": ladder.factors}
    yield "factors", pd.DataFrame({"distribution": MACK, "selected": False} | links)

    scored, actual = whole.outcome(seen)
    paid, ultimate = ladder.latest[-1], ladder.latest[-1] + ladder.reserve[-1]
    if (scored == seen.future).all() and ultimate > 0:  # Mack's error is only for the whole square
        variance = np.log1p((ladder.error[-1] / ultimate) ** 2)
        outcomes = ultimate * np.exp(np.sqrt(variance) * NORMAL_SCORES - variance / 2) - paid
        own = {"distribution": MACK, "selected": False, "cells": int(scored.sum())}
        yield "backtest", pd.DataFrame([own | score(outcomes, actual)])


def calibration(backtest: pd.DataFrame) -> dict[str, float]:
    """Over many triangles, honest forecasts give uniform percentiles."""
    percentiles, count = np.sort(backtest["percentile"]), len(backtest)
    gaps = np.arange(1, count + 1) / count - percentiles
    return {
        "triangles": count,
        "coverage_90": np.mean((percentiles >= 0.05) & (percentiles <= 0.95)),
        "ks_distance": max(gaps.max(), 1 / count - gaps.min()),
        "crps_share": backtest["crps"].sum() / backtest["actual"].abs().sum(),
        "median_crps_share": (backtest["crps"] / backtest["actual"].abs()).median(),
    }
