"""The exposure builder."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Self

from pyspark.sql import DataFrame

from lossml_spark.core.findings import Checked, Findings
from lossml_spark.exposure import steps
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.sources.source import Input


@dataclass(frozen=True)
class Exposure(Checked):
    """Exposure records and rejected rows. Leaving a `with` block frees the cache behind them."""

    records: DataFrame
    rejects: DataFrame
    findings: Findings
    _cache: ExitStack = field(repr=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._cache.close()


class ExposureBuilder(ExposureSettings):
    """Cuts policies at period ends, at changes of their features and at claims, up to `as_of`."""

    def build(self, policies: Input, claims: Input | None = None) -> Exposure:
        with ExitStack() as cache:
            book = steps.mark(self, steps.read(self, policies, claims), cache)
            screening = steps.screen(self, book)
            records = steps.cut(self, book, screening.findings)
            return Exposure(records, screening.rejects, screening.findings, cache.pop_all())
