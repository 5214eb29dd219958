"""Ready-made prices, which are tested beside the models but never fitted or saved."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.frames import col
from lossml_spark.premium.settings import Competitor
from lossml_spark.sources.table import Table
from lossml_spark.warehouse.models import StoredModel

_PRICE = "pure_premium"


def with_prices(table: Table, competitors: Mapping[str, Competitor]) -> tuple[Table, list[str]]:
    """The records with a column for each competitor's price, and the names of those columns."""
    columns = []
    for name, competitor in competitors.items():
        setting = f"competitors.{name}"
        if competitor.model is None:
            columns += table.require(setting, competitor.column or "")
            continue
        model, column = _loaded(setting, competitor.model), f"the price of {name}"
        if _PRICE in table.dtypes:
            raise InputError(f"{table.name} already has {_PRICE}: rename it for {setting}.")
        try:
            scored = model.transform(table) if hasattr(model, "transform") else table.frame
        except InputError as error:
            raise InputError(f"{setting}: {error}") from None
        if _PRICE not in scored.columns:
            raise ConfigError(f"{setting}: this {model.kind} model gives no pure premium.")
        priced = scored.select(*map(col, table.frame.columns), F.col(_PRICE).alias(column))
        table = replace(table, frame=priced)
        columns.append(column)
    return table, columns


def _loaded(setting: str, model: str | StoredModel) -> StoredModel:
    if isinstance(model, StoredModel):
        return model
    if model in StoredModel.kinds:
        raise ConfigError(f"{setting}: outside a job, give the fitted {model} model or its file.")
    for kind in StoredModel.kinds.values():
        with suppress(InputError):
            return kind.load(model)
    raise InputError(
        f"{setting}: model must be {', '.join(StoredModel.kinds)} or a saved model's file, "
        f"not {model}."
    )
