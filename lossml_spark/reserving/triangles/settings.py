"""The settings of triangle reserving."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lossml_spark.core.settings import Names, suggestion
from lossml_spark.evaluation.splits import Seed
from lossml_spark.experience.triangles.layout import PlaceColumns, TriangleLayout
from lossml_udfs.triangles.distributions import DISTRIBUTIONS
from lossml_udfs.triangles.reserve import Method


class TriangleColumns(PlaceColumns):
    amount: str = "amount"


class TriangleSettings(TriangleLayout):
    distributions: Names = ["gamma", "normal_k"]
    method: Literal["bayes", "mode"] = "bayes"
    shrinkage: Literal["laplace", "normal", "cauchy"] = "laplace"
    exposure_term: bool = False
    calendar: bool = False
    speed: bool = False
    reduce: bool = True
    draws: Annotated[int, Field(ge=400, le=40_000, multiple_of=4)] = 1600
    seed: Seed = 0
    columns: TriangleColumns = TriangleColumns()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        for name in self.distributions:
            if name not in DISTRIBUTIONS:
                raise ValueError(
                    f"distributions: there is no {name!r}. {suggestion(name, DISTRIBUTIONS)}"
                )
        if self.cumulative is None and not self.columns.payment_date:
            raise ValueError("say whether the amounts are cumulative: cumulative = true or false")
        if self.method == "mode" and self.calendar:
            raise ValueError('the calendar term needs method = "bayes"')
        return self

    @property
    def fitting(self) -> Method:
        shared = {"shrinkage", "exposure_term", "calendar", "speed", "reduce", "draws", "seed"}
        return Method(self.method == "bayes", **self.model_dump(include=shared))
