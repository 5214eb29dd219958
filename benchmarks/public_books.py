"""The public books that rating plans are measured on, and LightGBM as their yardstick."""

import lightgbm
import numpy as np
import pandas as pd
from scipy.special import xlogy

from harness import DATA

FRENCH = [
    "Area", "VehPower", "VehAge", "DrivAge", "BonusMalus", "VehBrand", "VehGas", "Density",
    "Region",
]  # fmt: skip
BELGIAN = ["coverage", "ageph", "sex", "bm", "power", "agec", "fuel", "use", "fleet", "long", "lat"]


def textbook() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The learning and test rows of Wüthrich and Merz."""
    book = pd.read_parquet(DATA / "fremtpl2_policies.parquet")
    counts = pd.read_parquet(DATA / "fremtpl2_claims.parquet").groupby("IDpol").size()
    book = book[FRENCH].assign(
        policy_id=book["IDpol"],
        exposure=book["Exposure"].clip(upper=1),
        claim_count=book["IDpol"].map(counts).fillna(0),
    )
    book = book[book["claim_count"] <= 5]
    tested = pd.read_parquet(DATA / "fremtpl2_textbook_test_ids.parquet")["IDpol"]
    is_test = book["policy_id"].isin(tested)
    return book[~is_test], book[is_test]


def belgian() -> pd.DataFrame:
    names = {"id": "policy_id", "expo": "exposure", "nclaims": "claim_count"}
    return pd.read_parquet(DATA / "bemtpl97.parquet", columns=[*names, *BELGIAN]).rename(
        columns=names
    )


def deviance(rows: pd.DataFrame, frequency: np.ndarray) -> float:
    """Poisson, for each policy, times 100."""
    claims, expected = rows["claim_count"].to_numpy(), rows["exposure"].to_numpy() * frequency
    return float(200 * np.mean(xlogy(claims, claims / expected) - claims + expected))


def boosted(learning: pd.DataFrame, test: pd.DataFrame, features: list[str]) -> float:
    """The test deviance of LightGBM, stopped early on a fifth of the learning rows.

    That fifth also chooses between small trees and large.
    """
    levels = {
        name: pd.CategoricalDtype(learning[name].unique())
        for name in features
        if learning[name].dtype == object
    }

    def dataset(rows: pd.DataFrame) -> lightgbm.Dataset:
        frequency = rows["claim_count"] / rows["exposure"]
        return lightgbm.Dataset(rows[features].astype(levels), frequency, weight=rows["exposure"])

    stops = np.random.default_rng(0).random(len(learning)) < 0.2
    settings = {"objective": "poisson", "learning_rate": 0.05, "min_data_in_leaf": 100}
    fits = [
        lightgbm.train(
            settings | {"num_leaves": leaves, "verbose": -1, "num_threads": 1},
            dataset(learning[~stops]),
            2000,
            [dataset(learning[stops])],
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )
        for leaves in (8, 31)
    ]
    best = min(fits, key=lambda fit: fit.best_score["valid_0"]["poisson"])
    return deviance(test, best.predict(test[features].astype(levels)))
