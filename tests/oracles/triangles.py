"""Small generated triangles, a chain ladder in plain loops, and a reader that needs no Spark."""

from itertools import pairwise

import numpy as np
import pandas as pd

from lossml_spark import ReserveReview
from lossml_spark.experience.triangles.cells import GivenCells
from lossml_spark.experience.triangles.periods import Span
from lossml_spark.experience.triangles.placing import place_cells
from lossml_spark.experience.triangles.reader import stacked
from lossml_spark.sources.screening import Screening

PAID_BY = np.array([0.35, 0.66, 0.83, 0.93, 0.98, 1.0])


def cells(seed=0, developed=PAID_BY, noise=0.04, diagonals=6):
    """Origins from 2019 and lags in months, with paid `step`s, and totals paid and reported."""
    rng = np.random.default_rng(seed)
    origin, lag = np.indices((6, 6))
    premium = 15_000 * 1.04**origin
    step = (0.7 * premium * np.diff(developed, prepend=0) * rng.normal(1, noise, (6, 6))).round()
    paid = step.cumsum(axis=1)
    reported = paid + ((paid[:, -1:] - paid) * rng.normal(0.8, noise, (6, 6))).round()
    columns = {"origin": 2019 + origin, "lag": 12 + 12 * lag, "step": step, "paid": paid}
    columns |= {"reported": reported, "premium": premium}
    return pd.DataFrame({name: own[origin + lag < diagonals] for name, own in columns.items()})


def ladder_reserve(rows, amount="paid"):
    """Of cumulative cells by `origin` and `lag`."""
    cell = {(row["origin"], row["lag"]): row[amount] for _, row in rows.iterrows()}
    lags = sorted(set(rows["lag"]))
    reserve = 0
    for origin, last in rows.groupby("origin")["lag"].max().items():
        ultimate = cell[origin, last]
        for before, after in pairwise(lags):
            if before >= last:
                both = [own for own, lag in cell if lag == after]
                ultimate *= sum(cell[o, after] for o in both) / sum(cell[o, before] for o in both)
        reserve += ultimate - cell[origin, last]
    return reserve


def read(rows, amounts=None, *, origins=12, valuations=None, on_first_days=False, **settings):
    """As Spark would hand the rows over. With `origins=0` or `valuations`, those are months."""
    amounts = amounts or {"paid": "paid"}
    review = ReserveReview(**{"cumulative": True, "bootstrap": 0} | settings)
    given = pd.DataFrame({f"key_{i}": rows[name] for i, name in enumerate(review.keys)})
    given["origin"] = 12 * rows["origin"] if origins else rows["origin"]
    given["place"] = rows["lag"]
    given["exposure"] = rows[review.columns.exposure] if review.columns.exposure else np.nan
    given = given.assign(**{basis: rows[name].astype(float) for basis, name in amounts.items()})
    labels = [Span(0, 12, is_fiscal=origins == "fiscal")] if origins else []
    screening = Screening(None)
    screening._rejects.append(None)
    found = GivenCells(given.reset_index(drop=True), labels, valuations, on_first_days, {})
    placed = place_cells("paid.csv", found, review, list(amounts), screening.findings)
    return review, stacked("paid.csv", placed, review, list(amounts), screening)


def reviewed(rows, amounts=None, **settings):
    review, triangles = read(rows, amounts, **settings)
    return review.review(triangles)


def total(summary, column="reserve"):
    return summary.tables["selected"].query("origin.isna()")[column].sum()


def warned(summary):
    return set(summary.checks.query("level == 'warning'")["name"])
