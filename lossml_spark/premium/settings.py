"""The settings of a comparison of premium models."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    InstanceOf,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from lossml_spark.core.settings import Names, Positive, Settings, config_folder, suggestion
from lossml_spark.evaluation.splits import Seed
from lossml_spark.experience.layout import OpenClaims
from lossml_spark.sources.screening import RejectShare
from lossml_spark.storage.paths import locate
from lossml_spark.warehouse.models import StoredModel
from lossml_udfs.premium.assessment import TARIFF
from lossml_udfs.premium.study import KINDS, MODELS


class PremiumColumns(Settings):
    policy_id: Names | None = None
    loss: str | None = None
    exposure: str = "exposure"
    incurred: str | None = None
    claim_count: str | None = None
    tariff: str | None = None
    offset: str | None = None


class Competitor(Settings):
    """A ready-made price: a column of the records, or a fitted model, its file or its job."""

    column: str | None = None
    model: str | InstanceOf[StoredModel] | None = None
    out_of_sample: bool = False  # whether it was made without the losses of this book

    @field_validator("model", mode="before")
    @classmethod
    def _locate(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, str | Path):
            return given
        if (job := str(given).replace("-", "_")) in StoredModel.kinds:
            return job
        return locate(given, config_folder(info))

    @field_serializer("model")
    def _named(self, model: str | StoredModel | None) -> str | None:
        return model.kind if isinstance(model, StoredModel) else model

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if (self.column is None) == (self.model is None):
            raise ValueError("give either column or model")
        return self


class PremiumSettings(Settings):
    features: Names | None = None
    categorical: list[str] = []
    log_features: list[str] = []
    models: Names = ["glm", "gam", "gbm", "xgboost"]
    allow_constant: bool = True
    competitors: dict[str, Competitor] = {}
    base_levels: dict[str, str | bool | int | float] = {}
    power: Annotated[float, Field(gt=1, lt=2)] | None = None
    cap: Positive | None = None
    open_claims: OpenClaims = None
    test_share: Annotated[float, Field(gt=0, lt=1)] = 0.3
    repeats: Annotated[int, Field(ge=1, le=100)] = 1
    bootstrap: Annotated[int, Field(ge=0, le=1000)] = 0
    max_worker_rows: Annotated[int, Field(ge=100)] = 2_000_000
    too_big: Literal["distribute", "sample"] = "distribute"
    seed: Seed = 0
    max_reject_share: RejectShare = None
    columns: PremiumColumns = PremiumColumns()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        for name in self.models:
            if name not in MODELS and name in StoredModel.kinds:
                raise ValueError(
                    f"models: {name} is fitted by its own job. "
                    f'Enter it as competitors.{name} = {{ model = "{name}" }}'
                )
            if name not in MODELS:
                raise ValueError(f"models: there is no {name!r}. {suggestion(name, MODELS)}")
        if len(set(self.models)) < len(self.models):
            raise ValueError("models names one twice")
        for name in self.competitors:
            if name in (*KINDS, TARIFF, "tweedie"):
                raise ValueError(f"competitors: the name {name!r} is taken; choose another")
        if self.bootstrap == 1:
            raise ValueError("bootstrap needs at least 2 samples to give a variance")
        return self
