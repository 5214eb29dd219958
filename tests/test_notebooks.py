"""Each notebook, run on a simulated insurer with stand-ins for what Databricks gives it."""

import runpy
import shutil
from datetime import date, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure
from pyspark.sql import DataFrame

from lossml_spark import Warehouse

PROJECT = Path(__file__).parents[1]
CHARTS = {
    "risk_groups": 5,
    "severity": 10,
    "rating_plan": 4,
    "premium": 5,
    "triangle_reserve": 2,
    "claim_reserve": 2,
    "reserve_review": 6,
}


@pytest.fixture(scope="module")
def run(spark, format_1):
    tables = {own.name: spark.read.parquet(str(own)) for own in (format_1 / "inputs").iterdir()}
    tables["exposure_records"] = Warehouse(format_1 / "warehouse").read("exposure_records")
    for name, frame in tables.items():
        frame.createTempView(name)

    def run(name, **widgets):
        shown = []

        def display(thing):
            shown.append(thing.take(5) if isinstance(thing, DataFrame) else thing)

        dbutils = SimpleNamespace(widgets=SimpleNamespace(text=widgets.setdefault, get=widgets.get))
        given = {"spark": spark, "dbutils": dbutils, "display": display, "displayHTML": display}
        runpy.run_path(str(PROJECT / "notebooks" / f"{name}.py"), given)
        return shown

    yield run
    for name in tables:
        spark.catalog.dropTempView(name)


def test_no_notebook_is_left_out():
    assert {own.stem for own in PROJECT.glob("notebooks/*.py")} == {*CHARTS, "nightly_refresh"}


@pytest.mark.parametrize("name", CHARTS)
def test_a_notebook_shows_its_charts(run, name):
    figures = [thing for thing in run(name) if isinstance(thing, Figure)]
    assert len(figures) == CHARTS[name]
    assert figures[0]._repr_png_().startswith(b"\x89PNG")


def test_the_nightly_notebook_runs_up_to_yesterday(run, spark, tmp_path):
    for name in ("policies", "claims"):
        spark.table(name).toPandas().to_csv(tmp_path / f"{name}.csv", index=False)
    config, yesterday = (
        shutil.copy(PROJECT / "conf/nightly.toml", tmp_path),
        date.today() - timedelta(1),
    )
    places = {"warehouse": str(tmp_path / "out"), "report": str(tmp_path / "page.html")}
    runs, page = run("nightly_refresh", config=config, **places)
    assert [(row.job, row.status) for row in runs] == [
        ("exposure", "complete"),
        ("risk_tree", "complete"),
    ]
    assert any(f"records to {day}" in page for day in (yesterday, yesterday + timedelta(1)))
