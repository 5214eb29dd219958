"""A configuration for a file of triangles, or for a ledger of dated payments."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from lossml_jobs.init.files import File, mapped, toml
from lossml_spark import InputError
from lossml_spark.experience.triangles.checks import looks_cumulative
from lossml_spark.experience.triangles.headers import Family, families
from lossml_spark.experience.triangles.segments import basis_named, other_measures, subtotal
from lossml_spark.sources.header import find_delimiter, find_header, split
from lossml_spark.sources.table import plain_name

_UNIT = "(year|yr|halfyear|half|quarter|qtr|month|period)"
# What a triangle's columns tend to be called, in lower case with no spaces; the likeliest first.
_NAMES = {
    "origin": f"origin({_UNIT}|date)? (accident|acc|loss|occurrence){_UNIT} ay uwy? "
    f"(underwriting|uw|policy|fiscal|report){_UNIT}",
    "lag": f"(dev|development)?lag{_UNIT}?s? (dev|development){_UNIT}?s? (dev|development)age "
    "(age|maturity)(in)?months maturity",
    "age": "age",  # a claimant's, as often as not
    "valuation": f"(valuation|evaluation|eval|calendar|statement){_UNIT}? (dev|development)date",
    "payment_date": f"(payment|paid|transaction)({_UNIT}|on)",
    "paid": "(cum|cumulative|incremental|incr)?paid(loss|losses|claims)? "
    f"(paid|payments)(loss|losses|claims)?(in|during)(the)?{_UNIT} values?",
    "reported": "(cum|cumulative|incremental|incr)?(reported|incurred)(loss|losses|claims)?",
    "claim_count": "reported(claim)?counts?",
    "exposure": "(net)?earnedprem.*",
}
# Failing those, the columns that would have these roles in any file.
_ROLES = {
    "origin": ["claim_date"],
    "valuation": ["valuation_date"],
    "payment_date": ["transaction_date"],
    "paid": ["paid", "claim_amount"],
    "reported": ["incurred"],
    "claim_count": ["claim_count"],
    "claim_id": ["claim_id"],
    "exposure": ["premium", "exposure"],
}
_MOST_LEVELS = 20  # of a column that is offered as a key of a ledger
_TITLE_CHARACTERS = 20_000


def _guess(cells: File, role: str) -> str | None:
    for pattern in _NAMES.get(role, "").split():
        for name in cells.rows:
            if re.fullmatch(pattern, plain_name(name)):
                return name
    return next(filter(None, map(cells.guess, _ROLES.get(role, []))), None)


def _headers(cells: File) -> list[Family]:
    """Rating factors are numbered too, so it takes an origin, or headers that are bare ages."""
    found = families(cells.rows)
    if _guess(cells, "origin") and not cells.guess("policy_id"):
        return [own for own in found if len(own.places) > 2 or not own.words]
    return [own for own in found if re.fullmatch("m|month|dev|lag|", own.words)]


def _time(cells: File) -> dict[str, str]:
    """The column that says when, under its role. A wide triangle has none."""
    # Rows of single claims or policies are no cells, and make triangles only as a ledger.
    is_listing = cells.guess("claim_id") or cells.guess("policy_id") not in (None, "id")
    for role in ["payment_date"] if is_listing else ["lag", "valuation", "payment_date"]:
        if (name := _guess(cells, role)) and name != _guess(cells, "origin"):
            is_dates = cells.rows[name].astype(str).str.match("[0-9]{4}[-/Q]").any()
            return {"valuation" if role == "lag" and is_dates else role: name}
    name = None if is_listing else _guess(cells, "age")
    return {"lag": name} if name and cells.numbers(name).min() in range(13) else {}


def is_triangles(cells: File) -> bool:
    has_amount = _guess(cells, "paid") or _guess(cells, "reported") or _guess(cells, "lag")
    return bool(_guess(cells, "origin") and _time(cells) and has_amount) or bool(_headers(cells))


def sections(cells: File) -> list[str]:
    time = _time(cells)
    headers = [] if time else _headers(cells)
    is_ledger = "payment_date" in time
    place = {"origin": _guess(cells, "origin") or cells.rows.columns[0], **time}
    amounts = _wide_amounts(headers) if headers else _long_amounts(cells, is_ledger)
    exposure = None if is_ledger else _guess(cells, "exposure")
    others = {"exposure": exposure} if exposure else {}
    case = None if headers or is_ledger else cells.guess("case_reserve")
    taken = [*place.values(), *amounts.values(), exposure, case]
    taken += [name for own in headers for name in own.places]
    keys = _keys(cells, list(place.values()), taken, is_ledger)

    remarks: list[str] = []
    # In a ledger, such levels may be the claims' status, and every row a payment.
    cells, measure = _paid_rows(cells, [] if is_ledger else keys, remarks)
    keys = [name for name in keys if name != measure or cells.rows[name].nunique() > 1]
    if headers and not amounts:
        amounts = {"paid": "paid"} if measure else _titled_amounts(cells, remarks)
    columns = list(headers[0].places) if headers else [next(iter(amounts.values()))]
    cells = _without_subtotals(cells, keys, list(place.values()), columns, remarks)
    cumulative = None if is_ledger else _is_cumulative(cells, keys, place, amounts, headers)
    if case and "reported" not in amounts:
        amounts |= _with_case_reserves(cells, amounts["paid"], case, cumulative, remarks)

    shared = [
        f"triangles = {cells.source}",
        f"keys = {toml(keys)}  # the columns that tell one triangle from another",
    ]
    if is_ledger:
        shared += [
            "# as_of = 2024-06-30  # the valuation date; needed unless it is the end of a period",
            '# period = "quarter"  # of the origins: year, half_year, quarter or month',
            '# development = "quarter"  # if finer than the origins',
        ]
    else:
        shared.append(_cumulative(cumulative))
    shared.append("# year_end = 6  # the month in which fiscal years end")
    review = [
        "[reserve_review]",
        *(f"# {' '.join(remark.split())}" for remark in remarks),
        *shared,
        '# tail = "exponential"  # or a factor; with none, reserves stop at the last age',
        *mapped("reserve_review", place | amounts | others),
    ]
    own = {"amount": amounts.get("paid") or amounts.get("reported")} if amounts else {}
    own |= {"reported": amounts["reported"]} if {"paid", "reported"} <= set(amounts) else {}
    model = [
        "[triangle_reserve]  # the reserve's distribution",
        *(line for line in shared if not line.startswith("#") or "cumulative" in line),
        *mapped("triangle_reserve", place | own | others),
    ]
    if "reported" in amounts and "paid" not in amounts:
        obstacle = "# This needs paid amounts. Of incurred ones, its reserve is only the IBNR."
        model = [obstacle, *(f"# {line}".strip() for line in model)]
    elif is_ledger:
        model.insert(1, "# Give it the same as_of, period and year_end as above.")
    return [*review, "", *model]


def _quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"


def _without(cells: File, name: str, levels: list[str]) -> File:
    """Leave these levels out of the source, and out of the rows that are looked at."""
    texts = ", ".join("'" + re.sub(r"(['\\])", r"\\\1", level) + "'" for level in levels)
    # A row with no level stays, for the job to reject.
    condition = f"coalesce(cast({_quoted(name)} AS string), '') NOT IN ({texts})"
    where = " AND ".join(filter(None, [cells.place.get("where"), condition]))
    rows = cells.rows[~cells.rows[name].astype(str).isin(levels)]
    return replace(cells, place=cells.place | {"where": where}, rows=rows)


def _paid_rows(cells: File, keys: list[str], remarks: list[str]) -> tuple[File, str | None]:
    """Where a key tells paid from incurred: the paid rows, and that key."""
    for name in keys:
        levels = list(cells.rows[name].dropna().astype(str).unique())
        if other_measures(levels):
            others = [level for level in levels if basis_named(level) != "paid"]
            remarks.append(
                f"Only the paid rows of {toml(name)} are read: where leaves out {toml(others)}. "
                "To use incurred amounts too, give them columns of their own."
            )
            return _without(cells, name, others), name
    return cells, None


def _without_subtotals(
    cells: File,
    keys: list[str],
    place: list[str],
    amounts: Sequence[str | None],
    remarks: list[str],
) -> File:
    for name in keys:
        rows = cells.rows
        columns = {own: cells.numbers(own) for own in amounts if own}
        if not columns:
            break
        long = pd.concat(columns, names=["column", "row"]).reset_index(name="amount")
        own = rows.loc[long["row"], [name, *place]].reset_index(drop=True)
        cell = [long["column"], *(own[column] for column in place)]
        if level := subtotal(own[name], long["amount"], cell):
            remarks.append(f"where leaves out {toml(level)}, the sum of the rest of {toml(name)}.")
            cells = _without(cells, name, [level])
    return cells


def _title(cells: File) -> str:
    """The rows above a CSV file's header."""
    for uri in cells.table.frame.inputFiles()[:1]:
        with suppress(OSError, InputError, csv.Error):
            file = Path(url2pathname(urlparse(uri).path))
            with file.open(encoding="utf-8", errors="replace") as lines:
                text = lines.read(_TITLE_CHARACTERS)
            rows = split(text, cells.place.get("delimiter") or find_delimiter(text))
            header = find_header(file.name, rows, cells.place.get("header_row"))
            return " ".join(cell for row in header.rows[:-1] for cell in row)
    return ""


