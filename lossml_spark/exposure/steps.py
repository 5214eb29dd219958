"""The steps from extracts to records, for a whole book or for the part that has changed."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.frames import cached
from lossml_spark.exposure import cover, earning, extract_checks, occurrences
from lossml_spark.exposure.claims import (
    ClaimLayout,
    amount_columns,
    lay_out,
    read_claims,
    read_ledger,
)
from lossml_spark.exposure.cutting import cut_at_claims, cut_at_periods
from lossml_spark.exposure.histories import histories
from lossml_spark.exposure.layout import (
    CLOSED_ON,
    EARNED_PREMIUM,
    INCURRED,
    RECORD_COLUMNS,
    REPORTED_ON,
    ROLE,
    TERM_START,
)
from lossml_spark.exposure.policies import choose_features, read_policies
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.sources.accounts import Measures, Tally, sums_by_fate
from lossml_spark.sources.screening import Screening
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table, key_names, union


class Extracts(NamedTuple):
    policies: Input
    claims: Input | None
    claim_transactions: Input | None


class Part(NamedTuple):
    """A user's table, its marked rows, and what to add up in them."""

    table: Table
    rows: DataFrame
    measures: Measures


@dataclass(frozen=True)
class Book:
    """`tables` are the policies, and then any claims and any ledger, whose rows are the `lines`."""

    settings: ExposureSettings
    tables: list[Table]
    features: list[str]
    policies: DataFrame
    lines: DataFrame | None = None
    layout: ClaimLayout | None = None

    @property
    def key(self) -> list[str]:
        return key_names(len(self.settings.columns.policy_id))


def read(settings: ExposureSettings, extracts: Extracts) -> Book:
    columns = settings.columns
    needs = [*columns.policy_id, columns.start_date, columns.end_date]
    codes = filter(None, [columns.transaction_type])
    policies = open_table(extracts.policies, "policies", [*columns.policy_id, *codes], needs)
    features = choose_features(policies, settings)
    book = Book(settings, [policies], features, read_policies(policies, settings, features))
    if extracts.claims is None:
        if extracts.claim_transactions is not None:
            raise ConfigError(
                "claim_transactions needs claims, which give their policies and dates."
            )
        return book

    own_key, claim_id = (
        columns.claim_policy_id or columns.policy_id,
        columns.claim_id or ["claim_id"],
    )
    text = [*own_key, *claim_id, *(columns.occurrence_id or [])]
    text = [name for name in text if name != columns.claim_date]
    claims, ledger = (
        open_table(extracts.claims, "claims", text, [*own_key, columns.claim_date]),
        None,
    )
    if extracts.claim_transactions is not None:
        needs = [
            *claim_id,
            columns.transaction_date or "transaction_date",
            *amount_columns(columns),
        ]
        ledger = open_table(extracts.claim_transactions, "claim_transactions", claim_id, needs)
    layout = lay_out(claims, ledger, settings)
    lines = read_claims(claims, layout, settings, has_ledger=ledger is not None)
    if ledger:
        lines = union([lines, read_ledger(ledger, lines, layout, settings)])
    tables = [policies, claims, *([ledger] if ledger else [])]
    return replace(book, tables=tables, lines=lines, layout=layout)


def mark(book: Book, cache: ExitStack) -> Book:
    policies = cover.mark_policies(book.policies, book.settings, book.features)
    if book.settings.columns.written_premium:
        policies = earning.mark_premium(policies, book.key, book.settings)
    book = replace(book, policies=cached(policies, cache))
    if book.lines is None or book.layout is None:
        return book
    lines = occurrences.mark_claims(book.lines, book.policies, book.layout, book.settings)
    return replace(book, lines=cached(lines, cache))


def parts(book: Book) -> list[Part]:
    """Of a marked book, in the order of its tables."""
    settings, signals, amounts = book.settings, {name: F.col(name) for name in cover.SIGNALS}, []
    if settings.columns.written_premium:
        signals |= earning.premium_signals(settings)
        amounts.append(earning.premium_account(settings))
    found = [Part(book.tables[0], book.policies, Measures(amounts, cover.STILL_USED, signals))]
    if book.lines is None:
        return found
    measures = occurrences.claim_measures(book.lines, settings)
    if len(book.tables) == 2:
        return [*found, Part(book.tables[1], book.lines, measures)]
    return [
        *found,
        Part(book.tables[1], book.lines.where("NOT in_ledger"), occurrences.NO_AMOUNTS),
        Part(book.tables[2], book.lines.where("in_ledger"), measures),
    ]


