"""From a file of triangles to a published review, as a new user gets there."""

import tomllib

import pandas as pd
import pytest

from lossml_jobs.init import triangles
from lossml_jobs.init.files import File
from lossml_spark import Warehouse
from oracles.triangles import cells, ladder_reserve

ROWS = cells()
WIDE = ROWS.pivot(index="origin", columns="lag", values="step").rename(columns="Dev {}".format)
DATES = {"Loss Date": "2020-03-01", "Paid On": ["2020-04-01", "2021-01-05"], "Amount": [1.0, 2.0]}


def test_init_run_and_export(lossml, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    valuation = (ROWS["origin"] + ROWS["lag"] // 12 - 1).astype(str) + "-12-31"
    names = {"origin": "Accident Year", "paid": "Cum Paid", "reported": "Incurred"}
    rows = ROWS.drop(columns=["lag", "step"]).rename(columns=names)
    rows.assign(**{"Valuation Date": valuation}).to_csv("paid.csv", index=False)
    assert lossml("init", "paid.csv")[0] == 0
    status, printed = lossml("reserve-review", "--config", "lossml.toml", "--strict")
    assert (status, "of case reserves and" in printed) == (0, True)
    warehouse = Warehouse(tmp_path / "warehouse")
    ultimates = warehouse.store.fetch("reserve_review_ultimates").query("origin.isna()")
    reserves = ultimates.set_index(["method", "basis"])["reserve"]
    assert reserves["chain_ladder", "paid"] == pytest.approx(ladder_reserve(ROWS))
    assert ("cape_cod", "reported") in reserves
    page = (tmp_path / "warehouse/report.html").read_text("utf-8")
    assert (page.count("<img"), "Could not be drawn" in page) == (6, False)
    assert lossml("export", "reserve-review", "--as", "xlsx", "--config", "lossml.toml")[0] == 0
    totals = pd.read_excel("reserve_review.xlsx", "Totals")
    assert totals["reserve"][0] == pytest.approx(reserves["selected"].iloc[0])


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (WIDE.reset_index(), {"cumulative": False, "columns": {"origin": "origin"}}),
        (
            pd.concat({7: ROWS, 8: cells(1)}, names=["company"]).reset_index(level=0),
            {"cumulative": True, "keys": ["company"]},
        ),
        (
            pd.DataFrame(DATES | {"Line": ["a", "b"]}),
            {
                "keys": ["Line"],
                "columns": {"origin": "Loss Date", "payment_date": "Paid On", "paid": "Amount"},
            },
        ),
        (pd.DataFrame({"exposure": [1.0], "factor1": 2, "factor2": 3, "factor3": 4}), None),
        (pd.DataFrame({"Loss Date": ["2020-03-01"], "Age": 45, "Amount": 5.0}), None),
    ],
)
def test_init_knows_each_layout(rows, expected):
    file = File('"file.csv"', None, rows, [])
    assert triangles.is_triangles(file) == bool(expected)
    if expected:
        section = tomllib.loads("\n".join(triangles.sections(file)))["reserve_review"]
        assert {key: section[key] for key in expected} == expected
