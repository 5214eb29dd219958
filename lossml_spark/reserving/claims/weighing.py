"""From the regressions to each claim's reserve: learn the weights, and bring them to the totals."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from lossml_spark.core.fan_out import fan_out, share
from lossml_spark.core.findings import progress
from lossml_spark.evaluation.splits import uniform
from lossml_spark.reserving.claims.handling import Handling
from lossml_spark.reserving.claims.histories import Book
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_udfs.claims.balance import Groups, keep_totals, onto_open_claims
from lossml_udfs.claims.reserver import Reserver, position
from lossml_udfs.claims.weights import CASE, DRIVERS, KINDS, Surprises, Weights, learn

_SHAPE_ROWS = 200_000  # enough where the weights only share out a total
_KEYS = ["origin", "age", "delay", "kind", "open_now"]
_AMOUNTS = ["paid", "regression", *DRIVERS]


@dataclass(frozen=True)
class Weighed:
    """`groups` has sums by origin, age, delay and open_now.

    They are of claims, paid, case, regression, reserve, reopened and `before`, which is what was
    expected before the present status and case reserves were looked at.
    """

    weights: Weights
    surprises: Surprises
    groups: pd.DataFrame

    @property
    def widening(self) -> float:
        """Of the variance, for what the claims of an origin have in common."""
        groups = self.groups
        could_learn = groups.loc[(groups["age"] > 0) & (groups["delay"] == 0), "claims"].sum()
        return self.surprises.widening(max(self.surprises.claims[0], 1) / max(could_learn, 1))


def weigh(book: Book, reserver: Reserver, settings: ClaimSettings, cache: ExitStack) -> Weighed:
    progress("Weighing each claim")
    weights, surprises = _learn(book, reserver, settings, cache)
    return balanced(weights, surprises, _gather(book, reserver, weights), book.handling)


def summed(rows: pd.DataFrame, reserver: Reserver, weights: Weights) -> pd.DataFrame:
    """The claims' drivers, paid amounts and regressions, added up by `_KEYS`."""
    claims = position(rows, reserver.regression_terms(rows))
    kind, drivers = weights.drivers(claims)
    amounts = np.column_stack([claims.paid.sum(axis=1), claims.regression, drivers])
    table = rows.assign(kind=kind)[_KEYS].join(pd.DataFrame(amounts, rows.index, _AMOUNTS))
    return table.groupby(_KEYS, as_index=False).sum()


def balanced(
    weights: Weights, surprises: Surprises, sums: pd.DataFrame, handling: Handling
) -> Weighed:
    groups = Groups(
        sums["age"].to_numpy(),
        sums["kind"].to_numpy(),
        sums["open_now"].to_numpy(),
        sums["regression"].to_numpy(),
        sums[list(DRIVERS)].to_numpy(),
    )
    if not handling.has_past:
        weights = keep_totals(weights, groups)
    is_ahead = groups.age < len(weights.values) - 1
    before = groups.reserves(weights) * (groups.is_open | is_ahead)
    # With no past to tell them apart, what closed claims will pay is held on the open ones.
    stays_closed = ~groups.is_open & (handling.has_past | groups.recovering)
    if handling.shares_out:
        held = before * ~stays_closed
        weights = onto_open_claims(weights, groups, held, by_case=handling.case == "now")
    table = sums[[*_KEYS, "paid", "regression"]].assign(
        claims=sums["constant"],
        case=groups.drivers[:, CASE],
        before=before,
        reserve=groups.reserves(weights) * groups.is_open,
        reopened=before * stays_closed,
    )
    return Weighed(weights, surprises, table)


def weight_table(weights: Weights, groups: pd.DataFrame) -> pd.DataFrame:
    """The weights of each age and kind that has open claims."""
    used = groups.loc[groups["open_now"], ["age", "kind"]].drop_duplicates()
    rows = [
        (age, KINDS[kind], weights.noise[age], driver, weight)
        for age, kind in sorted(used.itertuples(index=False))
        for driver, weight in zip(DRIVERS, weights.values[age, kind], strict=True)
    ]
    types = {"age": int, "kind": str, "noise": float, "driver": str, "weight": float}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _learn(
    book: Book, reserver: Reserver, settings: ClaimSettings, cache: ExitStack
) -> tuple[Weights, Surprises]:
    most = settings.max_worker_rows
    if not book.handling.has_past:
        most = min(most, _SHAPE_ROWS)
    if book.claims > most:
        book.screening.findings.note(
            f"The weights and the range are learned from a sample of about {most:,} claims."
        )
    is_drawn = uniform(F.lit("weights"), F.col("claim_id")) < most / book.claims

    def learned(rows: pd.DataFrame) -> tuple[Weights, Surprises]:
        return learn(reserver.past(rows))

    shared = share(book.frame.where(is_drawn).drop("claim_id", "later"), learned, cache)
    return fan_out(book.frame.sparkSession, [0], lambda _, found: found, shared=shared)[0]


def _gather(book: Book, reserver: Reserver, weights: Weights) -> pd.DataFrame:
    def each(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        return (summed(rows, reserver, weights) for rows in batches if len(rows))

    schema = "origin long, age long, delay long, kind long, open_now boolean, "
    schema += ", ".join(f"`{name}` double" for name in _AMOUNTS)
    claims = book.frame.drop("claim_id", "later").withColumn("delay", F.col("delay").cast("long"))
    parts = claims.mapInPandas(each, schema).groupBy(_KEYS)
    sums = parts.agg(*(F.sum(name).alias(name) for name in _AMOUNTS)).toPandas()
    return sums.sort_values(_KEYS, ignore_index=True)
