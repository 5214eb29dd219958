"""How a user's records are laid out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import model_validator

from lossml_spark.core.settings import Names, Settings
from lossml_spark.exposure.layout import ROLE
from lossml_spark.sources.table import Table

OpenClaims = Literal["incurred", "frequency_only"] | None


class RecordColumns(Settings):
    policy_id: Names | None = None
    exposure: str = "exposure"
    claim_amount: str = "claim_amount"
    incurred: str | None = None
    claim_count: str | None = None
    claim_status: str | None = None
    claim_id: Names | None = None
    claim_policy_id: Names | None = None
    premium: str | None = None
    annual_premium: str | None = None

    @model_validator(mode="after")
    def _one_premium(self) -> Self:
        if self.premium and self.annual_premium:
            raise ValueError("give premium or annual_premium, not both")
        return self


@dataclass(frozen=True)
class Layout:
    """All that the reader of records needs to be told, by any method."""

    columns: RecordColumns
    features: Sequence[str] | None
    categorical: Sequence[str]
    seed: int
    max_reject_share: float | None
    cap: float | None
    open_claims: OpenClaims


def with_role(table: Table, role: str) -> list[str]:
    """The columns that the exposure job marked as the policy's key or its features."""
    return [field.name for field in table.frame.schema if field.metadata.get(ROLE) == role]
