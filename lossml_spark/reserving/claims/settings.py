"""The settings of claim-level reserving."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lossml_spark.core.settings import Names, Settings, suggestion
from lossml_spark.evaluation.splits import Seed
from lossml_spark.sources.screening import RejectShare
from lossml_udfs.claims.booster import Rules

_MOST_SEARCHED = 10


class HistoryColumns(Settings):
    claim_id: Names = ["claim_id"]
    origin: str = "origin"
    report_delay: str | None = None
    report_date: str | None = None
    payment_date: str = "payment_date"
    amount: str = "amount"


class Boosting(Settings):
    loss: Literal["squared", "absolute", "huber"] = "squared"
    learning_rate: Annotated[float, Field(gt=0, le=1)] = Rules.learning_rate
    max_depth: Annotated[int, Field(ge=1, le=10)] = Rules.max_depth
    min_leaf: Annotated[int, Field(ge=1)] = Rules.min_leaf
    stages: Annotated[int, Field(ge=0)] = Rules.stages
    patience: Annotated[int, Field(ge=0)] = Rules.patience
    line_search: Literal["leaf", "global"] = "leaf"
    mini_updates: bool = True


class ClaimSettings(Settings):
    payments: Names | None = None
    features: Names
    categorical: list[str] = []
    modifiers: Literal["search"] | Names
    as_of_year: int | None = None
    max_age: Annotated[int, Field(ge=1, le=99)] = 99
    boosting: Boosting = Boosting()
    bootstrap: Annotated[int, Field(ge=0, le=10_000)] = 100
    max_worker_rows: Annotated[int, Field(ge=1)] = 1_000_000
    seed: Seed = 0
    max_reject_share: RejectShare = None
    columns: HistoryColumns = HistoryColumns()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.modifiers == "search":
            if len(self.features) > _MOST_SEARCHED:
                raise ValueError(
                    f"a search of every subset takes at most {_MOST_SEARCHED} features"
                )
        else:
            for name in set(self.modifiers) - set(self.features):
                raise ValueError(
                    f"modifiers: {name!r} is not a feature. {suggestion(name, self.features)}"
                )
        for name in set(self.features) & set(self.payments or []):
            raise ValueError(f"{name} is a payment, so as a feature it would give the future away")
        if self.columns.report_delay and self.columns.report_date:
            raise ValueError("give columns.report_delay or columns.report_date, not both")
        return self

    @property
    def rules(self) -> Rules:
        return Rules(**self.boosting.model_dump(), seed=self.seed)
