"""The edges of the bins that numeric features are cut into."""

from collections.abc import Sequence

import pandas as pd

from lossml_spark.sources.features import Feature
from lossml_udfs.arrays import Floats
from lossml_udfs.risk_tree.bins import equiprobable_edges

SAMPLE_ROWS = 100_000  # enough to place a bin's edge within a few tenths of a percentile


def bin_edges(
    rows: pd.DataFrame, features: Sequence[Feature], weights: Floats, bins: Sequence[int]
) -> list[Floats | None]:
    """Bins of equal weight, from a sample that has f0, f1, ...; None for a feature of levels."""
    return [
        equiprobable_edges(rows[f"f{i}"].to_numpy(float), weights, bins[i])
        if feature.numeric
        else None
        for i, feature in enumerate(features)
    ]
