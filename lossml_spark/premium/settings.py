"""The settings of a comparison of premium models."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lossml_spark.core.settings import Names, Positive, Settings, suggestion
from lossml_spark.evaluation.splits import Seed
from lossml_spark.experience.layout import OpenClaims
from lossml_spark.sources.screening import RejectShare
from lossml_udfs.premium.study import MODELS


class PremiumColumns(Settings):
    policy_id: Names | None = None
    loss: str | None = None
    exposure: str = "exposure"
    incurred: str | None = None
    claim_count: str | None = None
    tariff: str | None = None


class PremiumSettings(Settings):
    features: Names | None = None
    categorical: list[str] = []
    log_features: list[str] = []
    models: Names = ["glm", "gam", "gbm", "xgboost"]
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
            if name not in MODELS:
                raise ValueError(f"models: there is no {name!r}. {suggestion(name, MODELS)}")
        if len(set(self.models)) < len(self.models):
            raise ValueError("models names one twice")
        if self.bootstrap == 1:
            raise ValueError("bootstrap needs at least 2 samples to give a variance")
        return self
