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
    claim_status: str | None = None
    close_date: str | None = None
    case_reserve: str | None = None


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
    cumulative: bool | None = None
    is_open: Names | None = None
    case_reserves: Names | None = None
    features: Names
    categorical: list[str] = []
    modifiers: Literal["search"] | Names
    as_of_year: int | None = None
    test_year: int | None = None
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

    @model_validator(mode="after")
    def _one_for_each_year(self) -> Self:
        if self.cumulative and not self.payments:
            raise ValueError("cumulative is for payments: each of dated_payments is one payment")
        columns = self.columns
        others = {
            "is_open": columns.claim_status or columns.close_date,
            "case_reserves": columns.case_reserve,
        }
        for key, other in others.items():
            if (names := getattr(self, key)) is None:
                continue
            if len(names) != len(self.payments or []):
                raise ValueError(f"{key} needs one column for each of payments")
            if other:
                raise ValueError(f"give {key} or the column {other}, not both")
            for name in set(self.features) & set(names):
                raise ValueError(
                    f"{name} is in {key}, so as a feature it would give the future away"
                )
        return self

    @property
    def has_handling(self) -> bool:
        """Whether any status or case reserve is mapped."""
        columns = self.columns
        mapped = (columns.claim_status, columns.close_date, columns.case_reserve)
        return any([self.is_open, self.case_reserves, *mapped])

    @property
    def rules(self) -> Rules:
        return Rules(**self.boosting.model_dump(), seed=self.seed)
