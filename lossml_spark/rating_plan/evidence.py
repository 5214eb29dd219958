"""The exhibits of a filing: each table beside its experience, and the plan beside its rivals."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from lossml_spark.evaluation.ranking import Evaluation
from lossml_spark.rating_plan.sheets import rows_of
from lossml_spark.rating_plan.study import Footing
from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.blocks import EVERY, WHOLE
from lossml_udfs.rating_plan.measures import BY_ROW, Contender, by_row, compared
from lossml_udfs.rating_plan.plan import FactorTable, Plan

Figures = dict[str, dict[str, float]]  # by model, and then by metric
_GROUPS = 10


def experience_by_row(footing: Footing, plan: Plan, tables: Sequence[FactorTable]) -> pd.DataFrame:
    """BY_ROW for the whole book, and then for each row of each of the `tables`."""
    axes = footing.experience.axes
    grids = [WHOLE, *(table.grid(axes) for table in tables)]
    work = partial(by_row, target=footing.target, rate=plan.layers(axes), grids=grids)
    sums = footing.experience.book.total(work, EVERY)
    values = np.hstack([sums[place] for place in range(len(grids))])
    return pd.DataFrame(dict(zip(BY_ROW, values, strict=False)))


def factor_table(
    footing: Footing, plan: Plan, sums: pd.DataFrame, margins: Sequence[Floats] | None
) -> pd.DataFrame:
    """`sums` has a row for each factor. `margins` are half the width of each log interval."""
    table, exposure = rows_of(plan.tables), sums["exposure"].where(sums["exposure"] > 0)
    margin = np.exp(np.concatenate([[], *margins])) if margins is not None else np.nan
    evidence = {
        "relativity_low": table["relativity"] / margin,
        "relativity_high": table["relativity"] * margin,
        "exposure": sums["exposure"],
        "claims": sums["claims"],
        "observed": sums["actual"] * (1 + footing.load) / exposure,
        "fitted": sums["expected"] / exposure,
    }
    if footing.kind == "frequency_severity":
        evidence["frequency_relativity"] = table["relativity"] / table["severity_relativity"]
    else:
        table = table.drop(columns="severity_relativity")
    return table.assign(**evidence)


def factors_in(
    tables: Sequence[FactorTable], rows: Sequence[FactorTable], footing: Footing
) -> Floats:
    """For each row of `rows`, the geometric mean of its namesake among `tables`, by exposure."""
    experience, found = footing.experience, [np.array([])]
    for table in rows:
        grid, logs = table.grid(experience.axes), np.zeros(table.relativity.shape)
        for other in (own for own in tables if set(own.features) == set(table.features)):
            logs = np.log(other.relativity).transpose(
                [other.features.index(n) for n in table.features]
            )
            for place, (name, cells) in enumerate(grid.maps.items()):
                shares = experience.shares(name, cells, other.grid(experience.axes).maps[name])
                logs = np.moveaxis(np.tensordot(shares, logs, (1, place)), 0, place)
        found.append(np.exp(logs).ravel())
    return np.concatenate(found)


def compare(
    footing: Footing, contenders: Mapping[str, Contender], folds: Sequence[int]
) -> tuple[Figures, dict[str, pd.DataFrame]]:
    """The first contender is the one that the others are measured against."""
    mean = footing.actual(footing.totals) / footing.totals.exposure
    work = partial(compared, target=footing.target, mean=mean, contenders=contenders)
    sums = footing.experience.book.total(work, folds)
    exposure, all_exposure = sums["exposure"]
    figures, lifts, double_lifts = {}, [], []
    for name in contenders:
        columns = ["records", "exposure", "actual", "expected", "plan"]
        steps = _steps(sums["lift", name], columns)
        if not steps["actual"].sum() > 0:
            return {}, {}
        ranking = Evaluation.of(steps.assign(prediction=steps["expected"] / steps["exposure"]))
        deviance, squares = sums["deviance", name]
        figures[name] = {
            "deviance": deviance / exposure,
            "gini": ranking.gini,
            "actual_to_expected": ranking.actual_to_expected,
            "exposure_share": exposure / all_exposure,
        }
        if ("frequency_deviance", name) in sums:
            figures[name]["frequency_deviance"] = sums["frequency_deviance", name] / exposure
        lifts.append(_tenths(steps).assign(model=name))
        if ("double_lift", name) in sums:
            figures[name]["deviance_gap_error"] = np.sqrt(squares) / exposure
            ratios = _tenths(_steps(sums["double_lift", name], columns))
            double_lifts.append(ratios.rename(columns={"expected": "rival"}).assign(model=name))
    tables = {"lift": lifts, "double_lift": double_lifts}
    return figures, {
        name: pd.concat(own).set_index("model").reset_index() for name, own in tables.items() if own
    }


def _steps(sums: Floats, columns: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(columns, sums, strict=False))).query("records > 0")


def _tenths(steps: pd.DataFrame) -> pd.DataFrame:
    """Groups of as nearly equal exposure as ties allow, with their totals as rates."""
    middle = (steps["exposure"].cumsum() - steps["exposure"] / 2) / steps["exposure"].sum()
    groups = steps.groupby((middle * _GROUPS).astype(int).rename("tenth") + 1).sum()
    rates = groups.drop(columns=["records", "exposure"]).div(groups["exposure"], axis=0)
    return rates.assign(exposure=groups["exposure"]).reset_index()