def screen(book: Book, tallies: Sequence[Tally] | None = None) -> Screening:
    """In a refresh `book` is only a part of the extracts, and `tallies` are of the whole."""
    settings, screening = book.settings, Screening(book.settings.max_reject_share)
    progress("Checking the extracts")
    policies, *claims = every = parts(book)
    own = tallies[0] if tallies else tally(policies)
    key_advice = ""
    if own.signal("overlaps") or own.reasons:
        listed = claims[0].table if claims else None
        key_advice = extract_checks.longer_key(policies.table, listed, own.rows, settings)
    screening.screen(
        *policies,
        tally=own,
        remedy=lambda reasons: extract_checks.policy_remedy(reasons, key_advice),
    )
    if tallies is None and policies.rows.where("earns").isEmpty():
        raise no_cover(book)
    extract_checks.check_policies(screening.findings, policies.table, own, key_advice, settings)
    for place, part in enumerate(claims, 1):
        own = tallies[place] if tallies else tally(part)
        screening.screen(*part, may_be_empty=True, tally=own, remedy=extract_checks.claim_remedy)
    if book.layout:
        extract_checks.check_claims(screening.findings, every[-1].table, own, book.layout, settings)
    screening.findings.add(_names(book)[1])
    return screening


def tally(part: Part) -> Tally:
    return Tally(part.measures, sums_by_fate(part.rows, part.measures.figures()))


def no_cover(book: Book) -> InputError:
    settings = book.settings
    since = f"from {settings.from_date} " if settings.from_date else ""
    return InputError(
        f"{book.tables[0].name} has no cover {since}on or before as_of ({settings.as_of})."
    )


def records(book: Book) -> DataFrame:
    settings, key = book.settings, book.key
    if settings.columns.written_premium:
        terms = cover.spells(book.policies, key, ["features", "term_start"])
        spells = earning.priced(terms, book.policies, key, settings)
    else:
        spells = cover.spells(book.policies, key, ["features"])
    claims = None if book.lines is None else occurrences.counted_claims(book.lines, key, settings)
    rows, record = cut_at_periods(cut_at_claims(spells, claims, key), settings, _optional(book))
    given = [(k, "policy_id") for k in key]
    given += [(f"spell.features.f{i}", "feature") for i in range(len(book.features))]
    carried = [
        F.col(source).alias(name, metadata={ROLE: role})
        for (source, role), name in zip(given, _names(book)[0], strict=True)
    ]
    return rows.select(*carried, *record)


def claim_histories(book: Book) -> DataFrame | None:
    if book.lines is None or book.layout is None:
        return None
    return histories(book.lines, _names(book)[0], book.layout, book.settings)


def _optional(book: Book) -> set[str]:
    """The columns that only some books' records have."""
    columns, layout = book.settings.columns, book.layout
    wanted = {
        EARNED_PREMIUM: columns.written_premium,
        TERM_START: columns.written_premium,
        INCURRED: layout and columns.has_reserves,
        REPORTED_ON: layout and (columns.report_date or layout.transaction_date),
        CLOSED_ON: layout and (layout.close_date or layout.transaction_date),
    }
    return {name for name, is_there in wanted.items() if is_there}


def _names(book: Book) -> tuple[list[str], Findings]:
    """The key's and the features' names. One that records use for themselves is prefixed."""
    table, columns, findings = book.tables[0], book.settings.columns, Findings()
    names = [*table.require("columns.policy_id", *columns.policy_id), *book.features]
    own = {*RECORD_COLUMNS, *_optional(book)}
    taken, free = own | {name.lower() for name in names}, []
    for name in names:
        new = name
        if name.lower() in own:
            while new.lower() in taken:
                new = f"policy_{new}"
            findings.note(
                f"{table.name}: column {name} is carried as {new}, since records use its name."
            )
        free.append(new)
    return free, findings
