"""A rating plan's test deviance beside LightGBM's, with default settings, on public claim counts.

The plans are fitted with no Spark, as in the tests. plan_speed.py has the textbook split.

    python benchmarks/plan_accuracy.py belgian    # three splits of beMTPL97
    python benchmarks/plan_accuracy.py samples    # five samples of 20,000 policies of each book
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from public_books import BELGIAN, FRENCH, belgian, boosted, deviance, textbook

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from plan_books import fit, rates

SAMPLE, MOST_TESTED, SEEDS = 20_000, 140_000, range(100, 105)


def against_lightgbm(
    name: str, book: pd.DataFrame, features: list[str], size: int, seeds: range
) -> None:
    gaps = []
    for seed in seeds:
        order = np.random.default_rng(seed).permutation(len(book))
        learning, test = book.iloc[order[:size]], book.iloc[order[size : size + MOST_TESTED]]
        plan = fit(learning, features=features, test_share=0.1).plan
        figure, rival = deviance(test, rates(plan, test)), boosted(learning, test, features)
        gaps.append(figure / rival - 1)
        print(f"{name}, seed {seed}: plan {figure:.3f}, LightGBM {rival:.3f}, {gaps[-1]:+.2%}")
    print(f"{name}: mean {np.mean(gaps):+.2%}, worst {max(gaps):+.2%}", flush=True)


if __name__ == "__main__":
    if "belgian" in sys.argv:
        against_lightgbm("beMTPL97", belgian(), BELGIAN, 130_000, SEEDS[:3])
    if "samples" in sys.argv:
        against_lightgbm("20,000 French", textbook()[0], FRENCH, SAMPLE, SEEDS)
        against_lightgbm("20,000 Belgian", belgian(), BELGIAN, SAMPLE, SEEDS)
