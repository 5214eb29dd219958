"""Validated settings. An estimator's arguments and its configuration keys are the same fields."""

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from lossml_spark.core.errors import ConfigError


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[list[str], BeforeValidator(as_list), Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
Base = TypeVar("Base", bound="Settings")


def config_folder(info: ValidationInfo) -> Path | str:
    """What paths are relative to: the configuration file's folder or URI, or the working folder."""
    return (info.context or {}).get("folder", Path())


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest known word, or else the list of them.

    >>> suggestion("max_eror", ["cap", "max_error"])
    "Did you mean 'max_error'?"
    """
    by_lower = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean {by_lower[near[0]]!r}?"
    return f"There is: {', '.join(list(by_lower.values())[:40]) or 'nothing'}."


def explain(error: ValidationError) -> str:
    """One line for each faulty setting, by its dotted key."""
    lines = []
    for fault in error.errors():
        key = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
        if fault["type"] == "missing":
            cause = "this setting is required"
        elif fault["type"] == "value_error":
            cause = fault["msg"].removeprefix("Value error, ")
        else:
            cause = f"{fault['msg'].removeprefix('Input ')}, not {fault['input']!r}"
        lines.append(f"{key}: {cause}" if key else cause)
    return "\n".join(dict.fromkeys(lines))


class Settings(BaseModel):
    """Immutable settings that refuse an unknown key and suggest the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise ConfigError(explain(error)) from None

    # Nested settings then skip this __init__, so that an error keeps its whole dotted key.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def narrowed(self, base: type[Base]) -> Base:
        """These settings, without what an estimator or a job has added to `base`."""
        return base(**self.model_dump(include=set(base.model_fields)))

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggestion(key, cls.model_fields)}")
        return given
