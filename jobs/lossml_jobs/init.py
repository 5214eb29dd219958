"""`lossml init`: guess from a file's columns which job it is for, and write its configuration."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import functions as F

from lossml_spark import InputError, Source
from lossml_spark.sources.options import FileOptions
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
class _File:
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


def starting_configuration(
    file: Path, claims: Path | None, folder: Path, options: Mapping[str, Any]
) -> str:
    """`folder` is where the configuration will be, and `options` say how the files were saved."""
    FileOptions(**options)
    given = _look(file, folder, options)
    listed = _look(claims, folder, options) if claims else None
    is_wide = sum(name.isdecimal() for name in given.rows) > 1
    if given.guess("start_date") and given.guess("end_date"):
        lines = _exposure(given, listed)
    elif is_wide or (given.guess("origin") and (given.guess("lag") or given.guess("payment_date"))):
        lines = _triangles(given, is_wide)
    elif listed or given.guess("exposure") or not given.guess("claim_amount"):
        lines = _risk_tree(given, listed)
    else:
        lines = _severity(given)
    comments = ["The roles of the columns are guessed from their names: check each one."]
    comments += [*given.comments, *(listed.comments if listed else [])]
    top = [f"# {' '.join(comment.split())}" for comment in comments]
    return "\n".join(
        [*top, "", 'warehouse = "warehouse"  # the results and the report', "", *lines, ""]
    )


def _look(file: Path, folder: Path, options: Mapping[str, Any]) -> _File:
    table = open_table(Source(path=str(file), **options), file.name)
    shown = [  # pandas has no time as late as 9999-12-31
        table.text(name).alias(name) if dtype.startswith("timestamp") else table.column(name)
        for name, dtype in table.dtypes.items()
    ]
    rows = table.frame.select(*shown).limit(_SAMPLE_ROWS).toPandas()
    comments = [f"{table.name} has {table.frame.count():,} rows, and the columns:"]
    for name, column in rows.items():
        examples = ", ".join(
            _toml(str(value)[:24]) for value in column.dropna().astype(str).unique()[:3]
        )
        comments.append(f"- {_toml(name)}: {examples or 'empty'}")
    comments += table.notes + [f.metadata[DOUBT] for f in table.frame.schema if DOUBT in f.metadata]
    near = Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    keys = ", ".join(f"{key} = {_toml(value)}" for key, value in {"path": near, **options}.items())
    return _File(f"{{ {keys} }}", table, rows, comments)


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _mapped(section: str, columns: Mapping[str, str | None]) -> list[str]:
    lines = [
        f"{role} = {_toml(name)}"
        if name
        else f'# {role} = ""  # needed, and no column looks like it'
        for role, name in columns.items()
    ]
    return ["", f"[{section}.columns]", *lines]


_TREE = [
    "max_error = 0.10  # each group's pure premium within 10%, at 90% confidence",
    "# cap = 50_000  # the most that one claim counts for; heavy tails need one",
    "# categorical = []  # the features whose numbers are codes",
]


def _exposure(policies: _File, claims: _File | None) -> list[str]:
    columns = policies.columns("policy_id start_date end_date")
    features = policies.features(columns.values())
    lines = ["[exposure]", f"policies = {policies.source}"]
    as_of = date(date.today().year - 1, 12, 31)
    if claims:
        columns |= claims.columns("claim_date claim_amount", "claim_id claim_status close_date")
        columns["claim_policy_id"] = claims.guess("policy_id")
        if name := columns["claim_date"]:
            with suppress(InputError):  # dates in doubt, which the comments tell of
                day = claims.table.date(name)
                last = claims.table.frame.agg(F.max(F.when(day <= F.current_date(), day)))
                as_of = last.collect()[0][0] or as_of
    lines += [
        f"claims = {claims.source}"
        if claims
        else '# claims = "claims.csv"  # or lossml init --claims',
        f"as_of = {as_of}  # a guess: set the last day for which you have the claims",
        'end_date = "exclusive"  # "inclusive" if the end date is the last day of cover',
        *_mapped("exposure", columns),
        "",
    ]
    tree = ["[risk_tree]  # on the exposure records", f"features = {_toml(features)}", *_TREE]
    return lines + (
        tree if claims and features else [f"# {line.removeprefix('# ')}" for line in tree]
    )


def _risk_tree(records: _File, claims: _File | None) -> list[str]:
    columns = records.columns("exposure", "policy_id claim_count premium")
    columns |= (claims or records).columns("claim_amount", "claim_status")
    features = records.features(columns.values())
    if claims:
        columns["claim_policy_id"] = claims.guess("policy_id")
    return [
        "[risk_tree]",
        f"records = {records.source}",
        *([f"claims = {claims.source}"] if claims else []),
        f"features = {_toml(features)}  # only what is known before a claim",
        *_TREE,
        *_mapped("risk_tree", columns),
    ]


def _severity(claims: _File) -> list[str]:
    columns = {"amount": claims.guess("claim_amount")} | claims.columns("", "claim_id claim_status")
    found = claims.features([*columns.values(), claims.guess("policy_id")])
    few = sorted(found, key=lambda name: claims.rows[name].nunique())[:2]
    return [
        "# These look like claims. For risk groups: lossml init POLICIES --claims THIS_FILE",
        "[severity]",
        f"claims = {claims.source}",
        f"segments = {_toml(few)}  # each combination of these gets a curve",
        f"features = {_toml(few)}  # what makes segments alike; constant within each",
        "# truncation = 1_000  # if no smaller claim was recorded",
        *_mapped("severity", columns),
    ]


def _triangles(cells: _File, is_wide: bool) -> list[str]:
    is_dated = not is_wide and not cells.guess("lag")
    columns = cells.columns(
        "origin" if is_wide else f"origin {'payment_date' if is_dated else 'lag'} amount"
    )
    if is_wide and not columns["origin"]:
        columns["origin"] = cells.rows.columns[0]
    place = [name for role, name in columns.items() if name and role != "amount"]
    keys = []
    if is_dated or cells.rows.duplicated(place).any():
        keys = [
            name for name in cells.features(columns.values()) if cells.rows[name].dtype == object
        ]
    return [
        "[triangle_reserve]",
        f"triangles = {cells.source}",
        f"keys = {_toml(keys)}  # the columns that tell one triangle from another",
        *(
            []
            if is_dated
            else ["# cumulative = true  # needed: true for totals to date, or else false"]
        ),
        *_mapped("triangle_reserve", columns),
    ]
