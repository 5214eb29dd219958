"""A configuration for a file of triangles, or for a ledger of dated payments."""

import re
from importlib.util import find_spec

import numpy as np
import pandas as pd

from lossml_jobs.init.files import File, mapped, toml
from lossml_spark.experience.triangles.checks import looks_cumulative
from lossml_spark.experience.triangles.headers import Family, families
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
    "paid": "(cum|cumulative|incremental|incr)?paid(loss|losses|claims)? values?",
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
    taken = [*place.values(), *amounts.values(), exposure]
    taken += [name for own in headers for name in own.places]
    keys = _keys(cells, list(place.values()), taken, is_ledger)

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
        shared.append(_cumulative(cells, keys, place, amounts, headers))
    shared.append("# year_end = 6  # the month in which fiscal years end")
    review = [
        "[reserve_review]",
        *shared,
        '# tail = "exponential"  # or a factor; with none, reserves stop at the last age',
        *mapped("reserve_review", place | amounts | others),
    ]
    amount = amounts.get("paid") or amounts.get("reported")
    model = [
        "[triangle_reserve]  # the reserve's distribution, by a Bayesian model",
        *(line for line in shared if not line.startswith("#") or "cumulative" in line),
        *mapped("triangle_reserve", place | ({"amount": amount} if amounts else {}) | others),
    ]
    if not find_spec("numpyro"):
        model = [
            "# This needs the extra named reserving.",
            *(f"# {line}".strip() for line in model),
        ]
    elif is_ledger:
        model.insert(1, "# Give it the same as_of, period and year_end as above.")
    return [*review, "", *model]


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


def _cumulative(
    cells: File,
    keys: list[str],
    place: dict[str, str],
    amounts: dict[str, str | None],
    headers: list[Family],
) -> str:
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
    looks = looks_cumulative(triangles) if triangles else None
    if looks is None:
        return "# cumulative = true  # needed: true for totals to date, or else false"
    return f"cumulative = {toml(looks)}  # a guess: true for totals to date, or else false"
