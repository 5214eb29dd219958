import base64
import csv
import html
import re
import shutil
import tomllib
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lossml_spark import RiskTreeModel, Warehouse, charts
from lossml_spark.report.results import Results
from lossml_spark.report.sections.severity import territories
from lossml_spark.report.sections.triangle_reserve import backtest

NASTY = ['=HYPERLINK("x")', "<script>$5 & $6</script>"]


def pictures(page):
    """The text of each chart."""
    drawings = map(base64.b64decode, re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page))
    return [" ".join(ElementTree.fromstring(svg).itertext()) for svg in drawings]


def test_the_page_is_rebuilt_from_a_warehouse_with_every_chart(lossml, format_1, tmp_path):
    folder = shutil.copytree(format_1 / "warehouse", tmp_path / "copy")
    assert lossml("report", "--warehouse", folder)[0] == 0
    page = (folder / "report.html").read_text("utf-8")
    assert len(pictures(page)) == 18
    assert not re.search(r'Could not be drawn|<script|(src|href)="(?!data:|#)', page)
    assert re.findall('<h2 id="(.*?)"', page)[:4] == ["findings", "moved", "data", "settings"]

    warehouse = Warehouse(folder)
    bars = charts(warehouse, "risk_tree")["tree"].axes[1].patches
    assert [bar.get_width() for bar in bars] == list(
        RiskTreeModel.load(warehouse).groups.pure_premium
    )


def test_the_charts_that_the_demo_has_no_data_for():
    tables = {
        "backtest": pd.DataFrame(
            {
                "distribution": ["gig", "mack"] * 20,
                "selected": [True, False] * 20,
                "percentile": np.linspace(1, 0, 40),
            }
        ),
        "segments": pd.DataFrame({"county": ["a", "b"]}),
        "territories": pd.DataFrame({"territory": NASTY, "claims": 9, "relativity": [1.5, 0.75]}),
    }
    results = Results("", tables.get, {})
    line = backtest(results).figure.axes[0].lines[0]
    assert line.get_ydata() == pytest.approx(np.linspace(0, 1, 40)[1::2])
    bars = territories(results).figure.axes[0].patches
    assert [bar.get_x() + bar.get_width() for bar in bars] == [0.75, 1.5]


def test_users_text_stays_text_and_the_page_says_what_moved(lossml, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, kind = np.random.default_rng(0), np.arange(3000) % 5 // 3
    paid = rng.lognormal(7, 0.3, 3000) * (rng.random(3000) < 0.2 + 0.5 * kind)
    rows = pd.DataFrame({"@kind": np.take(NASTY, kind), "Exposure": 1.0, "Claim Amount": paid})
    rows.loc[0, "Exposure"] = -1
    rows.to_csv("book.csv", index=False)

    assert lossml("init", "book.csv")[0] == 0
    assert "already there" in lossml("init", "book.csv")[1]
    changes = ["risk_tree.max_error=0.2", "risk_tree.recalibrate=true", f"title={NASTY[1]}"]
    run = ["run", "--config", "lossml.toml", *(f"--set={change}" for change in changes)]
    assert "2 risk groups" in lossml(*run)[1]
    assert "risk_tree: skipped" in lossml(*run)[1]
    rows.assign(**{"Claim Amount": 1.1 * paid}).to_csv("book.csv", index=False)
    assert "2 risk groups" in lossml(*run)[1]

    page = (tmp_path / "warehouse/report.html").read_text("utf-8")
    assert "<script" not in page
    assert f"<h1>{NASTY[1]}</h1>" in html.unescape(page)
    assert NASTY[1] in pictures(page)[0]
    assert "book.csv changed." in page
    moved = page[page.index('id="moved"') : page.index('id="data"')]
    assert moved.count(">10.0%<") == 3  # two groups, and the book
    assert "Exposure is negative" in page

    for form in ("xlsx", "csv"):
        assert lossml("export", "risk_tree", "--as", form)[0] == 0
    book = openpyxl.load_workbook("risk_tree.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} <= {"s", "n", "b"}
    assert any(str(cell.value).startswith("@kind") for cell in cells)
    assert pd.read_excel("risk_tree.xlsx", "groups")["pure_premium"].tolist() == pytest.approx(
        RiskTreeModel.load(Warehouse("warehouse")).groups["pure_premium"].tolist()
    )
    lines = [f.read_text("utf-8-sig").splitlines() for f in tmp_path.glob("risk_tree_*.csv")]
    cells = [cell for own in lines for row in csv.reader(own) for cell in row]
    assert any(cell.startswith("'@kind") for cell in cells)
    assert not any(cell.startswith(("=", "@")) for cell in cells)

    capped = lossml(*run, "--set=risk_tree.cap=500", "--set=risk_tree.bins=8")[1]
    assert "bins takes effect only" in capped
    assert "cap is now unset" in lossml(*run)[1]
    assert RiskTreeModel.load(Warehouse("warehouse")).groups["excess_loss"].sum() == 0

    rows.drop(columns="Exposure").to_csv("book.csv", index=False)
    assert lossml(*run)[0] == 2
    assert "the last run failed" in (tmp_path / "warehouse/report.html").read_text("utf-8")


def test_init_finds_the_amount_and_the_last_claim(lossml, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ends = pd.Series(["9999-12-31"]).to_numpy("datetime64[us]")
    pd.DataFrame({"Policy": "a", "start": ["2020-01-01"], "end": ends}).to_parquet("p.parquet")
    days = [20200101] * 20_000 + [20240630]
    pd.DataFrame({"Claim": 1, "Policy": "a", "Date": days, "Amount": 5}).to_parquet("c.parquet")
    assert lossml("init", "p.parquet", "--claims", "c.parquet")[0] == 0
    exposure = tomllib.loads((tmp_path / "lossml.toml").read_text())["exposure"]
    assert (str(exposure["as_of"]), exposure["columns"]["claim_amount"]) == ("2024-06-30", "Amount")
