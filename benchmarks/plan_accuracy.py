"""A rating plan's test deviance with default settings, on the public books.

python benchmarks/plan_accuracy.py textbook   # main effects, and up to ten two-way tables
python benchmarks/plan_accuracy.py belgian    # against LightGBM, on three splits
python benchmarks/plan_accuracy.py samples    # likewise, from 20,000 policies of each book
"""

import sys
import tempfile

import numpy as np
import pandas as pd

from harness import timed
from lossml_spark import RatingPlan, get_spark
from public_books import BELGIAN, FRENCH, belgian, boosted, deviance, textbook

SAMPLE, SEEDS = 20_000, range(100, 105)


def fitted(learning: pd.DataFrame, test: pd.DataFrame, **settings) -> tuple[float, str]:
    """The test deviance, and words about the plan."""
    with tempfile.TemporaryDirectory() as folder:
        learning.to_parquet(f"{folder}/learning.parquet")
        test.to_parquet(f"{folder}/test.parquet")
        seconds, model = timed(
            RatingPlan(test_share=0, **settings).fit, f"{folder}/learning.parquet"
        )
        scored = model.transform(f"{folder}/test.parquet")
        rows = scored.select("exposure", "claim_count", "frequency").toPandas()
    sizes = model.factors.groupby("table", sort=False)["relativity"].nunique()
    words = f"{seconds:.1f} s, {sizes.sum()} distinct factors: {sizes.to_dict()}"
    return deviance(rows, rows["frequency"].to_numpy()), words


def on_the_textbook_split() -> None:
    learning, test = textbook()
    flat = learning["claim_count"].sum() / learning["exposure"].sum()
    print(f"{len(learning):,} and {len(test):,} rows; a constant scores {deviance(test, flat):.3f}")
    for interactions in (0, 10):
        figure, words = fitted(learning, test, features=FRENCH, interactions=interactions)
        print(f"interactions = {interactions}: {figure:.4f} in {words}", flush=True)


def against_lightgbm(
    name: str, book: pd.DataFrame, features: list[str], size: int, seeds: range
) -> None:
    gaps = []
    for seed in seeds:
        order = np.random.default_rng(seed).permutation(len(book))
        learning, test = book.iloc[order[:size]], book.iloc[order[size : size + 140_000]]
        figure, rival = (
            fitted(learning, test, features=features)[0],
            boosted(learning, test, features),
        )
        gaps.append(figure / rival - 1)
        print(
            f"{name}, seed {seed}: plan {figure:.3f}, LightGBM {rival:.3f}, {gaps[-1]:+.2%}",
            flush=True,
        )
    print(f"{name}: mean {np.mean(gaps):+.2%}, worst {max(gaps):+.2%}")


if __name__ == "__main__":
    get_spark()
    if "textbook" in sys.argv:
        on_the_textbook_split()
    if "belgian" in sys.argv:
        against_lightgbm("beMTPL97", belgian(), BELGIAN, 130_000, SEEDS[:3])
    if "samples" in sys.argv:
        against_lightgbm("20,000 French", textbook()[0], FRENCH, SAMPLE, SEEDS)
        against_lightgbm("20,000 Belgian", belgian(), BELGIAN, SAMPLE, SEEDS)
