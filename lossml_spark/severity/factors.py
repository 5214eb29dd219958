"""The lognormal's limit factors, and territory relativities (the monograph's section 5)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.lognormal import limited_mean


def usual_limits(curve: Floats) -> list[float]:
    """Round limits that suit the book's currency, from about its 85th percentile upward."""
    steps = np.outer(10.0 ** np.arange(-2, 13), [1, 2, 5]).ravel()
    base = steps[np.abs(np.log(steps) - curve[0] - curve[1]).argmin()]
    return [float(base * multiple) for multiple in (1, 2, 5, 10)]


def checked_amounts(amounts: Sequence[float], noun: str) -> list[float]:
    """In order, and each once."""
    wanted = np.unique(np.array(amounts, float))
    if not (wanted.size and (np.isfinite(wanted) & (wanted > 0)).all()):
        raise ConfigError(f"Every {noun} must be a number above 0, and there must be one.")
    return wanted.tolist()


def increased_limits(
    segments: pd.DataFrame,
    clusters: pd.DataFrame,
    limits: Sequence[float],
    base: float,
    above: float = 0.0,
) -> pd.DataFrame:
    """The lognormal's, for each cluster and limit, with the range over its segments."""
    wanted = np.array([base, *limits])
    lev = limited_mean(clusters[["mu", "sigma"]].to_numpy(), wanted, above)
    own = limited_mean(segments[["segment_mu", "segment_sigma"]].to_numpy(), wanted, above)
    ranges = pd.DataFrame(own[:, 1:] / own[:, :1]).groupby(segments["cluster"].to_numpy())
    table = {
        "cluster": np.repeat(clusters["cluster"].to_numpy(), len(wanted) - 1),
        "limit": np.tile(wanted[1:], len(clusters)),
        "base_limit": wanted[0],
        "lev": lev[:, 1:].ravel(),
        "ilf": (lev[:, 1:] / lev[:, :1]).ravel(),
        "ilf_low": ranges.min().reindex(clusters["cluster"]).to_numpy().ravel(),
        "ilf_high": ranges.max().reindex(clusters["cluster"]).to_numpy().ravel(),
    }
    return pd.DataFrame(table)


def severity_relativities(
    segments: pd.DataFrame, keys: list[str], territory: str, limits: Sequence[float], lev: Floats
) -> pd.DataFrame:
    """`lev` has each segment's limited mean at the base limit, and then at the others."""
    at_base, *at_limits = (_relativity(segments, keys, territory, cost, "claims") for cost in lev.T)
    tables = [
        table.assign(limit=limit, ilf_relativity=table["relativity"] / at_base["relativity"])
        for table, limit in zip(at_limits, limits, strict=True)
    ]
    return pd.concat(tables).sort_values(["territory", "limit"], ignore_index=True)


def frequency_relativities(segments: pd.DataFrame, keys: list[str], territory: str) -> pd.DataFrame:
    return _relativity(segments, keys, territory, segments["frequency"].to_numpy(), "exposure")


def _relativity(
    segments: pd.DataFrame, keys: list[str], territory: str, cost: Floats, volume: str
) -> pd.DataFrame:
    """A territory's cost over the whole book's, class by class, so its own mix cannot matter."""
    others = [key for key in keys if key != territory and not _nested(segments, key, territory)]
    classes = [segments[key] for key in others] or np.zeros(len(segments))
    if others and not segments.duplicated(others).any():  # no class is in two territories
        classes = np.zeros(len(segments))
    weight = segments[volume] + 1e-9  # a class with no claims anywhere still has an average
    class_weight = weight.groupby(classes).transform("sum")
    class_cost = (weight * cost).groupby(classes).transform("sum")
    # A territory's segments in one class share that class's weight, by their own volume.
    in_class = weight / weight.groupby(
        [*np.atleast_2d(classes), segments[territory].to_numpy()]
    ).transform("sum")
    parts = pd.DataFrame(
        {
            "own": in_class * class_weight * cost,
            "book": in_class * class_cost,
            "claims": segments["claims"],
        }
    )
    sums = parts.groupby(segments[territory].rename("territory")).sum()
    return sums[["claims"]].assign(relativity=sums["own"] / sums["book"]).reset_index()


def _nested(segments: pd.DataFrame, key: str, territory: str) -> bool:
    """As counties are in states: such a key is more geography, not a class."""
    pairs = len(segments[[key, territory]].drop_duplicates())
    return pairs == max(segments[key].nunique(), segments[territory].nunique())
