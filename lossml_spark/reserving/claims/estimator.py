"""Claim-level reserving: a valuation from the past alone, or the study of developed claims."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.extras import require_extra
from lossml_spark.core.fan_out import fan_out, share, task_slots
from lossml_spark.core.findings import Summary, metric_rows, progress
from lossml_spark.reserving.claims import totals, trials
from lossml_spark.reserving.claims.histories import Book, read_book
from lossml_spark.reserving.claims.model import ClaimReserveModel, coefficient_table
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_spark.sources.source import Input
from lossml_udfs.claims.histories import BATCHES, Histories, Sums
from lossml_udfs.claims.study import BASELINES, BOOSTER
from lossml_udfs.claims.valuation import Chain, Valuation

STUDY = "claim_study"
_MOST_SUMS = 2**25  # numbers, on one worker
_CHUNK_ROWS, _SHOWN_CELLS = 100_000, 100


class ClaimReserving(ClaimSettings):
    """Regressions whose coefficients vary with a few modifiers, one for each development age."""

    def study(self, claims: Input, dated_payments: Input | None = None) -> Summary:
        """Zhu's study: cross-validate on fully developed claims, beside three baselines."""
        require_extra("reserving", ["numba", "sklearn"])
        with ExitStack() as cache:
            book = read_book(claims, dated_payments, self, None, cache)
            shared = trials.on_one_worker(book, self, "The study", cache, whole_future=True)
            models = [(BOOSTER, subset) for subset in trials.subsets(self)]
            table = trials.cross_validate(
                shared, models + [(b, (0,)) for b in BASELINES], range(book.ages), self
            )
        best = trials.best_subset(table)
        kept = trials.named(
            table[
                [
                    m != BOOSTER or s == best
                    for m, s in zip(table["model"], table["modifiers"], strict=True)
                ]
            ],
            self,
        )
        sums = kept.assign(mean_reserve_error=(kept["mean_predicted"] - kept["mean_actual"]).abs())
        sums = sums.groupby("model", sort=False)[
            ["mse", "mae", "mean_reserve_error", "seconds"]
        ].sum()
        findings = book.screening.findings
        findings.note(
            "The study learns from the future, so it gives no reserves: set as_of_year for those."
        )
        tables = {"study": kept}
        if self.modifiers == "search":
            tables["search"] = trials.named(table[table["model"] == BOOSTER], self)
            findings.note(
                f"Best modifiers: {kept['modifiers'].iloc[0]}. They were chosen on these same "
                f"folds, which flatters them."
            )
        figures = {(model, "test"): row.to_dict() for model, row in sums.iterrows()}
        return Summary(STUDY, metric_rows(figures), book.screening.rejects, findings, tables)

    def fit(self, claims: Input, dated_payments: Input | None = None) -> ClaimReserveModel:
        """Value the claims reported by the end of `as_of_year`. Nothing later is seen."""
        require_extra("reserving", ["numba"])
        if self.as_of_year is None:
            raise ConfigError("A valuation needs as_of_year.")
        with ExitStack() as cache:
            book = read_book(claims, dated_payments, self, self.as_of_year, cache)
            spark, ages, tables = book.frame.sparkSession, range(1, book.ages), {}
            _check_every_age_has_claims(book)
            modifiers = trials.subsets(self)[0]
            if self.modifiers == "search":
                rows = trials.on_one_worker(book, self, "The search", cache)
                searched = trials.cross_validate(
                    rows, [(BOOSTER, s) for s in trials.subsets(self)], ages, self
                )
                modifiers, tables["search"] = (
                    trials.best_subset(searched),
                    trials.named(searched, self),
                )

            valuation, shared = (
                Valuation(list(modifiers), self.rules),
                self._learnable(book, modifiers, cache),
            )
            spread = partial(fan_out, spark, shared=shared, most_tasks=2 * task_slots(spark))
            progress("Fitting each age")
            stages, models = zip(*spread(ages, valuation.fit), strict=True)
            progress("Bootstrapping")
            samples = [(0, [0] * len(ages)), *((n, stages) for n in range(self.bootstrap + 1))]
            linear, *boosted = spread(samples, valuation.totals)
            (cells,) = spread([_SHOWN_CELLS], valuation.common_cells)
            tables["totals"] = totals.by_origin(book, np.array(boosted), linear)

        chain, findings = Chain(models), book.screening.findings
        tables["coefficients"] = coefficient_table(chain, book.encodings, modifiers, cells)
        totals.tell(findings, tables["totals"], book.ages, stages, self)
        metrics = metric_rows(totals.figures(tables["totals"]))
        summary = Summary(ClaimReserveModel.kind, metrics, book.screening.rejects, findings, tables)
        settings = self.narrowed(ClaimSettings)
        return ClaimReserveModel(
            settings, book.encodings, list(modifiers), chain, summary, book.frame
        )

    def _learnable(self, book: Book, modifiers: Sequence[int], cache: ExitStack) -> DataFrame:
        """Sums gathered by Spark where they serve, and otherwise the claims themselves."""
        if self.boosting.loss != "squared":
            return trials.on_one_worker(book, self, f"The {self.boosting.loss} loss", cache)
        encodings, chosen, ages = book.encodings, list(modifiers), range(1, book.ages)
        cells = np.prod(
            [len(encodings[i].levels or [0, *encodings[i].edges]) for i in chosen], dtype=float
        )
        width = 1 + sum(len(one.terms) for one in encodings) + book.ages
        if cells * BATCHES * len(ages) * width**2 > _MOST_SUMS:
            return trials.on_one_worker(
                book, self, f"With {cells:,.0f} values of the modifiers, the fit", cache
            )

        def gather(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            total: list[Sums] = []
            for rows in _chunks(batches):
                total = [Sums.total([*total, Sums.of(Histories.of(rows, encodings), chosen, ages)])]
            yield pd.DataFrame({"sums": [pickle.dumps(sums) for sums in total]}, dtype=object)

        progress("Gathering sums")
        parts = book.frame.drop("claim_id", "later").coalesce(task_slots(book.frame.sparkSession))
        return share(
            parts.mapInPandas(gather, "sums binary"),
            lambda t: Sums.total(map(pickle.loads, t["sums"])),
            cache,
        )


def _chunks(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    held: list[pd.DataFrame] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= _CHUNK_ROWS:
            yield pd.concat(held)
            held = []
    if sum(map(len, held)):
        yield pd.concat(held)


def _check_every_age_has_claims(book: Book) -> None:
    learners = [
        F.count_if((F.col("age") >= age) & (F.col("delay") < age)) for age in range(1, book.ages)
    ]
    for age, count in enumerate(book.frame.agg(*learners).collect()[0], 1):
        if count < BATCHES:
            raise InputError(
                f"{book.name} has {count} claims to learn the payments of age {age} from, and "
                f"needs {BATCHES}: lower max_age, or add claims."
            )
