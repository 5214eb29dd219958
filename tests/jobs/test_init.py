"""`lossml init` on layouts that systems export, and the warnings where they are misread."""

import pytest

from lossml_jobs.configuration import load
from lossml_spark import ExposureBuilder

POLICIES = """PolicyNumber,JobType,PeriodStart,PeriodEnd,EditEffectiveDate,BI_PREM,COLL_PREM
P1,Submission,2023-01-01,2024-01-01,2023-01-01,365,365
P2,Submission,2023-01-01,2024-01-01,2023-01-01,365,365
P2,Cancellation,2023-01-01,2024-01-01,2023-04-01,-275,-275"""
LAYOUTS = {
    "by coverage": (
        """Claim Ref,Policy Ref,Date of Loss,Status,Paid AD,Paid TPI,OS AD,OS TPI,SALV_AMT
C1,P1,2023-12-31,Open,100,200,50,1000,30""",
        {"paid": "Paid AD"},
        "case reserves of 1,050.00, in OS AD and OS TPI",
    ),
    "by kind of row": (
        """Claim No,Policy No,Loss Date,Transaction Date,Transaction Type,Amount
C1,P1,2023-02-01,2023-02-02,Reserve,2000
C1,P1,2023-02-01,2023-03-02,Payment,350
C1,P1,2023-02-01,2023-03-02,Reserve,1000
C1,P1,2023-02-01,2023-12-31,Recovery,30""",
        {"paid": "Amount"},
        "3,030.00 of what is taken as paid is reserves or recoveries",
    ),
    "by valuation": (
        """Claim No,Policy No,Accident Date,Valuation Date,Status,Paid To Date,Outstanding
C1,P1,2023-02-01,2023-06-30,Open,100,2000
C1,P1,2023-02-01,2023-12-31,Open,320,1000""",
        {"paid": "Paid To Date"},
        "looks like a total to date",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_read_right_or_warned_of(lossml, tmp_path, monkeypatch, layout):
    monkeypatch.chdir(tmp_path)
    claims, misread, warning = LAYOUTS[layout]
    (tmp_path / "p.csv").write_text(POLICIES)
    (tmp_path / "c.csv").write_text(claims)
    assert lossml("init", "p.csv", "--claims", "c.csv")[0] == 0
    job = load(tmp_path / "lossml.toml").exposure
    with job.build(job.policies, job.claims) as built:
        sums = built.records.groupBy().sum("days", "earned_premium", "claim_incurred").first()
        assert (tuple(sums), built.warnings) == (pytest.approx((455, 910, 1320)), [])

    nothing = dict.fromkeys(["case_reserve", "recoveries"])
    changes = nothing | {role: [name] for role, name in misread.items()}
    wrong = job.model_copy(update={"columns": job.columns.model_copy(update=changes)})
    with wrong.build(job.policies, job.claims) as built:
        assert any(warning in own for own in built.warnings), built.warnings


def test_a_policy_that_was_not_taken_up_is_warned_of(spark):
    rows = [("1", "2023-01-01", "2024-01-01", "Not Taken Up")]
    policies = spark.createDataFrame(rows, ["policy_id", "start_date", "end_date", "Policy Status"])
    with ExposureBuilder(as_of="2023-12-31").build(policies) as built:
        assert list(built.checks.query("level == 'warning'")["name"]) == ["unmapped_policy_status"]