def _titled_amounts(cells: File, remarks: list[str]) -> dict[str, str | None]:
    """Of a wide table whose headers do not say what it holds."""
    clues = {
        "title": _title(cells),
        "sheet's name": str(cells.place.get("sheet", "")),
        "file's name": Path(cells.place["path"]).name,
    }
    for clue, text in clues.items():
        if basis := basis_named(text):
            word = "paid" if basis == "paid" else "incurred"
            remarks.append(f"The amounts are taken as {word}, from the {clue}.")
            return {basis: word}
    remarks.append(
        "The amounts are ASSUMED to be paid. If they are incurred, add "
        'reported = "incurred" to the columns, or the reserve lacks the case reserves.'
    )
    return {}


def _with_case_reserves(
    cells: File, paid: str | None, case: str, cumulative: bool | None, remarks: list[str]
) -> dict[str, str | None]:
    """A balance can be added only to a total to date."""
    if paid and cumulative and all(map(is_numeric_dtype, (cells.rows[paid], cells.rows[case]))):
        remarks.append(f"Reported is derived as {toml(paid)} plus the balance in {toml(case)}.")
        return {"reported": cells.derive("reported", f"{_quoted(paid)} + {_quoted(case)}")}
    remarks.append(
        f"{toml(case)} is not read. To use it, derive paid plus case reserves, cumulative or not "
        "as paid is, and name that as reported in the columns."
    )
    return {}


