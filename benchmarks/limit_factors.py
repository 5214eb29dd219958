"""Limit factors with default settings on five real books, against the claims' own.

Kaplan-Meier is computed here claim by claim, apart from lossml's. The notes have the error on the
test claims.

    python benchmarks/limit_factors.py [BOOK ...]
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from harness import DATA
from lossml_spark import SeverityCurves, get_spark
from lossml_spark.core.frames import to_spark

ROUND = np.outer(10.0 ** np.arange(2, 8), [1, 2, 2.5, 5, 7.5]).ravel()


def books() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    def by(*keys: str) -> dict[str, Any]:
        return {"segments": list(keys), "features": list(keys)}

    policies = pd.read_parquet(DATA / "fremtpl2_policies.parquet")[["IDpol", "Area", "VehGas"]]
    french = pd.read_parquet(DATA / "fremtpl2_claims.parquet").merge(policies)
    yield "freMTPL2", french.rename(columns={"ClaimAmount": "amount"}), by("Area", "VehGas")
    belgian = pd.read_parquet(DATA / "bemtpl97.parquet").query("nclaims == 1", engine="python")
    yield (
        "beMTPL97",
        belgian,
        by("postcode", "coverage") | {"features": ["lat", "long", "coverage"]},
    )
    wisconsin = pd.read_csv(DATA / "wisconsin_property_claims.csv").rename(
        columns={"Claim": "amount"}
    )
    yield "Wisconsin", wisconsin, by("CountyCode", "EntityType", "CoverageCode")
    iso = pd.read_csv(DATA / "iso_liability_censored.csv").assign(book="all")
    iso = iso.rename(columns={"Loss": "amount", "Censored": "censored"})
    yield "ISO", iso, by("book") | {"columns": {"censored": "censored"}}
    fire = pd.read_csv(DATA / "norwegian_fire_truncated.csv").rename(columns={"Loss": "amount"})
    for point in (500, 1000):
        yield (
            f"Norwegian-{point}",
            fire.query("amount >= @point"),
            by("Year") | {"truncation": point},
        )


def limited_means(claims: pd.DataFrame, limits: np.ndarray) -> np.ndarray:
    """Each book has one truncation point at most, so every claim is at risk from the start."""
    rows = claims.sort_values(["amount", "censored"])
    ended = rows["censored"].to_numpy() == 0
    survival = np.cumprod(1 - ended / np.arange(len(rows), 0, -1))
    edges = np.minimum(np.append(0, rows["amount"]), limits[:, None])
    return np.diff(edges) @ np.append(1, survival[:-1]) + (limits - edges[:, -1]) * survival[-1]


def fitted(claims: pd.DataFrame, settings: dict[str, Any]):
    names = dict.fromkeys(["amount", "censored", *settings["segments"], *settings["features"]])
    return SeverityCurves(**settings).fit(to_spark(get_spark(), claims[list(names)]))


def reached(claims: pd.DataFrame, base: float) -> np.ndarray:
    counts = (claims["amount"].to_numpy() >= ROUND[:, None]).sum(axis=1)
    return ROUND[(base <= ROUND) & (counts >= 30)]


def compare(claims: pd.DataFrame, settings: dict[str, Any]) -> None:
    model = fitted(claims, settings)
    print(model.book_ilfs().round(3).to_string(), *model.summary.notes, sep="\n")
    print("Warnings:", model.summary.checks.query("level == 'warning'")["name"].tolist())
    limits = reached(claims, model.limits_and_base()[1])
    table, means = model.book_ilfs(limits), limited_means(claims, limits)
    for column in ("ilf", "lognormal_ilf", "observed_ilf"):
        gap = np.abs(table[column] * means[0] / means - 1).max()
        print(f"Largest gap of {column} from {limits[0]:,.0f} to {limits[-1]:,.0f}: {gap:.2%}")
    print(table.tail(1).round(3).to_string(), model.clusters.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    for name, book, own in books():
        if name in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{name}, {len(book):,} claims", flush=True)
            compare(book.assign(censored=book.get("censored", 0)), own)
