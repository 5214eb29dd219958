"""The columns of the exposure job's input and output."""

from lossml_spark.core.settings import Names, Settings

DAYS_PER_YEAR = 365.25
# Columns whose value depends on whether the record ended in a claim.
OUTCOME_COLUMNS = (
    "start_date",
    "end_date",
    "days",
    "exposure",
    "claim_id",
    "claim_status",
    "claim_amount",
)
RECORD_COLUMNS = (*OUTCOME_COLUMNS, "period", "prior_claims", "run_id")
# Column metadata by which later jobs find the key and the features of exposure records.
ROLE = "lossml.role"


class ExposureColumns(Settings):
    policy_id: Names = ["policy_id"]
    start_date: str = "start_date"
    end_date: str = "end_date"
    claim_policy_id: Names | None = None
    claim_id: Names | None = None
    claim_date: str = "claim_date"
    claim_amount: str = "claim_amount"
    claim_status: str | None = None
    close_date: str | None = None
