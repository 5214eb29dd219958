"""The settings of triangle reserving, and how its periods are numbered."""

import re
from datetime import date, timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lossml_spark.core.settings import Names, Settings, suggestion
from lossml_spark.evaluation.splits import Seed
from lossml_spark.sources.screening import RejectShare
from lossml_udfs.triangles.distributions import DISTRIBUTIONS
from lossml_udfs.triangles.reserve import Method

QUARTER = r"^ *([0-9]{4})[ -]?[Qq]([1-4]) *$"


class TriangleColumns(Settings):
    origin: str = "origin"
    lag: str = "lag"
    amount: str = "amount"
    exposure: str | None = None
    payment_date: str | None = None


class TriangleSettings(Settings):
    cumulative: bool | None = None
    keys: list[str] = []
    lags: Names | None = None
    period: Literal["year", "quarter"] = "year"
    as_of: int | date | str | None = None
    distributions: Names = ["gamma", "normal_k"]
    method: Literal["bayes", "mode"] = "bayes"
    shrinkage: Literal["laplace", "normal", "cauchy"] = "laplace"
    exposure_term: bool = False
    calendar: bool = False
    speed: bool = False
    reduce: bool = True
    draws: Annotated[int, Field(ge=400, le=40_000, multiple_of=4)] = 1600
    seed: Seed = 0
    max_reject_share: RejectShare = None
    columns: TriangleColumns = TriangleColumns()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        for name in self.distributions:
            if name not in DISTRIBUTIONS:
                raise ValueError(
                    f"distributions: there is no {name!r}. {suggestion(name, DISTRIBUTIONS)}"
                )
        if self.columns.payment_date and (self.cumulative or self.lags):
            raise ValueError("dated payments are neither cumulative nor in columns of lags")
        if self.cumulative is None and not self.columns.payment_date:
            raise ValueError("say whether the amounts are cumulative: cumulative = true or false")
        if self.method == "mode" and self.calendar:
            raise ValueError('the calendar term needs method = "bayes"')
        self.last_period()
        return self

    @property
    def fitting(self) -> Method:
        shared = {"shrinkage", "exposure_term", "calendar", "speed", "reduce", "draws", "seed"}
        return Method(self.method == "bayes", **self.model_dump(include=shared))

    def last_period(self) -> int | None:
        """`as_of` as a number: a year is itself, and quarters count from the year 0."""
        as_of, by_year = self.as_of, self.period == "year"
        if as_of is None or (isinstance(as_of, int) and by_year):
            return as_of
        if isinstance(as_of, date):
            after = as_of + timedelta(1)
            if after.day == 1 and after.month in ([1] if by_year else [1, 4, 7, 10]):
                return as_of.year if by_year else 4 * as_of.year + (as_of.month - 1) // 3
        elif not by_year and (quarter := re.match(QUARTER, str(as_of))):
            return 4 * int(quarter[1]) + int(quarter[2]) - 1
        example = "2024" if by_year else '"2024-Q4"'
        raise ValueError(f"as_of must be a {self.period}, such as {example}, or its last day")

    def label(self, period: int) -> int | str:
        return period if self.period == "year" else f"{period // 4}-Q{period % 4 + 1}"
