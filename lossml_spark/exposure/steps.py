"""The steps from extracts to records, for a whole book or for the part that has changed."""

from contextlib import ExitStack
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.frames import cached
from lossml_spark.exposure.claims import mark_claims, read_claims
from lossml_spark.exposure.cover import mark_policies, read_policies, spells
from lossml_spark.exposure.cutting import cut_at_claims, cut_at_periods
from lossml_spark.exposure.layout import RECORD_COLUMNS, ROLE
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.sources.screening import Screening, Whole
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table, key_names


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


def read(settings: ExposureSettings, policies: Input, claims: Input | None) -> Book:
    columns = settings.columns
    table = open_table(policies, "policies", columns.policy_id)
    features = _features(settings, table)
    cover = Rows(table, read_policies(table, columns, features, settings.end_date == "inclusive"))
    if claims is None:
        return Book(features, cover, None)
    keys = [
        *(columns.claim_policy_id or columns.policy_id),
        *(columns.claim_id or ["claim_id"]),
    ]
    table = open_table(claims, "claims", keys)
    return Book(features, cover, Rows(table, read_claims(table, columns, settings.as_of)))


def mark(settings: ExposureSettings, book: Book, cache: ExitStack) -> Book:
    columns, as_of, inclusive = settings.columns, settings.as_of, settings.end_date == "inclusive"
    features, policies, claims = book
    cover = cached(mark_policies(policies.frame, columns, features, as_of, inclusive), cache)
    if claims:
        events = mark_claims(claims.frame, cover, columns, as_of, settings.keep_zero_claims)
        claims = Rows(claims.table, cached(events, cache))
    return Book(features, Rows(policies.table, cover), claims)


def screen(
    settings: ExposureSettings,
    book: Book,
    policies: Whole | None = None,
    claims: Whole | None = None,
) -> Screening:
    """In a refresh, `book` is only a part of the `policies` and `claims`."""
    screening = Screening(settings.max_reject_share)
    progress("Checking policies")
    screening.screen(*book.policies, whole=policies)
    if policies is None and book.policies.frame.where("earns").isEmpty():
        raise no_cover(settings, book.policies.table.name)
    if book.claims:
        progress("Checking claims")
        screening.screen(*book.claims, may_be_empty=True, whole=claims)
    return screening


def no_cover(settings: ExposureSettings, source: str) -> InputError:
    return InputError(f"{source} has no cover on or before as_of ({settings.as_of}).")


def cut(settings: ExposureSettings, book: Book, findings: Findings) -> DataFrame:
    (table, cover), key = book.policies, key_names(len(settings.columns.policy_id))
    pieces = cut_at_claims(spells(cover, key), book.claims.frame if book.claims else None, key)
    rows, record = cut_at_periods(pieces, settings.period)
    given = [(k, "policy_id") for k in key]
    given += [(f"features.f{i}", "feature") for i in range(len(book.features))]
    own_key = table.require("columns.policy_id", *settings.columns.policy_id)
    names = _free_names([*own_key, *book.features], table.name, findings)
    carried = [
        F.col(source).alias(name, metadata={ROLE: role})
        for (source, role), name in zip(given, names, strict=True)
    ]
    return rows.select(*carried, *record)


def _features(settings: ExposureSettings, table: Table) -> list[str]:
    mapped = [
        *table.require("columns.policy_id", *settings.columns.policy_id),
        *table.require("columns.start_date", settings.columns.start_date),
        *table.require("columns.end_date", settings.columns.end_date),
    ]
    chosen = (
        table.dtypes if settings.features is None else table.require("features", *settings.features)
    )
    features = [name for name in dict.fromkeys(chosen) if name not in mapped]
    for name in features:
        if "map<" in table.dtype(name):
            raise InputError(f"{table.name}: {name} is a map; list the features without it.")
    return features


def _free_names(names: list[str], source: str, findings: Findings) -> list[str]:
    """Prefix the user's columns that have the name of a record's own column."""
    taken = {*RECORD_COLUMNS, *(name.lower() for name in names)}
    free = []
    for name in names:
        new = name
        if name.lower() in RECORD_COLUMNS:
            while new.lower() in taken:
                new = f"policy_{new}"
            findings.note(
                f"{source}: column {name} is carried as {new}, since records use its name."
            )
        free.append(new)
    return free
