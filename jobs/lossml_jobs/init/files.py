"""A look at a file: its columns, their likely roles, and how to write them as TOML."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from lossml_spark import Source
from lossml_spark.sources.source import open_table
from lossml_spark.sources.table import DOUBT, Table, plain_name

_SAMPLE_ROWS = 20_000
_MOST_LEVELS = 200
# What each column tends to be called, in lower case with no spaces; the likeliest first.
_NAMES = {
    "policy_id": "policyid pol(icy)?(no|num|number|ref|key|id)? idpol(icy)? contract(id|no)? id",
    "start_date": "(policy|cover)?start(date)? (inception|effective|eff|begin)(date)? (valid)?from",
    "end_date": "(policy|cover)?end(date)? (expiry|expiration|exp)date expiry (valid)?to",
    "claim_id": "claim(id|no|nr|num|number|ref) cl(m)?(id|no|nr)",
    "claim_date": "(claim|loss|accident|occurrence)date dateofloss date",
    "close_date": "(close|closed|closing|settlement|settled)date",
    "claim_status": "(claim)?status",
    "claim_amount": "claim(amount|amt|cost|size) cl(ai)?mamt.? "
    "(total)?(amount|paid|loss|losses|indemnity|incurred) (total)?claim",
    "claim_count": "claim(count|nb|s) n(um|b)?claims",
    "exposure": "(earned)?exposure expo (policy|car)?years",
    "premium": ".*premium.*",
    "origin": "origin(year|period)? (accident|underwriting|loss)year ay uwy",
    "lag": "(dev|development)?lag (dev|development)(year|period|age|months)?",
    "payment_date": "(payment|paid|pay|transaction)date",
    "amount": "(cum|cumulative|incremental)?paid(?!.*(date|year|on)$).* "
    "amount value payments? (incurred)?loss(es)?",
}


@dataclass(frozen=True)
class File:
    source: str  # as TOML
    table: Table
    rows: pd.DataFrame
    comments: list[str]

    def guess(self, role: str) -> str | None:
        found = (
            name
            for pattern in _NAMES[role].split()
            for name in self.rows
            if re.fullmatch(pattern, plain_name(name))
        )
        return next(found, None)

    def columns(self, required: str, optional: str = "") -> dict[str, str | None]:
        found = {role: self.guess(role) for role in [*required.split(), *optional.split()]}
        return {role: name for role, name in found.items() if name or role in required.split()}

    def features(self, taken: Iterable[str | None]) -> list[str]:
        """Every column with no other role that varies, but is no name, date or id."""
        others = self.rows.drop(columns=[name for name in taken if name in self.rows])
        return [
            name
            for name, column in others.items()
            if (levels := column.astype(str).nunique()) > 1
            and (levels <= _MOST_LEVELS or pd.api.types.is_numeric_dtype(column))
            and not re.search("claim|clm|loss|paid|premium|date", name, re.IGNORECASE)
        ]


def look(file: Path, folder: Path, options: Mapping[str, Any]) -> File:
    table = open_table(Source(path=str(file), **options), file.name)
    shown = [  # pandas has no time as late as 9999-12-31
        table.text(name).alias(name) if dtype.startswith("timestamp") else table.column(name)
        for name, dtype in table.dtypes.items()
    ]
    rows = table.frame.select(*shown).limit(_SAMPLE_ROWS).toPandas()
    comments = [f"{table.name} has {table.frame.count():,} rows, and the columns:"]
    for name, column in rows.items():
        examples = ", ".join(
            toml(str(value)[:24]) for value in column.dropna().astype(str).unique()[:3]
        )
        comments.append(f"- {toml(name)}: {examples or 'empty'}")
    comments += table.findings.notes + [
        f.metadata[DOUBT] for f in table.frame.schema if DOUBT in f.metadata
    ]
    near = Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    keys = ", ".join(f"{key} = {toml(value)}" for key, value in {"path": near, **options}.items())
    return File(f"{{ {keys} }}", table, rows, comments)


def toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def mapped(section: str, columns: Mapping[str, str | None]) -> list[str]:
    lines = [
        f"{role} = {toml(name)}"
        if name
        else f'# {role} = ""  # needed, and no column looks like it'
        for role, name in columns.items()
    ]
    return ["", f"[{section}.columns]", *lines]
