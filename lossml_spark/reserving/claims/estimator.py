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
from lossml_spark.reserving.claims import checks, totals, trials
from lossml_spark.reserving.claims.histories import Book, read_book
from lossml_spark.reserving.claims.model import ClaimReserveModel, coefficient_table
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_spark.reserving.claims.weighing import weigh, weight_table
from lossml_spark.sources.source import Input
from lossml_udfs.claims.histories import BATCHES, Histories, Sums
from lossml_udfs.claims.reserver import Reserver
from lossml_udfs.claims.study import BASELINES, BOOSTER
from lossml_udfs.claims.valuation import Chain, Valuation

STUDY = "claim_study"
_MOST_SUMS = 2**25  # numbers, on one worker
_CHUNK_ROWS, _SHOWN_CELLS = 100_000, 100
_LEAST_TRAINING = 100  # claims
_ERRORS = ["mse", "mae", "mean_reserve_error"]


class ClaimReserving(ClaimSettings):
    """Regressions whose coefficients vary with a few modifiers, one for each development age."""

    def study(self, claims: Input, dated_payments: Input | None = None) -> Summary:
        """Zhu's study: fully developed claims, by fold and on a later year, beside baselines."""
        require_extra("reserving", ["numba", "sklearn"])
        with ExitStack() as cache:
            book = read_book(claims, dated_payments, self, None, cache)
            shared = trials.on_one_worker(book, self, "The study", cache, whole_future=True)
            models = [(BOOSTER, subset) for subset in trials.subsets(self)]
            baselines, ages = [(name, (0,)) for name in BASELINES], range(book.ages)
            year = _test_year(book, self.test_year)
            table = trials.cross_validate(shared, models + baselines, ages, self)
            best = trials.best_subset(table)
            is_kept = (table["model"] != BOOSTER) | table["modifiers"].map(best.__eq__)
            kept = trials.named(table[is_kept], self)
            tables, sums = {"study": kept}, _over_ages(kept, [*_ERRORS, "seconds"])
            if year is not None:
                later = trials.cross_validate(
                    shared, [(BOOSTER, best), *baselines], ages, self, year
                )
                tables["later_year"] = trials.named(later, self).assign(origin=year)
                sums = sums.join(_over_ages(later, _ERRORS).add_prefix("later_year_"))
        findings = book.screening.findings
        findings.note(
            "The study learns from the future, so it gives no reserves: set as_of_year for those."
        )
        if self.has_handling:
            findings.note("The study uses no status or case reserve.")
        if self.modifiers == "search":
            tables["search"] = trials.named(table[table["model"] == BOOSTER], self)
            findings.note(
                f"Best modifiers: {kept['modifiers'].iloc[0]}. They were chosen on these same "
                f"folds, the later year's claims among them, which flatters them."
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
            # Where statuses or case reserves set the totals, the regressions' error is not theirs.
            draws = range(1, 1 + self.bootstrap * (not book.handling.has_past))
            samples = [(0, [0] * len(ages)), *((n, stages) for n in draws)]
            linear, *boosted = spread(samples, valuation.totals)
            (cells,) = spread([_SHOWN_CELLS], valuation.common_cells)
            reserver = Reserver(book.encodings, list(modifiers), Chain(models))
            weighed = weigh(book, reserver, self, cache)
            tables["totals"] = totals.by_origin(
                book, weighed, np.reshape(boosted, (-1, book.ages)), linear
            )
            checks.tell(book, tables["totals"], weighed, stages, self)

        chain, findings = reserver.chain, book.screening.findings
        tables["coefficients"] = coefficient_table(chain, book.encodings, modifiers, cells)
        tables["weights"] = weight_table(weighed.weights, weighed.groups)
        metrics = metric_rows(totals.figures(tables["totals"]))
        summary = Summary(ClaimReserveModel.kind, metrics, book.screening.rejects, findings, tables)
        return ClaimReserveModel(
            self.narrowed(ClaimSettings),
            book.encodings,
            list(modifiers),
            chain,
            summary,
            book.frame,
            weights=weighed.weights,
            handling=book.handling,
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


def _over_ages(table: pd.DataFrame, figures: list[str]) -> pd.DataFrame:
    return table.groupby("model", sort=False)[figures].sum()


def _test_year(book: Book, asked: int | None) -> int | None:
    """By default the last origin with enough claims, both of its own and before it."""
    claims = (
        book.frame.groupBy("origin").count().toPandas().set_index("origin")["count"].sort_index()
    )
    earlier = claims.cumsum() - claims
    usable = claims.index[(claims >= BATCHES) & (earlier >= _LEAST_TRAINING)].tolist()
    needs = f"{BATCHES} fully developed claims of its own and {_LEAST_TRAINING} of earlier origins"
    if asked is not None and asked not in usable:
        raise ConfigError(f"test_year = {asked} needs {needs}, and {book.name} has too few.")
    if not usable:
        book.screening.findings.note(f"There is no test on a later year, which needs {needs}.")
        return None
    year = asked or usable[-1]
    book.screening.findings.note(
        f"The later year is {year}: its {claims[year]:,} claims are predicted from the "
        f"{earlier[year]:,} before it."
    )
    return year
