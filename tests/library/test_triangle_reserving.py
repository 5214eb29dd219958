import numpy as np
import pandas as pd
import pytest

from lossml_spark import ConfigError, TriangleReserving
from lossml_spark.core.frames import to_spark
from lossml_spark.experience.triangles.reader import read_triangles
from lossml_spark.reserving.triangles.cells import one_by_one

NAN = np.nan


def values(spark, rows, **settings):
    frame = to_spark(spark, pd.DataFrame(rows))
    read = read_triangles(frame, TriangleReserving(**settings), {"paid": "amount"})
    (triangle,) = one_by_one(read).values()
    return triangle.first_origin, triangle.increments


def test_long_wide_and_dated_input_give_the_same_triangle(spark):
    expected = [[5, 0, -1], [6, 2, NAN], [7, NAN, NAN]]
    long = {
        "origin": [2020] * 3 + [2021] * 2 + [2022],
        "lag": [12, 24, 36, 12, 24, 12],
        "amount": [5, 5, 4, 6, 8, 7],
    }
    wide = {
        "origin": ["2020-Q4", "2021Q1", "2021-Q2"],
        "1": [5, 6, 7],
        "2": [0, 2, NAN],
        "3": [-1, NAN, NAN],
    }
    dated = {
        "origin": [
            "2020-12-31",
            "2020-01-01",
            "2020-05-05",
            "2021-03-01",
            "2021-03-01",
            "2022-01-01",
        ],
        "paid": [
            "2020-12-31",
            "2020-02-01",
            "2022-01-01",
            "2021-04-01",
            "2022-12-31",
            "2022-01-01",
        ],
        "amount": [2, 3, -1, 6, 2, 7],
    }
    for first, (found_first, found) in (
        (2020, values(spark, long, cumulative=True)),
        (2020 * 4 + 3, values(spark, wide, cumulative=False, period="quarter")),
        (2020, values(spark, dated, columns={"payment_date": "paid"})),
    ):
        assert found_first == first
        np.testing.assert_array_equal(found, expected)


def test_one_hopeless_triangle_stops_nothing_and_the_backtest_sees_no_future(spark):
    origin, lag = np.indices((6, 6)).reshape(2, -1)
    paid = np.random.default_rng(0).normal(1000 * 0.6**lag, 15)
    square = pd.DataFrame(
        {
            "origin": 2015 + origin,
            "lag": lag,
            "amount": np.where((origin == 0) & (lag == 5), -3, paid),
        }
    )
    altered = square.assign(amount=np.where(origin + lag > 5, 1e6, square["amount"]))
    books = {
        "007": square,
        "7": altered,
        "empty": square.assign(amount=0.0),
        "bad": square[:1].assign(lag=-1),
    }
    rows = pd.concat(books, names=["line"]).reset_index(level=0)
    summary = TriangleReserving(cumulative=False, keys=["line"], as_of=2020, draws=800).estimate(
        to_spark(spark, rows)
    )

    totals = summary.tables["reserves"].query("selected and origin.isna()").set_index("line")
    assert totals["cause"].dropna().to_dict() == {
        "bad": "a row of it is rejected, since lag is negative",
        "empty": "its payments do not add up to more than 0",
    }
    assert totals["distribution"]["007"] == "normal_k"
    assert (
        totals["mean"]["7"]
        == totals["mean"]["007"]
        == pytest.approx(paid[origin + lag > 5].sum(), rel=0.25)
    )
    assert totals["p05"]["007"] < totals["mean"]["007"] < totals["p99_5"]["007"]
    backtest = summary.tables["backtest"].query("line == '007'")
    assert backtest["actual"].tolist() == pytest.approx([paid[origin + lag > 5].sum()] * 2)
    assert any(note.startswith("gamma is left out for 2 triangles") for note in summary.notes)
    for table in summary.tables.values():
        assert to_spark(spark, table).count() == len(table)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "cumulative = true or false"),
        ({"cumulative": True, "as_of": "mid-2020"}, "as_of: .* is not a date, or a period"),
    ],
)
def test_what_would_be_a_guess_is_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        TriangleReserving(**settings)
