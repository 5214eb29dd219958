"""Models as versioned JSON."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from lossml_spark.errors import InputError
from lossml_spark.sources.paths import writing_file
from lossml_spark.summary import Summary
from lossml_spark.versions import FORMAT_VERSION, check_format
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


class StoredModel(ABC):
    """A fitted model that can be saved and loaded."""

    _kind: ClassVar[str]
    _summary: Summary | None

    @property
    def summary(self) -> Summary:
        """The metrics, notes, rejects and tables of the fit."""
        if self._summary is None:
            raise InputError("A loaded model has no summary: only the fit that made it does.")
        return self._summary

    @abstractmethod
    def _state(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self: ...

    def to_json(self) -> str:
        document = {"model": self._kind, "format_version": FORMAT_VERSION, **self._state()}
        return json.dumps(document, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            state = json.loads(text)
            if state["model"] != cls._kind:
                raise InputError(f"This is a {state['model']} model, not a {cls._kind} model.")
            check_format(state["format_version"], "The model")
            return cls._from_state(state)
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(f"This is not a saved lossml model ({error!r}).") from None

    def save(self, path: str | Path) -> None:
        """Write the model to one JSON file, whole or not at all."""
        with writing_file(Path(path)) as draft:
            draft.write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | Path | Warehouse) -> Self:
        """From a saved file, or from a warehouse as its last complete run left the model."""
        if isinstance(path, Warehouse):
            return cls.from_json(path.read(f"{cls._kind}_model").collect()[0]["model"])
        try:
            return cls.from_json(Path(path).read_text(encoding="utf-8"))
        except (OSError, UnicodeDecodeError, InputError) as error:
            raise InputError(f"Cannot load {path}: {error}") from None
