"""The TOML configuration: one section for each job."""

import codecs
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr, ValidationError, ValidationInfo, create_model, field_validator

from lossml_jobs.catalogue import JOBS
from lossml_jobs.job import Job
from lossml_spark import ConfigError, InputError, Source
from lossml_spark.core.secrets import remember_secrets
from lossml_spark.core.settings import Settings, config_folder, explain
from lossml_spark.storage.paths import Place, as_place, folder_of, is_remote, locate, read_file
from lossml_spark.warehouse.location import is_name


class Configuration(Settings):
    """The keys at the top of the file. `load` adds a section for each job."""

    warehouse: str | None = None
    title: str | None = None
    report: bool | str = True
    spark: dict[str, str] = {}
    strict: bool = False

    _folder: Place = PrivateAttr(Path())

    def model_post_init(self, context: Any) -> None:
        self._folder = (context or {}).get("folder", Path())

    @property
    def folder(self) -> Place:
        """What its paths are relative to."""
        return self._folder

    def job(self, section: str) -> Job | None:
        return getattr(self, section, None)

    @field_validator("warehouse")
    @classmethod
    def _locate(cls, given: str, info: ValidationInfo) -> str:
        """Only a session can tell whether a bare name is a schema's."""
        as_place(given)  # refuses a key in a URI
        return given if is_name(given) or is_remote(given) else locate(given, config_folder(info))

    @field_validator("report")
    @classmethod
    def _locate_report(cls, given: bool | str, info: ValidationInfo) -> bool | str:
        return given if isinstance(given, bool) else locate(given, config_folder(info))

    @field_validator("spark", mode="before")
    @classmethod
    def _flatten(cls, given: Any) -> Any:
        """TOML reads driver.memory as a table within a table; Spark wants spark.driver.memory."""
        if not isinstance(given, dict):
            return given
        remember_secrets(settings := dict(_spark_settings("", given)))
        return settings


_SECTIONS: dict[str, Any] = {job.section: (job | None, None) for job in JOBS}
_WithJobs = create_model("WithJobs", __base__=Configuration, **_SECTIONS)


def _spark_settings(prefix: str, table: dict[str, Any]) -> list[tuple[str, str]]:
    settings = []
    for key, value in table.items():
        if isinstance(value, dict):
            settings += _spark_settings(f"{prefix}{key}.", value)
        else:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            settings.append(("spark." + (prefix + key).removeprefix("spark."), text))
    return settings


def load(file: Place | None, changes: Sequence[str] = (), strict: bool = False) -> Configuration:
    """Read a file, apply each `section.key=value`, and check the whole."""
    document = as_document(changes, _read(file) if file else None)
    if strict:
        document["strict"] = True
    try:
        return _WithJobs.model_validate(
            document, context={"folder": folder_of(file or "lossml.toml")}
        )
    except ValidationError as error:
        raise ConfigError(f"{f'{file}: ' if file else ''}{explain(error)}") from None


def as_document(changes: Sequence[str], document: dict[str, Any] | None = None) -> dict[str, Any]:
    document = document or {}
    for change in changes:
        _apply(document, change)
    return document


def _read(file: Place) -> dict[str, Any]:
    try:
        raw = read_file(file)
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except InputError as error:
        raise ConfigError(str(error)) from None
    except ValueError as error:
        raise ConfigError(f"{file} is not valid TOML: {error}.") from None


def _apply(document: dict[str, Any], change: str) -> None:
    dotted, equals, text = change.partition("=")
    if not equals:
        raise ConfigError(f"--set {change}: write it as section.key=value.")
    *tables, key = dotted.strip().split(".")
    for name in tables:
        if isinstance(document.get(name), str) and key in Source.model_fields:
            document[name] = {"path": document[name]}
        document = document.setdefault(name, {})
        if not isinstance(document, dict):
            raise ConfigError(f"--set {change}: {name} is a value, and has no keys.")
    try:
        document[key] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        document[key] = text
