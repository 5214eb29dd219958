"""One job's small result tables, from a warehouse or from a fit, under the same names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from lossml_spark.errors import InputError
from lossml_spark.risk_tree.model import RiskTreeModel
from lossml_spark.severity.model import SeverityModel
from lossml_spark.stored import StoredModel
from lossml_spark.summary import Summary
from lossml_spark.warehouse.log import Entry
from lossml_spark.warehouse.warehouse import Warehouse

# The tables that are not called <job>_<name>.
_STORED_AS = {"groups": "risk_groups", "reserves": "triangle_reserves", "study": "claim_study_ages"}


@dataclass(frozen=True)
class Results:
    """`table` gives an empty frame for one that the job did not make."""

    job: str
    table: Callable[[str], pd.DataFrame]
    settings: Mapping[str, Any]
    tree: RiskTreeModel | None

    @property
    def territory(self) -> str:
        return self.settings["territory"] or self.settings["segments"][0]


def of_run(warehouse: Warehouse, run: Entry) -> Results:
    @cache
    def table(name: str) -> pd.DataFrame:
        stored = _STORED_AS.get(name, f"{run.job}_{name}")
        if stored not in run.outputs:
            return pd.DataFrame()
        return warehouse._fetch(stored, run.outputs[stored]).drop(columns="run_id")

    tree = RiskTreeModel.from_json(table("model")["model"][0]) if run.job == "risk_tree" else None
    return Results(run.job, table, run.configuration, tree)


def of_fit(fit: StoredModel | Summary) -> Results:
    summary = fit if isinstance(fit, Summary) else fit._summary
    tables = {"metrics": summary.metrics, **summary.tables} if summary else {}
    if isinstance(fit, RiskTreeModel | SeverityModel):
        tables |= fit._rating_tables()
    job = getattr(fit, "_kind", "triangle_reserve" if "reserves" in tables else "claim_study")
    if isinstance(fit, Summary) and not tables.keys() & {"reserves", "study"}:
        raise InputError("This is a model's summary: give the model itself.")
    tree = fit if isinstance(fit, RiskTreeModel) else None
    settings = fit._settings.model_dump() if isinstance(fit, SeverityModel) else {}
    return Results(job, lambda name: tables.get(name, pd.DataFrame()), settings, tree)


def triangle_totals(results: Results) -> tuple[list[str], pd.DataFrame]:
    """The keys, and each triangle's selected total."""
    reserves = results.table("reserves")
    keys = list(reserves.columns[: reserves.columns.get_loc("distribution")])
    return keys, reserves[reserves["selected"] & reserves["origin"].isna()]