def _long_amounts(cells: File, is_ledger: bool) -> dict[str, str | None]:
    """A ledger's incurred amount is a balance as often as a change, so it is left to the user."""
    roles = ["paid", "claim_id"] if is_ledger else ["paid", "reported", "claim_count"]
    found: dict[str, str | None] = {role: name for role in roles if (name := _guess(cells, role))}
    return found if found.keys() & {"paid", "reported"} else {"paid": None, **found}


def _wide_amounts(headers: list[Family]) -> dict[str, str | None]:
    patterns = {"paid": "paid", "reported": "reported|incurred"}
    return {
        role: found[0]
        for role, pattern in patterns.items()
        for own in headers
        if (found := re.search(pattern, own.words))
    }


def _keys(cells: File, place: list[str], taken: list[str | None], is_ledger: bool) -> list[str]:
    """Of cells, the fewest columns that tell them apart: words before codes."""
    is_text = {name: column.dtype == object for name, column in cells.rows.items()}
    if is_ledger:
        few = [name for name in cells.features(taken) if cells.rows[name].nunique() <= _MOST_LEVELS]
        return [name for name in few if is_text[name]]
    candidates = [name for name in cells.rows if name not in taken]
    distinct = cells.rows.drop_duplicates()
    keys: list[str] = []
    for name in sorted(candidates, key=lambda name: (not is_text[name], distinct[name].nunique())):
        repeats = distinct.duplicated([*place, *keys]).sum()
        is_code = distinct[name].nunique() <= len(distinct) / 3
        if (is_text[name] or is_code) and distinct.duplicated(
            [*place, *keys, name]
        ).sum() < repeats:
            keys.append(name)
    return keys


def _is_cumulative(
    cells: File,
    keys: list[str],
    place: dict[str, str],
    amounts: dict[str, str | None],
    headers: list[Family],
) -> bool | None:
    """Guessed only where the amounts make it plain."""
    origin, *time = place.values()
    amount = amounts.get("paid") or amounts.get("reported")
    rows = []
    if headers:
        names = sorted(headers[0].places, key=headers[0].places.__getitem__)
        wide = cells.rows[names].apply(pd.to_numeric, errors="coerce")
        rows = [row.dropna().to_numpy(float) for _, row in wide.iterrows()]
    elif amount:
        long = cells.rows.drop_duplicates().sort_values(time)
        numbers = cells.numbers(amount)[long.index].dropna()
        groups = numbers.groupby([long[name] for name in [*keys, origin]])
        rows = [own.to_numpy(float) for _, own in groups]
    triangles = [np.reshape(row, (1, 1, -1)) for row in rows if len(row)]
    return looks_cumulative(triangles) if triangles else None


def _cumulative(looks: bool | None) -> str:
    if looks is None:
        return "# cumulative = true  # needed: true for totals to date, or else false"
    return f"cumulative = {toml(looks)}  # a guess: true for totals to date, or else false"
