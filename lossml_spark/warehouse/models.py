"""The contract of a fitted model: it is stored as versioned JSON, scored and exported."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd
from pyspark.sql import Column, DataFrame

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Summary
from lossml_spark.core.settings import Settings
from lossml_spark.core.versions import FORMAT_VERSION, check_format
from lossml_spark.sources.source import Input
from lossml_spark.sources.table import Table
from lossml_spark.storage.paths import read_file, writing_file
from lossml_spark.warehouse.warehouse import Warehouse


def table_state(table: pd.DataFrame) -> dict[str, Any]:
    """A small table in JSON's terms, with every digit kept."""
    return {
        name: {
            "dtype": str(column.dtype),
            "values": [None if pd.isna(v) else v for v in column.tolist()],
        }
        for name, column in table.items()
    }


def table_from_state(state: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({k: pd.Series(v["values"], dtype=v["dtype"]) for k, v in state.items()})


class Scored(NamedTuple):
    """The rows as given, the same with a model's columns, and why one has no rate (or null)."""

    given: Table
    rows: DataFrame
    fault: Column


class StoredModel(ABC):
    """`kind` is the job that fits it. A loaded model has no `fit_summary`."""

    kinds: ClassVar[dict[str, type["StoredModel"]]] = {}
    kind: ClassVar[str]
    forms: ClassVar[tuple[str, ...]] = ("json",)  # those that it can be exported in
    score_options: ClassVar[tuple[str, ...]] = ()  # what `score` takes besides the rows
    score_groups: ClassVar[tuple[str, ...]] = ()  # the columns that scored rows are counted by
    settings: Settings
    fit_summary: Summary | None

    def __init_subclass__(cls) -> None:
        StoredModel.kinds[cls.kind] = cls

    @property
    def summary(self) -> Summary:
        """The metrics, warnings, notes, rejects and tables of the fit."""
        if self.fit_summary is None:
            raise InputError("A loaded model has no summary: only the fit that made it does.")
        return self.fit_summary

    @abstractmethod
    def score(self, records: Input, **options: Any) -> Scored:
        """`transform`, with what the score job needs to reject a row."""

    def rating_tables(self) -> dict[str, pd.DataFrame]:
        """The sheets of its export as xlsx or csv."""
        return {}

    def as_text(self, form: str) -> str:
        """Its export in any other of its `forms`."""
        return self.to_json()

    @abstractmethod
    def _state(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self: ...

    def to_json(self) -> str:
        document = {"model": self.kind, "format_version": FORMAT_VERSION, **self._state()}
        return json.dumps(document, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            state = json.loads(text)
            if state["model"] != cls.kind:
                raise InputError(f"This is a {state['model']} model, not a {cls.kind} model.")
            check_format(state["format_version"], "The model")
            return cls._from_state(state)
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(f"This is not a saved lossml model ({error!r}).") from None

    @classmethod
    def from_table(cls, stored: DataFrame) -> Self:
        return cls.from_json(stored.collect()[0]["model"])

    def save(self, path: str | Path) -> None:
        """Write the model to one JSON file, at a path or a URI, whole or not at all."""
        with writing_file(path) as draft:
            draft.write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | Path | Warehouse) -> Self:
        """From a saved file, or from a warehouse as its last complete run left the model."""
        if isinstance(path, Warehouse):
            table = f"{cls.kind}_model"
            return cls.from_json(path.store.fetch(table, path.log.version(table))["model"][0])
        content = read_file(path)
        try:
            return cls.from_json(content.decode("utf-8"))
        except (UnicodeDecodeError, InputError) as error:
            raise InputError(f"Cannot load {path}: {error}") from None
