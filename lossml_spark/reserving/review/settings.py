"""The settings of a reserve review, and the actuary's selections among them."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from lossml_spark.core.settings import Names, Positive, Settings, as_list, config_folder, suggestion
from lossml_spark.evaluation.splits import Seed
from lossml_spark.experience.triangles.layout import PlaceColumns, TriangleLayout, When
from lossml_spark.storage.paths import locate, read_file
from lossml_udfs.review import ultimates
from lossml_udfs.review.stack import PAID, REPORTED
from lossml_udfs.review.tails import CURVE_STEPS
from lossml_udfs.review.ultimates import EXPECTED_LOSS_RATIO, Method

WITH_EXPOSURE = (ultimates.BORNHUETTER_FERGUSON, ultimates.BENKTANDER, ultimates.CAPE_COD)
METHODS = {
    f"{basis}_{name}": Method(basis, name)
    for basis in (PAID, REPORTED)
    for name in (ultimates.CHAIN_LADDER, *WITH_EXPOSURE, ultimates.MUNICH)
} | {EXPECTED_LOSS_RATIO.name: EXPECTED_LOSS_RATIO}

Rate = Annotated[float, Field(gt=-0.5, lt=1)]  # so that 4 is not taken for 4%
SpotRates = Annotated[list[Rate], BeforeValidator(as_list), Field(min_length=1)]
_CURVES = ("exponential", "inverse_power")


class ReviewColumns(PlaceColumns):
    paid: str | None = None
    reported: str | None = None
    claim_count: str | None = None
    claim_id: Names | None = None


class Link(Settings):
    """The link ratio of an origin from an age, in months, to the next."""

    origin: When
    age: int


class Rules(Settings):
    """What may be said of all triangles, or in a selection of some."""

    average: Literal["volume", "simple"] | None = None
    last: Annotated[int, Field(ge=1)] | None = None
    without_high_low: bool | None = None
    skip_zeros: bool | None = None
    tail: float | str | None = None
    loss_ratio: Positive | None = None
    weights: dict[str, Annotated[float, Field(ge=0)]] | None = None

    @field_validator("tail")
    @classmethod
    def _factor_or_curve(cls, given: float | str | None) -> float | str | None:
        if given is None or given in _CURVES or (isinstance(given, float) and given >= 0.5):
            return given
        raise ValueError('should be a factor such as 1.05, "exponential" or "inverse_power"')

    @field_validator("weights")
    @classmethod
    def _of_known_methods(cls, given: dict[str, float] | None) -> dict[str, float] | None:
        for name in given or {}:
            if name not in METHODS:
                raise ValueError(f"there is no method {name!r}. {suggestion(name, METHODS)}")
        if given is not None and not any(given.values()):
            raise ValueError("some method must have a weight above 0")
        return given


class Selection(Rules):
    """`segment`, `basis` and `origins` say what it is for. A later one overrides an earlier."""

    segment: dict[str, str | int] = {}
    basis: Literal["paid", "reported", "claim_count"] | None = None
    origins: Annotated[list[When], BeforeValidator(as_list), Field(min_length=1)] | None = None
    exclude: list[Link] = []
    factors: dict[int, Positive] = {}  # by the age, in months, that each leads from
    ultimate: float | None = None
    reason: str | None = None

    @property
    def shapes_pattern(self) -> bool:
        averaging = (self.average, self.last, self.without_high_low, self.skip_zeros, self.tail)
        return any(own is not None for own in averaging) or bool(self.exclude or self.factors)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.origins and self.shapes_pattern:
            raise ValueError("factors and tails are for all origins: make them a selection apart")
        if self.basis and any(
            v is not None for v in (self.loss_ratio, self.weights, self.ultimate)
        ):
            raise ValueError("loss_ratio, weights and ultimate have no basis")
        if self.ultimate is not None and len(self.origins or []) != 1:
            raise ValueError("an ultimate is for one origin: name it in origins")
        return self


class ReviewSettings(Rules, TriangleLayout):
    columns: ReviewColumns = ReviewColumns()
    selections: list[Selection] = []
    tail_steps: Annotated[int, Field(ge=1, le=1200)] = CURVE_STEPS
    trend: Rate = 0.0
    decay: Annotated[float, Field(gt=0, le=1)] = 1.0
    bootstrap: Annotated[int, Field(ge=0, le=1_000_000)] = 1000
    seed: Seed = 0
    discount: SpotRates = [0.0]
    percentile: Annotated[float, Field(ge=0.5, lt=1)] = 0.75
    previous_as_of: When | None = None

    @field_validator("selections", mode="before")
    @classmethod
    def _from_file(cls, given: Any, info: ValidationInfo) -> Any:
        """A file is read at once, so that the run logs what it says and not where it was."""
        if not isinstance(given, str | Path):
            return given
        content = read_file(file := locate(given, config_folder(info)))
        try:
            document = tomllib.loads(content.decode("utf-8-sig"))
        except ValueError as error:
            raise ValueError(f"{file} is not valid TOML: {error}") from None
        if set(document) - {"selections"}:
            raise ValueError(f"{file} must hold nothing but [[selections]] tables")
        return document.get("selections", [])

    @model_validator(mode="after")
    def _agree(self) -> Self:
        for selection in self.selections:
            for name in selection.segment:
                if name not in self.keys:
                    raise ValueError(
                        f"selections: {name!r} is not in keys. {suggestion(name, self.keys)}"
                    )
        if self.columns.claim_count and self.columns.claim_id:
            raise ValueError("columns: claims are counted by claim_count or by claim_id, not both")
        if 0 < self.bootstrap < 100:
            raise ValueError("bootstrap: give at least 100 draws, or 0 for none")
        return self
