"""Extracts that are easily misread: through `lossml init`, and with settings that misread them."""

import runpy
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from lossml_jobs.configuration import load
from lossml_spark import LossmlError

# What a fresh configuration gives, and the words of any warning that is due.
FRESH = {
    "aggregated-cells": ({"least": 158, "most": 910}, "Summarised rows"),
    "blank-end-date": ({"days": 32_820}, None),
    "cancel-date-column": ({"days": 455}, None),
    "claimants-fake-prior-claims": ({"least": 367.64, "most": 367.64}, None),
    "flat-cancels-refused": ({"days": 70_810, "in C": 6 * 365}, None),
    "inclusive-monthly": ({"days": 7300, "claims": 3}, None),
    "init-common-headers": ({"days": 730}, None),
    "joined-rows-repeat-exposure": ({}, "policy ids repeat"),
    "leak-cancel-reason": ({"least": 184.85, "most": 184.85}, None),
    "multi-claimant-dropped": ({"losses": 3_574_971, "claims": 600}, None),
    "multi-coverage-refused": ({"days": 146_000, "claims": 40}, None),
    "no-study-start": ({"days": 3000 * 1096}, None),
    "open-claims-reserves-ignored": ({"book": 1538.54}, "case reserves"),
    "payment-rows-refused": ({"losses": 355_926.21, "claims": 100}, None),
    "six-month-written-premium": ({"premium": 1_000_000, "loss ratio": 0.6}, "Not credible"),
    "status-cwp": ({"claims": 140, "open": 80}, None),
    "txn-cancel-keeps-earning": ({"days": 1124, "premium": 2432}, None),
    "vehicle-added-midterm": ({"days": 1097, "sedan": 1000}, None),
    "zero-exposure-claims": ({}, "rows with no exposure have losses"),
}
# What the case's own configuration gives: the right figures, or a stop or warning with these words.
OLD = {
    "aggregated-cells": "summarised rows",
    "cancel-date-column": 'set columns.cancel_date = "cancellation_date"',
    "claimants-fake-prior-claims": "set columns.occurrence_id",
    "flat-cancels-refused": "columns.sequence",
    "inclusive-monthly": 'set end_date = "inclusive"',
    "init-common-headers": "has no column 'exposure'",
    "leak-cancel-reason": "termination_reason gives the claim away",
    "multi-coverage-refused": '["policy_number", "vehicle_number", "coverage"]',
    "no-study-start": "set from_date",
    "open-claims-reserves-ignored": 'columns.case_reserve = "case_reserve"',
    "payment-rows-refused": {"losses": 355_926.21, "claims": 100},
    "six-month-written-premium": 'set columns.written_premium = "written_premium"',
    "txn-cancel-keeps-earning": 'set columns.transaction_type = "transaction_type"',
    "vehicle-added-midterm": '["policy_number", "vehicle_number"]',
}
# For these, init writes what the case's own configuration has.
SAME = {"blank-end-date", "joined-rows-repeat-exposure", "multi-claimant-dropped", "status-cwp"}
SAME |= {"zero-exposure-claims"}
OF_THE_TREE = {"least", "book", "loss ratio"}


def outcome(config, with_tree):
    """The figures and the warnings, without a warehouse. A stop is the one warning."""
    jobs, figures, warnings = load(Path(config)), {}, []
    with ExitStack() as stack:
        try:
            if job := jobs.exposure:
                built = job.build(job.policies, job.claims, job.claim_transactions)
                rows = stack.enter_context(built).records.toPandas()
                warnings += built.warnings
                figures = {
                    "days": rows["days"].sum(),
                    "claims": (rows["claim_status"] != "none").sum(),
                    "open": (rows["claim_status"] == "open").sum(),
                    "losses": rows["claim_amount"].sum(),
                    "premium": rows.get("earned_premium", rows["days"] * 0).sum(),
                    "in C": rows["days"][rows.get("territory", rows["period"]) == "C"].sum(),
                    "sedan": rows["claim_amount"][
                        rows.get("body", rows["period"]) == "sedan"
                    ].sum(),
                }
            if with_tree or not job:
                tree = jobs.risk_tree
                model = tree.fit(tree.records or built.records, tree.claims)
                rates, warnings = model.groups["pure_premium"], warnings + model.summary.warnings
                figures |= {"least": rates.min(), "most": rates.max()}
                figures["book"] = np.average(rates, weights=model.groups["exposure"])
                figures["loss ratio"] = model.groups.get("loss_ratio", rates).mean()
        except LossmlError as error:
            return {}, [str(error)]
    return figures, warnings


def assert_right(figures, expected):
    tolerance = {"least": 3e-3, "most": 3e-3, "book": 1e-5}
    for name, value in expected.items():
        assert figures[name] == pytest.approx(value, rel=tolerance.get(name, 1e-6)), name


@pytest.mark.parametrize("case", sorted(FRESH | OLD))
def test_a_case(lossml, shared, tmp_path, monkeypatch, case):
    monkeypatch.chdir(shutil.copytree(shared / "cases/pricing" / case, tmp_path / case))
    Path.cwd().chmod(0o755)
    if Path("make.py").exists():
        runpy.run_path("make.py")
    if case in FRESH:
        claims = ["--claims", "claims.csv"] * Path("claims.csv").exists()
        assert lossml("init", "policies.csv", *claims)[0] == 0
        expected, words = FRESH[case]
        figures, warnings = outcome("lossml.toml", bool(OF_THE_TREE & expected.keys()))
        assert any(words in own for own in warnings) if words else warnings == [], warnings
        assert_right(figures, expected)
    if case in SAME:
        old, fresh = (load(Path(name)) for name in ("job.toml", "lossml.toml"))
        own, new = (jobs.exposure or jobs.risk_tree for jobs in (old, fresh))
        assert (
            own.columns.model_dump(exclude_defaults=True).items()
            <= new.columns.model_dump().items()
        )
        assert getattr(own, "as_of", None) == getattr(new, "as_of", None)
        return
    figures, warnings = outcome("job.toml", case == "leak-cancel-reason")
    if isinstance(OLD[case], str):
        assert any(OLD[case] in own for own in warnings), warnings
    else:
        assert_right(figures, OLD[case])
