"""The simulated Texas-like book and the monograph's sweep values."""

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark import SeverityCurves
from lossml_spark.evaluation.splits import draw
from lossml_spark.simulate import liability

FEATURES = [*liability.CLASS_FEATURES, *liability.COUNTY_FEATURES]
NEIGHBORS = [50, 100, 250, 500, 750, 1000, 1250, 1500, 1750, 2000, 2250, 2500, 3000, 4000]
CLUSTERS = [2, 4, 6, 8, 9, 10, 11, 12, 15]
PRIOR_CLAIMS = [2, 3, 10, 30, 50, 100]
KERNEL_BANDWIDTHS = [float(f"5e{power}") for power in range(-9, -1)]
RVM_BANDWIDTHS = [float(f"5e{power}") for power in range(-9, 3)] + [100]


def curves(seed: int = 0, **settings: object) -> SeverityCurves:
    book = {
        "segments": ["county", "business_class"],
        "features": FEATURES,
        "truncation": liability.TRUNCATION,
        "trend": {"rate": liability.TREND, "to_year": liability.LAST_YEAR},
        "columns": {"amount": "indemnity", "limit": "policy_limit", "date": "close_date"},
    }
    return SeverityCurves(seed=seed, **book | settings)


def weight_sets(count: int = 26) -> list[dict[str, float]]:
    """All features, then mixes of a class's and a county's, and last each of the 12 alone."""
    rng, mixes = np.random.default_rng(0), []
    while len(mixes) < count - 1 - len(FEATURES):
        sides = (liability.CLASS_FEATURES, liability.COUNTY_FEATURES)
        names = [
            str(name) for side in sides for name in rng.choice(side, rng.integers(1, 5), False)
        ]
        mixes.append({name: float(rng.choice([1, 1, 2])) for name in names})
    return [dict.fromkeys(FEATURES, 1.0), *mixes, *({name: 1.0} for name in FEATURES)][:count]


def with_draws(claims: DataFrame, estimator: SeverityCurves) -> pd.DataFrame:
    """The claims with the draw that decides their split: training below 0.7, test from 0.9."""
    return claims.withColumn(
        "draw", draw(estimator.seed, [F.col("claim_id").cast("string")])
    ).toPandas()


def trended(claims: pd.DataFrame) -> pd.DataFrame:
    """Add log amount, censored and log truncation point, without lossml's help."""
    factor = (1 + liability.TREND) ** (
        liability.LAST_YEAR - pd.to_datetime(claims["close_date"]).dt.year
    )
    amount = np.minimum(claims["indemnity"] * factor, claims["policy_limit"])
    floor = np.log(liability.TRUNCATION * factor)
    return claims.assign(log=np.log(amount), censored=amount >= claims["policy_limit"], floor=floor)
