"""The settings of a risk tree."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator
from scipy.special import ndtri

from lossml_spark.core.settings import Names, Positive
from lossml_spark.evaluation.splits import SplitSettings
from lossml_spark.experience.layout import Layout, OpenClaims, RecordColumns


class TreeSettings(SplitSettings):
    features: Names | None = None
    categorical: list[str] = []
    max_error: Positive = 0.05
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.90
    cap: Positive | None = None
    open_claims: OpenClaims = None
    family: Literal["lognormal", "gamma"] = "lognormal"
    shrink: bool = False
    monotone: dict[str, Literal["increasing", "decreasing"]] = {}
    bins: Annotated[int, Field(ge=2, le=250)] = 32
    thresholds: Literal["best", "bins"] = "best"
    min_evidence: Annotated[float, Field(ge=0)] = 2.33
    max_depth: Annotated[int, Field(ge=1, le=30)] = 20
    compare: bool = False
    columns: RecordColumns = RecordColumns()

    @model_validator(mode="after")
    def _comparison_needs_test_data(self) -> Self:
        if self.compare and self.test_share == 0:
            raise ValueError("compare needs a test_share above 0")
        return self

    @property
    def layout(self) -> Layout:
        return Layout(
            self.columns,
            self.features,
            self.categorical,
            self.seed,
            self.max_reject_share,
            self.cap,
            self.open_claims,
        )

    @property
    def z(self) -> float:
        return float(ndtri((1 + self.confidence) / 2))

    @property
    def max_fse(self) -> float:
        """Equation 14."""
        return self.max_error / self.z
