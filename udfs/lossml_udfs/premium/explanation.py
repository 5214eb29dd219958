"""SHAP values of a booster, as tables."""

from itertools import combinations

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Floats
from lossml_udfs.premium.model import Booster
from lossml_udfs.premium.rows import Rows

_INTERACTION_ROWS = 300
_MOST_PARTNERS = 20  # the most important features, among which interactions are sought
_NO_INTERACTION = 1e-6


def explain(name: str, model: Booster, rows: Rows) -> dict[str, pd.DataFrame]:
    """`shap` has each row's value and effect for each feature, which is the dependence data."""
    values, names = model.shap(rows.x), [one.name for one in rows.inputs]
    each = []
    for one, x, shap in zip(rows.inputs, rows.x.T.astype(float), values.T, strict=False):
        levels = np.array([*(one.levels or []), None], object)
        level = levels[np.nan_to_num(x, nan=-1).astype(int)] if one.levels else None
        number = np.nan if one.levels is not None else np.exp(x) if one.log else x
        table = {
            "model": name,
            "row": range(len(rows)),
            "feature": one.name,
            "value": number,
            "level": level,
        }
        each.append(pd.DataFrame(table | {"shap": shap, "base_value": values[:, -1]}))
    size, few = np.abs(values[:, :-1]).mean(axis=0), rows.x[:_INTERACTION_ROWS]
    pairs = model.interactions(few)
    strength = _by_swapping(model, few, size) if pairs is None else np.abs(pairs).mean(axis=0)
    np.fill_diagonal(strength, 0)
    importance = {
        "model": name,
        "feature": names,
        "mean_abs_shap": size,
        "interacts_with": [
            names[own.argmax()] if own.max() > _NO_INTERACTION else "" for own in strength
        ],
    }
    tables = {
        "shap": pd.concat(each, ignore_index=True),
        "importance": pd.DataFrame(importance).sort_values("mean_abs_shap", ascending=False),
    }
    if pairs is not None:
        first, second = np.triu_indices(len(names))
        row = np.repeat(np.arange(len(pairs)), len(first))
        feature, other = (
            np.tile(np.array(names, object)[side], len(pairs)) for side in (first, second)
        )
        table = {"model": name, "row": row, "feature": feature, "other_feature": other}
        tables["interactions"] = pd.DataFrame(
            table | {"interaction": pairs[:, first, second].ravel()}
        )
    return tables


def _by_swapping(model: Booster, x: Floats, importance: Floats) -> Floats:
    """How far two features' effects fail to add up, when each row takes its neighbour's values."""
    neighbours, features = np.roll(x, 1, axis=0), np.arange(x.shape[1])

    def log_premium(*swapped: int) -> Floats:
        return np.log(model.predict(np.where(np.isin(features, swapped), neighbours, x)))

    as_given = log_premium()
    alone = {i: log_premium(i) for i in np.argsort(-importance)[:_MOST_PARTNERS]}
    strength = np.zeros((len(features), len(features)))
    for i, j in combinations(alone, 2):
        strength[i, j] = np.abs(log_premium(i, j) - alone[i] - alone[j] + as_given).mean()
    return strength + strength.T
