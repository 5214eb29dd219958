"""Judge premiums on test data, from sums that add up over any partition of it."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Floats
from lossml_udfs.premium.rows import Rows
from lossml_udfs.premium.tweedie import deviance

CONSTANT, TARIFF = "constant", "tariff"
STEP_KEY = ["base", "competing", "relativity"]
STEP_SUMS = ["exposure", "loss", "premium", "competing_premium", "loss_sq", "cross", "premium_sq"]
ERROR_SUMS = ["exposure", "loss", "premium", "absolute", "squared", "deviance"]
_CURVE_POINTS, _LIFT_BANDS = 101, 10


def error_sums(rows: Rows, premiums: Mapping[str, Floats], power: float) -> pd.DataFrame:
    table = []
    for name, premium in premiums.items():
        miss = rows.rate - premium
        each = (1, rows.rate, premium, np.abs(miss), miss**2, deviance(rows.rate, premium, power))
        table.append([name, *(np.sum(rows.exposure * value) for value in each)])
    return pd.DataFrame(table, columns=["model", *ERROR_SUMS])


def errors(sums: pd.DataFrame) -> pd.DataFrame:
    """By model, weighted by exposure. A balance under 1 is under-pricing, which flatters MAE."""
    total = sums.groupby("model", sort=False)[ERROR_SUMS].sum()
    mean = total.div(total["exposure"], axis=0)
    figures = {
        "mae": mean["absolute"],
        "rmse": np.sqrt(mean["squared"]),
        "deviance": mean["deviance"],
    }
    return pd.DataFrame(figures | {"balance": total["premium"] / total["loss"]})


def steps(rows: Rows, premiums: Mapping[str, Floats], decimals: int = 9) -> pd.DataFrame:
    """For each ordered pair, sums at each log relativity: equal relativities form one step."""
    tables = []
    for base, competing in permutations(premiums, 2):
        if competing == CONSTANT:
            continue
        relativity = np.log(premiums[competing] / premiums[base]).round(decimals)
        distinct, step = np.unique(relativity + 0.0, return_inverse=True)
        premium, rival = (premiums[name] * rows.exposure for name in (base, competing))
        each = (
            rows.exposure,
            rows.loss,
            premium,
            rival,
            rows.loss**2,
            rows.loss * premium,
            premium**2,
        )
        sums = {name: np.bincount(step, value) for name, value in zip(STEP_SUMS, each, strict=True)}
        tables.append(
            pd.DataFrame({"base": base, "competing": competing, "relativity": distinct} | sums)
        )
    return pd.concat(tables, ignore_index=True)


def gini(pair: pd.DataFrame) -> tuple[float, float]:
    """The index of the ordered Lorenz curve (equations 33 to 35), and its standard error."""
    loss, premium = pair["loss"].to_numpy(), pair["premium"].to_numpy()
    # The share below a step less the share above it.
    ahead_loss, ahead_premium = ((2 * np.cumsum(v) - v) / v.sum() - 1 for v in (loss, premium))
    index = loss @ ahead_premium / loss.sum()
    # A policy's influence on the index is linear in its loss and its premium.
    a, b = (ahead_premium - index) / loss.sum(), (-ahead_loss - index) / premium.sum()
    variance = a**2 @ pair["loss_sq"] + 2 * (a * b) @ pair["cross"] + b**2 @ pair["premium_sq"]
    return float(index), float(np.sqrt(max(variance, 0)))


def chance_error(pair: pd.DataFrame) -> float:
    """The standard error that the index would have if the rival knew nothing that the base lacks.

    `gini`'s own is too small for a test where a few cheap policies happen to have no loss.
    """
    premium = pair["premium"].to_numpy()
    ahead = (2 * np.cumsum(premium) - premium) / premium.sum() - 1
    total = pair[STEP_SUMS].sum()
    ratio = total["loss"] / total["premium"]
    scatter = total["loss_sq"] - 2 * ratio * total["cross"] + ratio**2 * total["premium_sq"]
    return float(np.sqrt(max(scatter, 0) * np.average(ahead**2, weights=premium)) / total["loss"])


def chance_errors(all_steps: pd.DataFrame) -> pd.Series:
    """Of each premium's Gini against the constant."""
    pairs = all_steps[all_steps["base"] == CONSTANT].sort_values("relativity").groupby("competing")
    return pd.Series({name: chance_error(pair) for name, pair in pairs})


def compare(all_steps: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The Gini matrix, the ordered Lorenz curves and the double lift of every pair."""
    tables: dict[str, list[pd.DataFrame]] = {"gini": [], "lorenz": [], "double_lift": []}
    for (base, competing), own in all_steps.groupby(["base", "competing"], sort=False):
        pair = own.sort_values("relativity")
        found = {"gini": pd.DataFrame([gini(pair)], columns=["gini", "standard_error"])}
        for name, table in (
            found | {"lorenz": _lorenz(pair), "double_lift": _double_lift(pair)}
        ).items():
            tables[name].append(pd.DataFrame({"base": base, "competing": competing, **table}))
    return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}


def _lorenz(pair: pd.DataFrame) -> pd.DataFrame:
    x, y = (np.append(0, pair[name].cumsum() / pair[name].sum()) for name in ("premium", "loss"))
    shares = np.linspace(0, 1, _CURVE_POINTS)
    return pd.DataFrame({"premium_share": shares, "loss_share": np.interp(shares, x, y)})


def _double_lift(pair: pd.DataFrame) -> pd.DataFrame:
    middle = (pair["exposure"].cumsum() - pair["exposure"] / 2) / pair["exposure"].sum()
    bands = pair[STEP_SUMS].groupby((middle * _LIFT_BANDS).astype(int).rename("band") + 1).sum()
    rates = {"actual": "loss", "base_premium": "premium", "competing_premium": "competing_premium"}
    table = {name: bands[total] / bands["exposure"] for name, total in rates.items()}
    return bands[["exposure"]].assign(**table).reset_index()


def mini_max(matrix: pd.DataFrame) -> pd.Series:
    """Each base's largest Gini, least first: the first is the least open to being picked off."""
    return matrix.groupby("base", sort=False)["gini"].max().sort_values(kind="stable")
