"""The settings that say how a table holds its triangles."""

from contextlib import suppress
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.settings import Names, Settings
from lossml_spark.experience.triangles.periods import Day, Period, Periods, read_label
from lossml_spark.sources.screening import RejectShare


def _date_or_label(given: int | date | str) -> int | date | str:
    if isinstance(given, str):
        with suppress(ValueError):
            return date.fromisoformat(given)
    if not isinstance(given, date) and not read_label(str(given), None, may_be_fiscal=True):
        raise ValueError(
            f'{given!r} is not a date, or a period such as 2024, "2024-Q2" or "2024/25"'
        )
    return given


When = Annotated[int | date | str, AfterValidator(_date_or_label)]


class PlaceColumns(Settings):
    """The columns that place an amount in a triangle, and each origin's exposure."""

    origin: str = "origin"
    lag: str = "lag"
    valuation: str | None = None
    payment_date: str | None = None
    exposure: str | None = None


class TriangleLayout(Settings):
    cumulative: bool | None = None
    keys: list[str] = []
    lags: Names | None = None
    period: Period | None = None
    development: Period | None = None
    year_end: Annotated[int, Field(ge=1, le=12)] | None = None
    as_of: When | None = None
    absent: Literal["zero", "unknown"] | None = None
    newest_origin: Literal["to_date", "whole"] | None = None
    last_origin: When | None = None
    max_reject_share: RejectShare = None
    columns: PlaceColumns = PlaceColumns()

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        columns = self.columns
        if columns.payment_date and (self.cumulative or self.lags or columns.valuation):
            raise ValueError("dated payments are neither cumulative nor in columns of lags")
        if self.cumulative and self.absent == "zero":
            raise ValueError(
                'absent = "zero" is for increments: a cumulative cell cannot be left out'
            )
        if len(set(self.keys)) < len(self.keys):
            raise ValueError("keys: a column is named twice")
        return self


def day_of(setting: str, given: int | date | str, periods: Periods) -> Day:
    """A date, or the last day of the period that a label names."""
    is_yearly = periods.months == 12
    may_be_fiscal = is_yearly and (periods.is_fiscal or "/" in str(given))
    span = None
    if not isinstance(given, date):
        span = read_label(str(given), periods.year_end, may_be_fiscal=may_be_fiscal)
    if periods.has_fiscal_labels and not periods.year_end and not (span and span.is_fiscal):
        raise ConfigError(
            f"{setting} = {given} cannot be placed among fiscal years: set year_end to the month "
            "in which they end, such as 6."
        )
    if isinstance(given, date):
        return Day.of(given)
    if span is None or (span.is_fiscal and not periods.is_fiscal):
        raise ConfigError(f"{setting} = {given} is a fiscal year, and the origins are not.")
    return Day(span.end)
