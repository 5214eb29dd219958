"""A Texas-like liability book, as sparse as the monograph's, with made-up counties and classes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from scipy.special import ndtr, ndtri

from lossml_spark.core.frames import to_spark
from lossml_spark.simulate.draws import Draws
from lossml_udfs.arrays import Floats

TRUNCATION, TREND, LAST_YEAR = 10_000.0, 0.0947, 2012
COUNTY_FEATURES = ["pct_bachelors", "median_income", "pct_agriculture", "latitude", "longitude"]
CLASS_FEATURES = [
    "fatal_rate",
    "injury_rate",
    "transport_rate",
    "nonfatal_rate",
    "days_off_rate",
    "days_off_ratio",
    "goods_producing",
]
# Claims of the largest counties and classes, of 49,905 (Figure 8).
_TOP_COUNTIES = [10_236, 6_057, 3_119, 2_812, 2_080, 1_689]
_TOP_CLASSES = [19_271, 9_845, 6_890, 5_600, 2_037]
_YEARS = 10
_LIMITS = [250e3, 500e3, 500e3, 750e3, 1e6, 1e6, 1e6, 1e6, 2e6, 5e6]
_CLAIM_SCHEMA = (
    "claim_id long, county string, business_class string, close_date date, "
    "indemnity double, policy_limit double"
)


@dataclass(frozen=True)
class LiabilityBook:
    """`truth` has each segment's mu and sigma, in the money of the last year."""

    claims: DataFrame
    counties: DataFrame
    classes: DataFrame
    truth: pd.DataFrame


def simulate_liability(
    spark: SparkSession,
    claims: int = 49_435,
    counties: int = 254,
    classes: int = 26,
    seed: int = 0,
    signal: float = 1.0,
) -> LiabilityBook:
    """Severity rises in farming counties, to the west, and with a class's injury rate.

    `signal` scales those effects; at 0 every segment has the monograph's overall curve.
    """
    places, trades, truth = liability_universe(counties, classes, seed, signal)
    reached = np.cumsum(truth["share"].to_numpy())
    curves = truth[["county", "business_class", "mu", "sigma"]]

    def make(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for draws in batches:
            own = curves.iloc[
                np.searchsorted(reached / reached[-1], draws["segment"])
            ].reset_index()
            year = LAST_YEAR - draws["age"]
            mu = own["mu"] - draws["age"] * np.log1p(TREND)
            above = ndtr((mu - np.log(TRUNCATION)) / own["sigma"])
            loss = np.exp(mu - own["sigma"] * ndtri(draws["loss"] * above)).round(2)
            day = pd.to_datetime(year.astype(str), format="%Y") + pd.to_timedelta(draws["day"], "D")
            yield own[["county", "business_class"]].assign(
                claim_id=draws["id"] + 1,
                close_date=day.dt.date,
                indemnity=np.minimum(loss, draws["limit"]),
                policy_limit=draws["limit"],
            )

    claim = Draws(seed, ("id",))
    draws = spark.range(claims).withColumns(
        {
            "segment": claim.uniform("segment"),
            "age": claim.whole("age", 0, _YEARS - 1),
            "day": claim.whole("day", 0, 364),
            "loss": claim.uniform("loss"),
            "limit": claim.one_of("limit", [*_LIMITS]),
        }
    )
    made = draws.mapInPandas(make, _CLAIM_SCHEMA)
    return LiabilityBook(made, to_spark(spark, places), to_spark(spark, trades), curves)


def true_limit_factor(segments: pd.DataFrame, base: float, limit: float) -> float:
    """The book's, from the ground up. `segments` are as `liability_universe` gives them."""
    mu, sigma = segments["mu"].to_numpy(), segments["sigma"].to_numpy()
    ages = np.arange(_YEARS)[:, None]
    seen = ndtr((mu - ages * np.log1p(TREND) - np.log(TRUNCATION)) / sigma)
    losses = segments["share"].to_numpy() * (1 / seen).mean(axis=0)

    def limited(at: float) -> float:
        z = (np.log(at) - mu) / sigma
        return losses @ (np.exp(mu + sigma**2 / 2) * ndtr(z - sigma) + at * ndtr(-z))

    return limited(limit) / limited(base)


def liability_universe(
    counties: int = 254, classes: int = 26, seed: int = 0, signal: float = 1.0
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The counties, the classes, and each segment's features, curve and share of the claims."""
    rng = np.random.default_rng(seed)
    county_shares = _shares(_TOP_COUNTIES, counties, 1.25)
    class_shares = _shares(_TOP_CLASSES, classes, 2.5)
    places, trades = _counties(rng, county_shares), _classes(rng, classes)
    truth = places.merge(trades, how="cross")
    rural, west = _standard(np.log(truth["pct_agriculture"])), -_standard(truth["longitude"])
    hazard = _standard(truth["injury_rate"])
    truth["mu"] = (
        10.85 + signal * (0.14 * rural + 0.12 * hazard + 0.06 * west) - 0.13 * (1 - signal)
    )
    truth["sigma"] = 1.47 + signal * (0.06 + 0.10 * np.tanh(rural) + 0.10 * np.tanh(hazard))
    return places, trades, truth.assign(share=np.outer(county_shares, class_shares).ravel())


def _shares(top: list[int], count: int, decay: float) -> Floats:
    """The monograph's largest, and a power law for the rest."""
    rest = np.arange(len(top) + 1.0, count + 1) ** -decay
    claims = np.append(top, rest * (49_905 - sum(top)) / max(rest.sum(), 1e-300))[:count]
    return claims / claims.sum()


def _standard(values: pd.Series) -> pd.Series:
    return (values - values.mean()) / values.std()


def _counties(rng: np.random.Generator, shares: Floats) -> pd.DataFrame:
    """Counties with many claims are towns: richer, better schooled and with less farming."""
    count = len(shares)
    town = -ndtri((np.arange(count) + 0.5) / count)
    noise = rng.normal(size=(3, count))
    table = {
        "county": [f"{number:03d}" for number in range(1, count + 1)],
        "pct_bachelors": np.exp(2.8 + 0.2 * town + 0.25 * noise[0]).round(1),
        "median_income": np.exp(10.65 + 0.1 * town + 0.08 * noise[0] + 0.14 * noise[1]).round(),
        "pct_agriculture": np.exp(1.5 - 0.6 * town + 0.7 * noise[2]).clip(0.05, 60).round(2),
        "latitude": rng.triangular(26, 32, 36.5, count).round(4),
        "longitude": rng.triangular(-106.5, -97.5, -93.5, count).round(4),
    }
    return pd.DataFrame(table)


def _classes(rng: np.random.Generator, count: int) -> pd.DataFrame:
    danger = rng.normal(size=count)
    table = pd.DataFrame({"business_class": [f"{number:02d}" for number in range(1, count + 1)]})
    for name, usual in zip(CLASS_FEATURES, (4, 3.5, 0.2, 3, 1.1, 0.35), strict=False):
        table[name] = (usual * np.exp(0.25 * danger + 0.3 * rng.normal(size=count))).round(3)
    return table.assign(goods_producing=(danger + rng.normal(size=count) > 0.5).astype(int))
