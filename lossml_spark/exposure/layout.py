"""The columns and tables that the exposure job writes."""

RECORDS, HISTORIES = "exposure_records", "exposure_claim_histories"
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
# Records have these only where the extracts give premiums, and reserves.
EARNED_PREMIUM, INCURRED = "earned_premium", "claim_incurred"
# Column metadata by which later jobs find the policy_id, each feature, the premium and incurred.
ROLE = "lossml.role"
