"""From a file of triangles to a published review, as a new user gets there."""

import tomllib
from types import SimpleNamespace

import pandas as pd
import pytest

from lossml_jobs.init import triangles
from lossml_jobs.init.files import File
from lossml_spark import Warehouse
from oracles.triangles import cells, ladder_reserve

ROWS = cells()
WIDE = ROWS.pivot(index="origin", columns="lag", values="step").rename(columns="Dev {}".format)
DATES = {"Loss Date": "2020-03-01", "Paid On": ["2020-04-01", "2021-01-05"], "Amount": [1.0, 2.0]}
BOOK = """
warehouse = "out"
report = false
[exposure]
policies = "policies.parquet"
claims = "claims.parquet"
claim_transactions = "moves.parquet"
as_of = 2024-12-31
incremental = false
features = []
[exposure.columns]
written_premium = "premium"
transaction_date = "day"
paid = "paid"
case_reserve = "case"
[reserve_review]
"""


def looked_at(rows, name="file.csv", files=()):
    table = SimpleNamespace(
        is_sure=lambda _: False, frame=SimpleNamespace(inputFiles=lambda: files)
    )
    return File({"path": name}, table, rows, pd.DataFrame(), [])


def written(*given):
    text = "\n".join(triangles.sections(looked_at(*given)))
    return text, tomllib.loads(text)["reserve_review"]


def test_init_keeps_the_paid_rows_and_no_subtotal():
    measures = pd.concat({"Paid": WIDE, "Incurred": 2 * WIDE}, names=["Measure"]).reset_index()
    text, section = written(measures)
    assert section["triangles"]["where"].endswith("NOT IN ('Incurred')")
    assert (section["keys"], "Only the paid rows" in text) == ([], True)
    books = {"a": WIDE, "b": WIDE + 50, "Lloyd's": 2 * WIDE + 50}
    _, section = written(pd.concat(books, names=["Line"]).reset_index())
    assert section["triangles"]["where"].endswith(r"NOT IN ('Lloyd\'s')")


def test_init_says_what_a_wide_table_holds(tmp_path):
    rows = WIDE.reset_index()
    assert "ASSUMED to be paid" in written(rows)[0]
    (file := tmp_path / "a b.csv").write_text(f"Incurred (paid + case)\n{rows.to_csv(index=False)}")
    for text, section in (written(rows, "incurred.csv"), written(rows, "f.csv", [file.as_uri()])):
        assert section["columns"] == {"origin": "origin", "reported": "incurred"}
        assert "triangle_reserve" not in tomllib.loads(text)


def test_init_adds_case_reserves_only_to_cumulative_paid():
    rows = ROWS[["origin", "lag", "paid"]].assign(**{"Case Reserves": 5.0})
    _, section = written(rows)
    derived = section["triangles"]["derive"]
    assert derived[section["columns"]["reported"]] == "`paid` + `Case Reserves`"
    text, section = written(rows.drop(columns="paid").assign(**{"Paid in Year": ROWS["step"]}))
    assert section["columns"] == {"origin": "origin", "lag": "lag", "paid": "Paid in Year"}
    assert '"Case Reserves" is not read' in text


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


def test_the_exposure_job_s_claims(lossml, tmp_path):
    """Each cell is one claim, reserved when it is reported and paid at the end of a year."""
    claims = ROWS.assign(claim_id=ROWS.index, policy_id=ROWS["origin"])
    claims["claim_date"] = claims["origin"].astype(str) + "-03-01"
    year = claims["origin"] + claims["lag"] // 12 - 1
    moves = [
        claims.assign(day=year.astype(str) + "-03-05", paid=0.0, case=claims["step"]),
        claims.assign(day=year.astype(str) + "-12-31", paid=claims["step"], case=0.0),
    ]
    policies = claims.drop_duplicates("policy_id")
    ends = {"start_date": policies["origin"], "end_date": policies["origin"] + 1}
    files = {
        "policies": policies[["policy_id", "premium"]].assign(
            **{name: year.astype(str) + "-01-01" for name, year in ends.items()}
        ),
        "claims": claims[["policy_id", "claim_id", "claim_date"]],
        "moves": pd.concat(moves)[["claim_id", "day", "paid", "case"]],
    }
    for name, rows in files.items():
        rows.to_parquet(tmp_path / f"{name}.parquet", index=False)
    (config := tmp_path / "book.toml").write_text(BOOK)
    status, printed = lossml("run", "--config", config)
    assert (status, "Warning (reserve_review)" in printed) == (0, False), printed
    store = Warehouse(tmp_path / "out").store
    selected = store.fetch("reserve_review_selected")
    assert selected["exposure"][:6].tolist() == pytest.approx(policies["premium"].tolist())
    assert selected[["paid", "claims"]].iloc[-1].tolist() == [ROWS["step"].sum(), len(ROWS)]
    ladder = store.fetch("reserve_review_ultimates").query(
        "method == 'chain_ladder' and origin.isna()"
    )
    assert ladder["reserve"].tolist() == pytest.approx([ladder_reserve(ROWS)] * 2)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (WIDE.reset_index(), {"cumulative": False, "columns": {"origin": "origin"}}),
        (
            pd.concat({7: ROWS, 8: cells(1)}, names=["company_id", "row"]).reset_index(),
            {"cumulative": True, "keys": ["company_id"]},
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
    file = looked_at(rows)
    assert triangles.is_triangles(file) == bool(expected)
    if expected:
        section = tomllib.loads("\n".join(triangles.sections(file)))["reserve_review"]
        assert {key: section[key] for key in expected} == expected
