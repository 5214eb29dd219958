"""The settings of a rating plan."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from lossml_spark.core.settings import Names, Positive, Settings, Share, config_folder
from lossml_spark.evaluation.splits import Seed
from lossml_spark.experience.layout import OpenClaims, RecordColumns
from lossml_spark.sources.screening import RejectShare
from lossml_spark.storage.paths import locate

Change = Annotated[float, Field(gt=0, lt=1)]
Kind = Literal["frequency_severity", "tweedie", "frequency"]


class Expenses(Settings):
    """`fixed` is for a unit of exposure, `variable` a share of premium, and `claims` of losses."""

    fixed: Annotated[float, Field(ge=0)] = 0.0
    variable: Share = 0.0
    claims: Share = 0.0


class PlanSettings(Settings):
    features: Names | None = None
    categorical: list[str] = []
    model: Kind | None = None
    power: Annotated[float, Field(gt=1, lt=2)] = 1.5
    interactions: Annotated[int, Field(ge=0, le=30)] = 5
    bins: Annotated[int, Field(ge=2, le=250)] = 100
    cap: Positive | None = None
    open_claims: OpenClaims = None
    territories: dict[str, Annotated[list[str], Field(min_length=2, max_length=2)]] = {}

    monotone: dict[str, Literal["increasing", "decreasing"]] = {}
    bands: dict[str, Annotated[list[float], Field(min_length=1)]] = {}
    base_levels: dict[str, str | bool | float] = {}
    fixed: dict[str, dict[str, Positive]] = {}
    offset: str | None = None
    controls: list[str] = []
    current_plan: str | None = None
    max_factor_change: Change | None = None
    decimals: Annotated[int, Field(ge=1, le=8)] | None = None
    edited: str | None = None

    expenses: Expenses | None = None
    profit: Annotated[float, Field(gt=-1, lt=1)] | None = None
    max_premium_change: Change | None = None

    test_share: Share = 0.1
    compare: bool = True
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.90
    seed: Seed = 0
    max_reject_share: RejectShare = None
    columns: RecordColumns = RecordColumns()

    @field_validator("current_plan", "edited", mode="before")
    @classmethod
    def _locate(cls, given: str | None, info: ValidationInfo) -> str | None:
        return locate(str(given), config_folder(info)) if given else None

    @model_validator(mode="after")
    def _agree(self) -> Self:
        for name, edges in self.bands.items():
            if any(low >= high for low, high in pairwise(edges)):
                raise ValueError(f"bands: the edges of {name} must rise")
        if self.max_factor_change and not self.current_plan:
            raise ValueError("max_factor_change needs a current_plan to measure the change from")
        if self.has_expenses and self.loss_share <= 0:
            raise ValueError("expenses.variable and profit leave nothing of the premium for losses")
        return self

    @property
    def has_expenses(self) -> bool:
        return self.expenses is not None or self.profit is not None

    @property
    def loss_share(self) -> float:
        """What is left of a premium for losses and fixed expenses."""
        return 1 - (self.expenses or Expenses()).variable - (self.profit or 0.0)

    @property
    def loadings(self) -> tuple[float, float]:
        """The premium is the first times the pure premium, plus the second."""
        expenses = self.expenses or Expenses()
        return (1 + expenses.claims) / self.loss_share, expenses.fixed / self.loss_share
