"""Each claim's reserve, as terms: the constant, each feature, the payments and the case reserve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Floats
from lossml_udfs.claims.histories import Encoding, Histories, Standing
from lossml_udfs.claims.valuation import Chain
from lossml_udfs.claims.weights import (
    CASE,
    CONSTANT,
    EXCESS,
    LAST_PAYMENT,
    NOTHING_PAID,
    PAID_TO_DATE,
    WITHIN,
    Past,
    Position,
    Weights,
)

_CHUNK_ROWS = 50_000


@dataclass(frozen=True)
class Reserver:
    """Rows have what `Histories` takes, open_now, case_now and perhaps `open` and `case`."""

    encodings: Sequence[Encoding]
    modifiers: Sequence[int]
    chain: Chain

    def past(self, rows: pd.DataFrame) -> Past:
        """The claims at the end of each year, with the regressions' reserve as it then was."""
        claims, ages = Histories.of(rows, self.encodings), len(self.chain.models) + 1
        regression = np.zeros((len(rows), ages))
        for first in range(0, len(rows), _CHUNK_ROWS):
            part = slice(first, first + _CHUNK_ROWS)
            x, bins = claims.x[part].toarray(), claims.bins[part][:, self.modifiers]
            for age in range(ages - 2, -1, -1):
                x[:, claims.fixed + age + 1 :] = 0
                then = Standing(x, np.full(len(x), age), bins)
                regression[part, age] = self.chain.terms(then).sum(axis=1)

        def by_age(name: str, otherwise: float) -> Floats:
            given = np.stack(rows[name]) if name in rows else np.full(regression.shape, otherwise)
            return given[:, :ages]

        paid, is_open, case = by_age("paid", 0.0), by_age("open", 1) > 0, by_age("case", 0.0)
        return Past(
            claims.origin, claims.age, claims.delay, regression, paid, is_open, case * is_open
        )

    def regression_terms(self, rows: pd.DataFrame) -> Floats:
        """The regressions' own terms, of which the case reserve's is zero."""
        widths = [1, *(len(one.terms) for one in self.encodings), len(self.chain.models) + 1, 0]
        belongs = np.repeat(np.eye(len(widths)), widths, axis=0)
        claims = Histories.of(rows.assign(batch=0), self.encodings)
        x = claims.x[:, : len(belongs)].toarray()
        return self.chain.terms(Standing(x, claims.age, claims.bins[:, self.modifiers])) @ belongs

    def terms(self, rows: pd.DataFrame, weights: Weights) -> Floats:
        """The regressions' terms are scaled to their part in it. A closed claim's are all 0."""
        terms = self.regression_terms(rows)
        claims = position(rows, terms)
        kind, drivers = weights.drivers(claims)
        parts = drivers * weights.values[claims.age, kind]
        kept = parts[:, WITHIN] + parts[:, EXCESS]
        terms *= np.divide(kept, claims.regression, out=kept, where=kept != 0)[:, None]
        terms[:, 0] += parts[:, CONSTANT]
        terms[:, -2] += parts[:, [LAST_PAYMENT, PAID_TO_DATE, NOTHING_PAID]].sum(axis=1)
        terms[:, -1] += parts[:, CASE]
        return terms * rows["open_now"].to_numpy(bool)[:, None] + 0.0  # and so never -0.0


def position(rows: pd.DataFrame, regression_terms: Floats) -> Position:
    age, is_open = rows["age"].to_numpy(int), np.ones(len(rows), bool)
    if "open" in rows:
        is_open = np.stack(rows["open"])[np.arange(len(rows)), age]
    paid, case = np.stack(rows["paid"]), rows["case_now"].to_numpy(float)
    return Position(age, regression_terms.sum(axis=1), paid, is_open, case)
