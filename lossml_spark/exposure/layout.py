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
# Records have these only where the extracts give premiums, reserves and a claim's later dates.
EARNED_PREMIUM, TERM_START, INCURRED = "earned_premium", "term_start", "claim_incurred"
REPORTED_ON, CLOSED_ON = "claim_report_date", "claim_close_date"
# Column metadata by which later jobs find the policy_id, each feature, and those columns.
ROLE = "lossml.role"
