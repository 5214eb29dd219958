"""The settings of the exposure job."""

from datetime import date
from typing import Literal, Self

from pydantic import model_validator

from lossml_spark.core.settings import Names, Settings
from lossml_spark.sources.screening import RejectShare

Period = Literal["month", "quarter", "year"]
Transaction = Literal[
    "new_business",
    "renewal",
    "endorsement",
    "cancellation",
    "flat_cancellation",
    "reinstatement",
    "premium_only",
    "ignore",
]
EPOCH = date(1970, 1, 1)


class ExposureColumns(Settings):
    policy_id: Names = ["policy_id"]
    start_date: str = "start_date"
    end_date: str = "end_date"
    transaction_type: str | None = None
    sequence: str | None = None
    change_date: str | None = None
    cancel_date: str | None = None
    written_premium: Names | None = None

    claim_policy_id: Names | None = None
    claim_id: Names | None = None
    occurrence_id: Names | None = None
    claim_date: str = "claim_date"
    report_date: str | None = None
    close_date: str | None = None
    claim_status: str | None = None
    claim_amount: str = "claim_amount"
    paid: Names | None = None
    expenses: Names | None = None
    recoveries: Names | None = None
    case_reserve: Names | None = None
    reserve_change: Names | None = None
    incurred: Names | None = None
    transaction_date: str | None = None
    transaction_sequence: str | None = None

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.reserve_change and (self.case_reserve or self.incurred):
            raise ValueError("give reserve_change, or else case_reserve or incurred")
        if self.change_date and not self.transaction_type:
            raise ValueError("change_date needs transaction_type")
        return self

    @property
    def has_reserves(self) -> bool:
        return bool(self.case_reserve or self.reserve_change or self.incurred)

    @property
    def has_incurred_alone(self) -> bool:
        return bool(self.incurred and not self.paid and not self.case_reserve)


class ExposureSettings(Settings):
    as_of: date
    from_date: date | None = None
    period: Period = "quarter"
    end_date: Literal["exclusive", "inclusive"] = "exclusive"
    features: list[str] | None = None
    ignore: list[str] = []
    transaction_types: dict[str, Transaction] = {}
    zero_length_rows: Literal["cancellation", "ignore"] | None = None
    cancelled_premium: Literal["full_term", "net"] | None = None
    statuses: dict[str, Literal["open", "settled", "closed", "nil"]] = {}
    keep_zero_claims: bool = False
    max_reject_share: RejectShare = None
    columns: ExposureColumns = ExposureColumns()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.from_date and self.from_date > self.as_of:
            raise ValueError("from_date is after as_of")
        if self.transaction_types and not self.columns.transaction_type:
            raise ValueError("transaction_types needs columns.transaction_type")
        return self

    @property
    def first_day(self) -> int:
        """Days are whole numbers since 1970."""
        return ((self.from_date or date.min) - EPOCH).days

    @property
    def horizon(self) -> int:
        """The first day that is not counted."""
        return (self.as_of - EPOCH).days + 1

    @property
    def last_days(self) -> int:
        """What must be added to an end date to make it exclusive."""
        return int(self.end_date == "inclusive")

    @property
    def has_transactions(self) -> bool:
        return bool(self.columns.transaction_type) or self.zero_length_rows == "cancellation"
