"""SHAP values of a booster, as tables."""

import numpy as np
import pandas as pd

from lossml_udfs.premium.model import Booster
from lossml_udfs.premium.rows import Rows

_INTERACTION_ROWS = 300


def explain(name: str, model: Booster, rows: Rows) -> dict[str, pd.DataFrame]:
    """`shap` has each row's value and effect for each feature, which is the dependence data."""
    values, names = model.shap(rows.x), [one.name for one in rows.inputs]
    each = []
    for one, x, shap in zip(rows.inputs, rows.x.T, values.T, strict=False):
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
    importance = {
        "model": name,
        "feature": names,
        "mean_abs_shap": np.abs(values[:, :-1]).mean(axis=0),
    }
    tables = {
        "shap": pd.concat(each, ignore_index=True),
        "importance": pd.DataFrame(importance).sort_values("mean_abs_shap", ascending=False),
    }
    if (pairs := model.interactions(rows.x[:_INTERACTION_ROWS])) is not None:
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
