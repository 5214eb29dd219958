"""How often a rating plan finds what was planted, keeps noise, and covers the truth.

The books are simulated, and are fitted with no Spark, as in the tests.

    python benchmarks/plan_simulated.py
"""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from plan_books import AREAS, fit, simulate

FIRST_SEED = 1000
PLANTED = {"age", "area", "car", "age x car"}


def with_signal(policies: int, books: int) -> None:
    found, factors = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + books):
        book = simulate(policies, seed)
        fitted = fit(book, base_levels={"area": "town"})
        tables, areas = fitted.by_name, fitted.factors.set_index("level")
        edges = tables["age"].axes[0].edges
        covered = [
            areas["relativity_low"][area] <= AREAS[area] <= areas["relativity_high"][area]
            for area in ("city", "village", "farm")
        ]
        factors.append(len(edges) + 1)
        found.append(
            {
                "both steps": {25, 60} <= set(edges),
                "the interaction": "age x car" in tables,
                "a noise feature kept": np.mean([own in tables for own in ("colour", "height")]),
                "another two-way table": any(" x " in own for own in tables.keys() - PLANTED),
                "90% intervals cover": np.mean(covered),
                "a warning": bool(fitted.warned),
            }
        )
    print(f"{books} books of {policies:,} policies, about {book['claim_count'].sum():,} claims")
    for name in found[0]:
        print(f"  {name}: {np.mean([own[name] for own in found]):.0%}")
    print(f"  bands of age, where 3 are true: median {np.median(factors):.0f}", flush=True)


def with_none(policies: int, books: int) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + books)
    plans = [fit(simulate(policies, own, lambda _: 0.15, lambda _: 1000)).plan for own in seeds]
    print(f"{sum(not own.tables for own in plans)} of {books} books with no signal get a flat rate")


if __name__ == "__main__":
    with_signal(7_000, 30)
    with_signal(70_000, 30)
    with_none(10_000, 100)
