"""The settings of triangle reserving."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from lossml_spark.core.settings import Names, as_list, suggestion
from lossml_spark.evaluation.splits import Seed
from lossml_spark.experience.triangles.layout import PlaceColumns, TriangleLayout
from lossml_spark.reserving.review.settings import SpotRates
from lossml_udfs.triangles.distributions import DISTRIBUTIONS
from lossml_udfs.triangles.reserve import Method

_OF_A_FIT = ("shrinkage", "exposure_term", "calendar", "speed", "reduce", "draws")
_OWN_SETTINGS = {
    "venter": ("distributions", "method", *_OF_A_FIT),
    "credibility": (
        "peers_by",
        "tail",
        "tail_error",
        "discount",
        "total_by",
        "correlation",
        "correlations",
    ),
}
_TAILS = ("exponential", "inverse_power", "reported")


class TriangleColumns(PlaceColumns):
    amount: str = "amount"
    reported: str | None = None


class TriangleSettings(TriangleLayout):
    model: Literal["credibility", "venter"] = "credibility"
    columns: TriangleColumns = TriangleColumns()
    seed: Seed = 0

    peers_by: list[str] | Literal[False] | None = None
    tail: Any = None
    tail_error: Annotated[float, Field(ge=0, le=5)] = 0.5
    discount: SpotRates = [0.0]
    total_by: list[str] = []
    correlation: Annotated[float, Field(ge=0, le=1)] = 0.25
    correlations: dict[str, dict[str, Annotated[float, Field(ge=-1, le=1)]]] = {}

    distributions: Names = ["gamma", "normal_k"]
    method: Literal["bayes", "mode"] = "bayes"
    shrinkage: Literal["laplace", "normal", "cauchy"] = "laplace"
    exposure_term: bool = False
    calendar: bool = False
    speed: bool = False
    reduce: bool = True
    draws: Annotated[int, Field(ge=400, le=40_000, multiple_of=4)] = 1600

    @model_validator(mode="before")
    @classmethod
    def _model_of_the_settings(cls, given: Any) -> Any:
        """Whoever sets anything of Venter's model means that model."""
        is_venter = isinstance(given, dict) and given.keys() & _OWN_SETTINGS["venter"]
        return {"model": "venter", **given} if is_venter else given

    @field_validator("peers_by", "total_by", mode="before")
    @classmethod
    def _one_key_or_more(cls, given: Any) -> Any:
        return as_list(given) if isinstance(given, str) else given

    @field_validator("tail")
    @classmethod
    def _factor_or_curve(cls, given: Any) -> Any:
        is_factor = type(given) in (int, float) and 0.5 <= given < 100
        if given is None or given in _TAILS or is_factor:
            return given
        raise ValueError(
            'should be a factor such as 1.05, "exponential", "inverse_power" or "reported"'
        )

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
        for setting, names in (("peers_by", self.peers_by or []), ("total_by", self.total_by)):
            for name in names:
                if name not in self.keys:
                    raise ValueError(
                        f"{setting}: {name!r} is not in keys. {suggestion(name, self.keys)}"
                    )
        if self.tail == "reported" and not self.columns.reported:
            raise ValueError('tail = "reported" needs columns.reported')
        return self

    @model_validator(mode="after")
    def _of_one_model(self) -> Self:
        other = "credibility" if self.model == "venter" else "venter"
        fields = type(self).model_fields
        foreign = [key for key in _OWN_SETTINGS[other] if getattr(self, key) != fields[key].default]
        if self.model == "venter" and self.columns.reported:
            foreign.append("columns.reported")
        if foreign:
            raise ValueError(
                f'{foreign[0]} is a setting of model = "{other}", and the other settings ask for '
                f'"{self.model}": leave out those of one of them'
            )
        return self

    def fitting(self, years: float) -> Method:
        """Venter's, for periods of so many years."""
        shared = self.model_dump(include={*_OF_A_FIT, "seed"})
        return Method(self.method == "bayes", years=years, **shared)
