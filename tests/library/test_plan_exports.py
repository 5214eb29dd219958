"""A plan's exports give its premiums, and a plan typed by hand is read or refused."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

from lossml_spark import InputError, RatingPlanModel, write_rating_tables
from plan_books import awkward_plans, quotes_for, rates

FACTORS = """feature,level,above,up_to,relativity
age,,,25,1.5
age,,25,60,1
age,,60,,0.8
area,city,,,1.2
area,007,,,0.9
"""


@settings(max_examples=12)
@given(model=awkward_plans())
def test_every_export_gives_the_plans_premiums(tmp_path_factory, model):
    quotes, folder = quotes_for(model.plan), tmp_path_factory.mktemp("export")
    expected = rates(model.plan, quotes)
    with closing(sqlite3.connect(":memory:")) as database:
        quotes.to_sql("quotes", database, index=False)
        found = pd.read_sql(model.to_sql("ansi"), database)
    assert np.allclose(found["pure_premium"], expected, rtol=1e-12)
    assert np.allclose(found["indicated_premium"], (expected + 5) / 0.9, rtol=1e-12)
    assert np.allclose(found["frequency"] * found["severity"], expected, rtol=1e-12)

    model.save(folder / "plan.json")
    write_rating_tables(model, folder / "plan.xlsx")
    write_rating_tables(model, folder / "plan.csv")
    for name in ("plan.json", "plan.xlsx", "plan.csv"):
        loaded = RatingPlanModel.load(folder / name)
        assert [own.axes for own in loaded.plan.tables] == [own.axes for own in model.plan.tables]
        assert np.allclose(rates(loaded.plan, quotes), expected, rtol=1e-12)
        assert np.allclose(loaded.plan.tables[2].severity, model.plan.tables[2].severity)
        assert loaded.settings == model.settings


def typed(folder, factors=FACTORS, front="base_rate,100"):
    (folder / "typed_plan.csv").write_text(f"name,value\n{front}\n")
    (folder / "typed_factors.csv").write_text(factors)
    return RatingPlanModel.load(folder / "typed.csv")


@pytest.mark.parametrize("name", ["flat.xlsx", "flat.csv"])
def test_a_flat_plan_comes_back(tmp_path, name):
    write_rating_tables(typed(tmp_path, FACTORS.splitlines()[0]), tmp_path / name)
    plan = RatingPlanModel.load(tmp_path / name).plan
    assert (plan.base_rate, plan.tables) == (100, ())


def test_sql_finds_a_level_that_is_a_number_in_any_type_of_column(tmp_path):
    model = typed(tmp_path, "feature,level,relativity\nexcess,500,0.8\n")
    for excess in ([500, 7], [500.0, 7.0], ["500", "7"]):
        with closing(sqlite3.connect(":memory:")) as database:
            pd.DataFrame({"excess": excess}).to_sql("quotes", database)
            found = pd.read_sql(model.to_sql("ansi"), database)
        assert found["pure_premium"].tolist() == [80, 100]
        assert found["fallback"].tolist() == [None, "excess has an unseen level"]


def test_a_plan_can_be_typed_in(tmp_path):
    quotes = pd.DataFrame({"age": [25, 26, 61, None], "area": ["city", "007", "7", None]})
    assert rates(typed(tmp_path).plan, quotes).tolist() == pytest.approx([180, 90, 80, 100])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "", "In row 2 of factors, relativity is empty"),
        ("1.5", "1.5x", "'1.5x', not a number"),
        ("1.5", "0", "must be above 0"),
        (",25,60", ",20,60", "overlaps another"),
        (",25,60", ",30,60", "age has no row for over 25 to 30"),
        ("age,,25", "age,over 30 to 60,25", "make them agree"),
        ("007", "city", "Row 6 of factors repeats"),
        ("area,007", "Area,007", "spelled both"),
        ("007", "", "the level of area is empty"),
        ("area,007", ",007", "feature is empty"),
        ("relativity", "factor", "no column relativity"),
    ],
)
def test_a_faulty_edit_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"typed.csv: .*{message}"):
        typed(tmp_path, FACTORS.replace(old, new))


@pytest.mark.parametrize(
    ("front", "message"),
    [("base_rat,100", "Did you mean 'base_rate'"), ("profit,0.1", "needs a base_rate")],
)
def test_a_faulty_front_sheet_is_named(tmp_path, front, message):
    with pytest.raises(InputError, match=message):
        typed(tmp_path, front=front)
