"""A look at a file: its columns, their likely roles, and how to write them as TOML."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import functions as F

from lossml_spark import Source
from lossml_spark.core.settings import as_list
from lossml_spark.sources.lookalikes import DERIVED_BY_INIT, ROLES, lookalikes, parts_of, words
from lossml_spark.sources.source import open_table
from lossml_spark.sources.table import DATES, DOUBT, Table
from lossml_spark.storage.paths import Place, is_on_driver, name_of

_SAMPLE_ROWS = 200_000
_MOST_LEVELS = 200
_KEYS = ("policy_id", "claim_id", "occurrence_id")
_AMOUNTS = (
    "claim_amount",
    "paid",
    "case_reserve",
    "reserve_change",
    "incurred",
    "exposure",
    "recoveries",
    "expenses",
    "written_premium",
    "claim_count",
    "limit",
)
# Why a column with one of these words in its name is not offered as a feature.
_NO_FEATURE = {
    "it is a premium": "premiums?|prem|prm|[gnd]?wp|commission|tariff",
    "it is known only afterwards": "claims?|clms?|n?claims?nb|loss(es)?|paid|incurred|reserves?|"
    "cancel.*|canc|cxl|terminat.*|lapse.*|status|reason|outcome|recover.*",
    "it describes the transaction": "transaction|trans|tran|txn|trx|endorsement|endt|seq|sequence",
    "it is a date": "date|dt|dob|timestamp",
}
_KNOWN_BEFORE = re.compile("prior|prev|previous|past|free|ncd|ncb|bonus|marital|employment|years")
_ID_WORDS = re.compile("id|no|nbr|num|number|nr|ref|key|name|vin|email|phone|address")


@dataclass(frozen=True)
class File:
    """`rows` are all of them or, in a large file, those of a sample of its policies."""

    place: dict[str, Any]  # the keys of its source
    table: Table
    rows: pd.DataFrame
    _days: pd.DataFrame
    comments: list[str]

    @property
    def source(self) -> str:
        return toml(self.place)

    def derive(self, name: str, sql: str) -> str:
        """Add a column to the source, and return its name."""
        self.place.setdefault("derive", {})[DERIVED_BY_INIT + name] = sql
        return DERIVED_BY_INIT + name

    def parts(self, role: str) -> str | list[str] | None:
        """The column with the whole of an amount, or those that add up to it."""
        found = parts_of(filter(self._holds_numbers, self.rows), role)
        return found[0] if len(found) == 1 else found or None

    def guesses(self, role: str) -> list[str]:
        """The columns whose name suggests the role, and whose values allow it."""
        found = lookalikes(self.rows, role)
        if role.endswith("_date"):
            return [name for name in found if self._holds_dates(name)]
        if role in _AMOUNTS:
            return [name for name in found if self._holds_numbers(name)]
        return found

    def guess(self, role: str) -> str | None:
        return next(iter(self.guesses(role)), None)

    def columns(self, required: str, optional: str = "") -> dict[str, Any]:
        """By role. No column gets two, and the roles named first choose first."""
        found: dict[str, Any] = {}
        for role in [*required.split(), *optional.split()]:
            name = next((own for own in self.guesses(role) if own not in found.values()), None)
            if name or role in required.split():
                found[role] = name
        return found

    def days(self, name: str | None) -> pd.Series:
        """Days since 1970; NaN where there are none, or they could be read two ways."""
        return self._days[name] if name in self._days else pd.Series(float("nan"), self.rows.index)

    def numbers(self, name: str) -> pd.Series:
        return pd.to_numeric(self.rows[name], errors="coerce")

    def features(self, taken: Iterable[Any]) -> list[str]:
        return [name for name, why in self.verdicts(taken).items() if not why]

    def verdicts(self, taken: Iterable[Any]) -> dict[str, str]:
        """For each column with no other role: why it is no feature, or else nothing."""
        names = names_in(taken)
        return {name: self._objection(name) for name in self.rows if name not in names}

    def _objection(self, name: str) -> str:
        column, own = self.rows[name].dropna(), words(name)
        levels = self.rows[name].astype(str).nunique()
        is_known_before = any(map(_KNOWN_BEFORE.fullmatch, own)) or own[:2] == ["no", "claims"]
        for why, pattern in _NO_FEATURE.items():
            is_named = any(re.fullmatch(pattern, word) for word in own)
            if is_named and not (is_known_before and "afterwards" in why):
                return why
        if re.search("(?i)premium|claim|clm", name) and not is_known_before:
            return "it is a premium, or known only afterwards"
        is_number = pd.api.types.is_numeric_dtype(column)
        if not is_number and self.days(name).notna().mean() > 0.5:
            return "it is a date"
        if levels < 2:
            return "it never varies"
        is_whole = not is_number or bool((column % 1 == 0).all())
        is_unique = is_whole and len(column) > 100 and levels > 0.95 * len(column)
        is_serial = is_unique and (not is_number or column.max() - column.min() < 3 * levels)
        is_named_id = bool(own and _ID_WORDS.fullmatch(own[-1]))
        is_class = re.search("(?i)terr|class|zone|region|area|group|tier|band", name)
        if is_serial or (is_named_id and not is_class) or lookalikes([name], "policy_id"):
            return "it is an id"
        if levels > _MOST_LEVELS and not is_number:
            return f"it has {levels:,} levels, which are too many for a small book"
        return ""

    def _holds_dates(self, name: str) -> bool:
        given = self.rows[name].notna()
        is_unsure = not self.table.is_sure(name)
        return is_unsure or not given.any() or self.days(name)[given].notna().mean() > 0.5

    def _holds_numbers(self, name: str) -> bool:
        given = self.rows[name].notna()
        return not given.any() or self.numbers(name)[given].notna().mean() > 0.5


def names_in(mapped: Iterable[Any]) -> set[str]:
    """Of roles that each have a column, a list of them, or none."""
    return {name for own in mapped if own for name in as_list(own)}


def look(file: Place, folder: Path, options: Mapping[str, Any]) -> File:
    table = open_table(Source(path=str(file), **options), name_of(file))
    count, sample = table.frame.count(), table.frame
    if count > _SAMPLE_ROWS:
        # Whole policies, or claims, so that what their rows show of each other is kept.
        keys = [name for role in _KEYS for name in lookalikes(table.dtypes, role)][:1]
        lot = F.pmod(F.xxhash64(*map(table.text, keys)), F.lit(1 + count // _SAMPLE_ROWS))
        sample = sample.where(lot == 0) if keys else sample.limit(_SAMPLE_ROWS)
    shown = [  # pandas has no time as late as 9999-12-31
        table.text(name) if dtype.startswith("timestamp") else table.column(name)
        for name, dtype in table.dtypes.items()
    ]
    dated = [name for name in table.dtypes if table.is_sure(name) and _may_be_dates(table, name)]
    found = sample.select(*shown, *(F.unix_date(table.date(name)) for name in dated)).toPandas()
    rows = found.iloc[:, : len(shown)].set_axis(list(table.dtypes), axis=1)
    days = found.iloc[:, len(shown) :].set_axis(dated, axis=1).astype(float)

    comments = [f"{table.name} has {count:,} rows, and the columns:"]
    for name, column in rows.items():
        examples = [toml(value[:24]) for value in column.dropna().astype(str).unique()[:3]]
        comments.append(f"- {toml(name)}: {', '.join(examples) or 'empty'}")
    comments += table.findings.notes
    comments += [field.metadata[DOUBT] for field in table.frame.schema if DOUBT in field.metadata]
    near = str(file)
    if isinstance(file, Path) and is_on_driver(near):
        near = Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    return File({"path": near, **options}, table, rows, days, comments)


def _may_be_dates(table: Table, name: str) -> bool:
    if table.dtype(name).startswith(("date", "timestamp")):
        return True
    is_named = any(lookalikes([name], role) for role in ROLES if role.endswith("_date"))
    return is_named or DATES in table.frame.schema[name].metadata


def toml(value: Any) -> str:
    if isinstance(value, Mapping):
        keys = [key if re.fullmatch("[A-Za-z0-9_]+", key) else toml(key) for key in value]
        pairs = [f"{key} = {toml(own)}" for key, own in zip(keys, value.values(), strict=True)]
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def mapped(section: str, columns: Mapping[str, Any]) -> list[str]:
    lines = [
        f"{role} = {toml(name)}"
        if name
        else f'# {role} = ""  # needed, and no column looks like it'
        for role, name in columns.items()
    ]
    return ["", f"[{section}.columns]", *lines]


def offered(verdicts: Mapping[str, str]) -> list[str]:
    """The line that lists the features, below what was left out and why."""
    lines = [f"# Left out: {toml(name)}, since {why}." for name, why in verdicts.items() if why]
    features = [name for name, why in verdicts.items() if not why]
    return [*lines, f"features = {toml(features)}  # only what is known before a claim"]
