"""The exposure builder."""

from contextlib import ExitStack
from functools import cached_property
from typing import Self

from pyspark.sql import DataFrame

from lossml_spark.core.findings import Checked, Findings
from lossml_spark.exposure import steps, totals
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.sources.screening import Screening
from lossml_spark.sources.source import Input


class Exposure(Checked):
    """Exposure records and rejected rows. Leaving a `with` block frees the cache behind them."""

    def __init__(self, book: steps.Book, screening: Screening, cache: ExitStack) -> None:
        self._book, self._screening, self._cache = book, screening, cache
        self.records = steps.records(book)
        self.rejects = screening.rejects

    @cached_property
    def claim_histories(self) -> DataFrame | None:
        return steps.claim_histories(self._book)

    @cached_property
    def findings(self) -> Findings:  # type: ignore[override]
        """The last checks take a pass over the records, so they wait until they are asked for."""
        findings, settings = self._screening.findings, self._book.settings
        quarters = totals.by_quarter(self.records, settings)
        totals.check_totals(findings, quarters, settings, has_claims=self._book.lines is not None)
        return findings

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._cache.close()


class ExposureBuilder(ExposureSettings):
    """Cuts policies at period ends, at changes of their features and at claims, up to `as_of`."""

    def build(
        self, policies: Input, claims: Input | None = None, claim_transactions: Input | None = None
    ) -> Exposure:
        with ExitStack() as cache:
            book = steps.read(self, steps.Extracts(policies, claims, claim_transactions))
            book = steps.mark(book, cache)
            screening = steps.screen(book)
            return Exposure(book, screening, cache.pop_all())
