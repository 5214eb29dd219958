"""Simulated books on which a premium comparison is easily fooled, or tells too little."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lossml_jobs.configuration import load
from lossml_spark import PremiumComparison, PremiumModel, Source, Warehouse


@pytest.fixture
def case(spark, shared, tmp_path, monkeypatch):
    def make(name):
        monkeypatch.chdir(shutil.copytree(shared / "cases/pricing" / name, tmp_path / name))
        Path.cwd().chmod(0o755)
        runpy.run_path("make.py")
        return load(Path("job.toml")).premium

    return make


def assert_flat(model, rate):
    charged = model.transform("policies.csv").select("pure_premium").distinct().collect()
    assert (model.name, [row[0] for row in charged]) == (
        "constant",
        [pytest.approx(rate, abs=0.01)],
    )
    (warning,) = model.summary.warnings
    assert warning.startswith("No model beats a constant by more than chance")


def test_a_small_book_of_noise_gets_one_price(case):
    comparison = PremiumComparison(
        features=case("small-book-premium").features,
        power=1.5,
        columns={"policy_id": "policy_number", "loss": "paid"},
    )
    records = Source(path="policies.csv", derive={"exposure": "365 / 365.25"})
    assert_flat(comparison.fit(records, "claims.csv"), 274.94)


def test_a_glm_of_thin_levels_that_are_alike_gets_one_price(case):
    job = case("glm-thin-levels")
    model = job.fit(job.records)
    assert_flat(model, 116.99)
    assert model.summary.tables["relativities"]["relativity"][1:].between(0.7, 1.3).all()


def test_a_glm_gives_its_relativities_as_a_table_a_workbook_and_factors(case, lossml):
    case("glm-no-relativities")
    changes = ["--set", "premium.base_levels.area=A", "--set", "report=false"]
    status, said = lossml("premium", "--config", "job.toml", *changes)
    assert (status, "Warning" in said) == (0, False), said
    table = Warehouse("warehouse").read("premium_relativities").toPandas()
    area = table.query("feature == 'area'").set_index("level").sort_index()
    assert area["is_base"].tolist() == [True, False, False, False]
    assert (abs(np.log(area["relativity"] / [1, 1.5, 2, 0.7])) <= 2 * area["standard_error"]).all()
    assert area["standard_error"][1:].between(0.06, 0.1).all()

    assert lossml("export", "premium", "--as", "xlsx", "--warehouse", "warehouse")[0] == 0
    sheet = pd.read_excel("premium.xlsx", "factors", dtype={"level": str})
    factor = sheet.set_index("level")["relativity"]
    quotes = PremiumModel.load(Warehouse("warehouse")).transform("policies.csv").toPandas()
    by_area, by_age = (factor[quotes[name].astype(str)].to_numpy() for name in ("area", "age"))
    np.testing.assert_allclose(quotes[["factor_area", "factor_age"]].T, [by_area, by_age])
    np.testing.assert_allclose(quotes["base_rate"], factor.iloc[0])
    np.testing.assert_allclose(quotes["pure_premium"], factor.iloc[0] * by_area * by_age)
