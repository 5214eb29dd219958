"""The settings of development and trend."""

from datetime import date
from typing import Annotated, Self

from pydantic import Field, model_validator

from lossml_spark.core.settings import Positive, Settings

Rate = Annotated[float, Field(gt=-1, lt=1)]


class TrendSettings(Settings):
    """A rate that is not given is fitted. `mix` has the features to allow for; by default, all."""

    to_date: date | None = None
    frequency: Rate | None = None
    severity: Rate | None = None
    mix: list[str] | None = None

    @model_validator(mode="after")
    def _has_a_date(self) -> Self:
        if self.to_date is None and (self.frequency or self.severity):
            raise ValueError("a rate needs to_date, the date whose cost level is wanted")
        return self


class RateChange(Settings):
    date: date
    change: Annotated[float, Field(gt=-1, le=2)]


class UltimateSettings(Settings):
    by: list[str] = []
    from_date: date | None = None
    tail: Positive = 1.0
    cap: Positive | None = None
    factors: dict[Annotated[int, Field(ge=1)], Positive] = {}
    count_factors: dict[Annotated[int, Field(ge=1)], Positive] = {}
    trend: TrendSettings = TrendSettings()
    rate_changes: list[RateChange] = []
