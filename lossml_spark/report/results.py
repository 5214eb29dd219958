"""One job's small result tables, from a warehouse or from a fit, under the same names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Summary
from lossml_spark.warehouse.log import Entry
from lossml_spark.warehouse.models import StoredModel, table_from_state
from lossml_spark.warehouse.store import TableStore


@dataclass(frozen=True)
class Results:
    """`table` gives an empty frame for one that the job did not make. `shown` is the terminal's."""

    job: str
    table: Callable[[str], pd.DataFrame]
    settings: Mapping[str, Any]
    model: Callable[[], StoredModel] | None = None
    shown: pd.DataFrame = field(default_factory=pd.DataFrame)


def of_run(store: TableStore, run: Entry, own_names: Mapping[str, str]) -> Results:
    @cache
    def table(name: str) -> pd.DataFrame:
        stored = own_names.get(name, f"{run.job}_{name}")
        if stored not in run.outputs:
            return pd.DataFrame()
        return store.fetch(stored, run.outputs[stored]).drop(columns="run_id")

    def model() -> StoredModel:
        return StoredModel.kinds[run.job].from_json(table("model")["model"][0])

    shown = table_from_state(run.findings["table"])
    return Results(run.job, table, run.configuration, model, shown)


def of_fit(fit: StoredModel | Summary) -> Results:
    if isinstance(fit, Summary):
        if fit.job in StoredModel.kinds:
            raise InputError("This is a model's summary: give the model itself.")
        return Results(fit.job, _among(fit, {}), {})
    tables = _among(fit.fit_summary, fit.rating_tables())
    return Results(fit.kind, tables, fit.settings.model_dump(), lambda: fit)


def _among(
    summary: Summary | None, more: Mapping[str, pd.DataFrame]
) -> Callable[[str], pd.DataFrame]:
    tables = {"metrics": summary.metrics, **summary.tables, **more} if summary else more
    return lambda name: tables.get(name, pd.DataFrame())
