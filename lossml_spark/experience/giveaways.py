"""Find a feature that is known only after a claim, such as a reason for cancelling."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.sources.features import Feature

_MOST_LEVELS = 50
_TELLING_POLICIES = 15  # expected to have no claim
_FAR_FEWER = 0.15
_PRESENT, _NOT_ZERO = "present", "not 0"


def giveaway(policy: pd.Series, values: pd.Series, exposure: pd.Series, claims: pd.Series) -> str:
    """A value whose policies nearly all have a claim, though at their own rate many would not.

    >>> ones, claims = pd.Series(np.ones(300)), pd.Series(np.arange(300) < 60).astype(float)
    >>> giveaway(ones.index, claims.map({1: "wreck", 0: "sold"}), ones, claims)
    '"wreck"'
    """
    kinds = [values.notna().map({True: _PRESENT}).to_numpy()] * bool(values.isna().any())
    if values.nunique() <= _MOST_LEVELS:
        names = {value: f'"{value}"' for value in values.dropna().unique()}
        kinds.insert(0, values.map(names).to_numpy())
    elif pd.api.types.is_numeric_dtype(values) and (values == 0).any():
        kinds.append((values != 0).map({True: _NOT_ZERO}).to_numpy())
    rows = pd.DataFrame({"policy": policy, "exposure": exposure, "claims": claims})
    for kind in kinds:
        policies = rows.groupby([kind, "policy"])[["exposure", "claims"]].sum()
        for level, own in policies.groupby(level=0):
            rate = own["claims"].sum() / (own["exposure"].sum() or np.inf)
            expected, found = np.exp(-rate * own["exposure"]).sum(), (own["claims"] == 0).sum()
            is_rare = len(own) < 0.9 * len(policies) or len(policies) < rows["policy"].nunique()
            if is_rare and expected >= _TELLING_POLICIES and found < _FAR_FEWER * expected:
                return str(level)
    return ""


def check_giveaways(findings: Findings, sample: pd.DataFrame, features: Sequence[Feature]) -> None:
    for i, feature in enumerate(features):
        if feature.name == "prior_claims" or not _has_a_dear_value(sample, sample[f"f{i}"]):
            continue
        if level := giveaway(sample["draw"], sample[f"f{i}"], sample["exposure"], sample["claims"]):
            findings.warn(
                "giveaway",
                np.nan,
                f"{feature.name} gives the claim away: where it is {level}, nearly every policy "
                "has one. If it is known only after a claim, new business will be priced far too "
                "low: leave it out of features.",
            )


def _has_a_dear_value(sample: pd.DataFrame, values: pd.Series) -> bool:
    """A quick first look, so that ordinary features cost next to nothing."""
    if values.nunique() > _MOST_LEVELS:
        return bool(values.isna().any() or (values == 0).any())
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    exposure, claims = (np.bincount(codes, sample[name]) for name in ("exposure", "claims"))
    return bool((claims * exposure.sum() > 1.3 * claims.sum() * exposure).any())
