"""The exposure builder: its settings and its steps."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import date
from typing import Literal, NamedTuple, Self

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.errors import InputError
from lossml_spark.exposure.claims import mark_claims, read_claims
from lossml_spark.exposure.cover import mark_policies, read_policies, spells
from lossml_spark.exposure.cutting import Period, cut_at_claims, cut_at_periods
from lossml_spark.exposure.layout import RECORD_COLUMNS, ROLE, ExposureColumns
from lossml_spark.frames import cached
from lossml_spark.settings import Settings
from lossml_spark.sources.screening import RejectShare, Screening, Whole
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table, key_names
from lossml_spark.summary import progress


@dataclass(frozen=True)
class Exposure:
    """Exposure records and rejected rows. Leaving a `with` block frees the cache behind them."""

    records: DataFrame
    rejects: DataFrame
    notes: list[str]
    _cache: ExitStack = field(repr=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._cache.close()


class Rows(NamedTuple):
    """A user's table, and its rows in the exposure job's terms."""

    table: Table
    frame: DataFrame


class Book(NamedTuple):
    features: list[str]
    policies: Rows
    claims: Rows | None

    @property
    def parts(self) -> list[Rows]:
        return [self.policies, self.claims] if self.claims else [self.policies]


class ExposureBuilder(Settings):
    """Cuts policies at period ends, at changes of their features and at claims, up to `as_of`."""

    as_of: date
    period: Period = "quarter"
    end_date: Literal["exclusive", "inclusive"] = "exclusive"
    features: list[str] | None = None
    keep_zero_claims: bool = False
    max_reject_share: RejectShare = None
    columns: ExposureColumns = ExposureColumns()

    def build(self, policies: Input, claims: Input | None = None) -> Exposure:
        with ExitStack() as cache:
            book = self._mark(self._read(policies, claims), cache)
            screening = self._screen(book)
            records = self._cut(book, screening.notes)
            return Exposure(records, screening.rejects, screening.notes, cache.pop_all())

    def _read(self, policies: Input, claims: Input | None) -> Book:
        columns = self.columns
        table = open_table(policies, "policies", columns.policy_id)
        features = self._features(table)
        cover = Rows(table, read_policies(table, columns, features, self.end_date == "inclusive"))
        if claims is None:
            return Book(features, cover, None)
        keys = [
            *(columns.claim_policy_id or columns.policy_id),
            *(columns.claim_id or ["claim_id"]),
        ]
        table = open_table(claims, "claims", keys)
        return Book(features, cover, Rows(table, read_claims(table, columns, self.as_of)))

    def _mark(self, book: Book, cache: ExitStack) -> Book:
        columns, as_of, inclusive = self.columns, self.as_of, self.end_date == "inclusive"
        features, policies, claims = book
        cover = cached(mark_policies(policies.frame, columns, features, as_of, inclusive), cache)
        if claims:
            events = mark_claims(claims.frame, cover, columns, as_of, self.keep_zero_claims)
            claims = Rows(claims.table, cached(events, cache))
        return Book(features, Rows(policies.table, cover), claims)

    def _screen(
        self, book: Book, policies: Whole | None = None, claims: Whole | None = None
    ) -> Screening:
        """In a refresh, `book` is only a part of the `policies` and `claims`."""
        screening = Screening(self.max_reject_share)
        progress("Checking policies")
        screening.screen(*book.policies, whole=policies)
        if policies is None and book.policies.frame.where("earns").isEmpty():
            raise self._no_cover(book.policies.table.name)
        if book.claims:
            progress("Checking claims")
            screening.screen(*book.claims, may_be_empty=True, whole=claims)
        return screening

    def _no_cover(self, source: str) -> InputError:
        return InputError(f"{source} has no cover on or before as_of ({self.as_of}).")

    def _cut(self, book: Book, notes: list[str]) -> DataFrame:
        (table, cover), key = book.policies, key_names(len(self.columns.policy_id))
        pieces = cut_at_claims(spells(cover, key), book.claims.frame if book.claims else None, key)
        rows, record = cut_at_periods(pieces, self.period)
        given = [(k, "policy_id") for k in key]
        given += [(f"features.f{i}", "feature") for i in range(len(book.features))]
        own_key = table.require("columns.policy_id", *self.columns.policy_id)
        names = _free_names([*own_key, *book.features], table.name, notes)
        carried = [
            F.col(source).alias(name, metadata={ROLE: role})
            for (source, role), name in zip(given, names, strict=True)
        ]
        return rows.select(*carried, *record)

    def _features(self, table: Table) -> list[str]:
        mapped = [
            *table.require("columns.policy_id", *self.columns.policy_id),
            *table.require("columns.start_date", self.columns.start_date),
            *table.require("columns.end_date", self.columns.end_date),
        ]
        chosen = (
            table.dtypes if self.features is None else table.require("features", *self.features)
        )
        features = [name for name in dict.fromkeys(chosen) if name not in mapped]
        for name in features:
            if "map<" in table.dtype(name):
                raise InputError(f"{table.name}: {name} is a map; list the features without it.")
        return features


def _free_names(names: list[str], source: str, notes: list[str]) -> list[str]:
    """Prefix the user's columns that have the name of a record's own column."""
    taken = {*RECORD_COLUMNS, *(name.lower() for name in names)}
    free = []
    for name in names:
        new = name
        if name.lower() in RECORD_COLUMNS:
            while new.lower() in taken:
                new = f"policy_{new}"
            notes.append(
                f"{source}: column {name} is carried as {new}, since records use its name."
            )
        free.append(new)
    return free
