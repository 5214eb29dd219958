"""Who goes up and who goes down against the current premium, and a cap that keeps the total."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scipy

from lossml_spark.core.errors import ConfigError
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.rating_plan.study import Footing
from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.blocks import EVERY
from lossml_udfs.rating_plan.measures import by_change
from lossml_udfs.rating_plan.plan import Plan

_EDGES = np.array([-0.5, -0.25, -0.15, -0.1, -0.05, 0, 0.05, 0.1, 0.15, 0.25, 0.5, 1])
_FAR = 25  # in logs: beyond any ratio of premiums


@dataclass(frozen=True)
class Dislocation:
    """With no expenses, `level` takes the plan's rate to today's total premium; with them it is 1.

    `off_balance` makes up for what a cap on changes takes or gives.
    """

    table: pd.DataFrame
    figures: dict[str, float]
    level: float
    off_balance: float


def dislocate(
    footing: Footing, plan: Plan, whole: pd.Series, settings: PlanSettings
) -> Dislocation:
    """`whole` has the book's BY_ROW."""
    level = 1.0 if settings.has_expenses else whole["premium"] / whole["priced_rate"]
    scale, fixed = settings.loadings
    work = partial(
        by_change, rate=plan.layers(footing.experience.axes), scale=scale * level, fixed=fixed
    )
    sums = footing.experience.book.total(work, EVERY)["changes"]
    records, exposure, current, new = sums[:, sums[0] > 0]
    columns = {
        "records": records,
        "exposure": exposure,
        "current_premium": current,
        "new_premium": new,
    }
    shares = exposure / exposure.sum()
    figures = {"share_up": shares[new > current].sum(), "share_down": shares[new < current].sum()}
    if settings.has_expenses:
        figures["indicated_change"] = new.sum() / current.sum() - 1
    off_balance = 1.0
    if most := settings.max_premium_change:
        off_balance = _off_balance(current, new, most)
        columns["capped_premium"] = _capped(current, off_balance * new, most)
        figures["share_capped"] = shares[columns["capped_premium"] != off_balance * new].sum()
        figures["off_balance"] = off_balance
    bands = np.searchsorted(_EDGES, (new / current - 1).round(12))
    table = pd.DataFrame(columns).groupby(bands).sum()
    table.insert(0, "above", np.append(np.nan, _EDGES)[table.index])
    table.insert(1, "up_to", np.append(_EDGES, np.nan)[table.index])
    table["change"] = table["new_premium"] / table["current_premium"] - 1
    return Dislocation(table.reset_index(drop=True), figures, float(level), off_balance)


def _capped(current: Floats, new: Floats, most: float) -> Floats:
    return new.clip(current * (1 - most), current * (1 + most))


def _off_balance(current: Floats, new: Floats, most: float) -> float:
    change = new.sum() / current.sum() - 1
    if abs(change) >= most:
        raise ConfigError(
            f"The indicated change is {change:+.1%}, so a max_premium_change of {most:.1%} cannot "
            "keep the total: raise it, or leave it out."
        )
    return float(
        np.exp(
            scipy.optimize.brentq(
                lambda log: _capped(current, np.exp(log) * new, most).sum() - new.sum(), -_FAR, _FAR
            )
        )
    )
