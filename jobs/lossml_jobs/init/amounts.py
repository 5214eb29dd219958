"""Which columns hold what claims have cost, and how those are to be read."""

from typing import Any

import pandas as pd

from lossml_jobs.init.files import File, names_in, toml
from lossml_jobs.init.policies import Guessed
from lossml_spark.core.frames import quote, sql_text
from lossml_spark.core.settings import as_list
from lossml_spark.exposure.unmapped import MOVEMENTS
from lossml_spark.sources.table import plain_code

_MOST_NEGATIVE = 0.02  # of balances


def guess_amounts(file: File, found: Guessed) -> None:
    columns, amounts = found.columns, _by_name(file)
    is_dated = bool(columns.get("transaction_date"))
    given = names_in(amounts.values())
    if kinds := _kinds_of_row(file, amounts):
        amounts = _by_kind(file, kinds, amounts["paid"], is_dated)
        given.add(kinds)
    elif is_dated and file.guess("valuation_date") == columns["transaction_date"]:
        amounts = _as_changes(file, amounts, columns)
    elif is_dated and "case_reserve" in amounts:
        reserves = pd.concat(map(file.numbers, as_list(amounts["case_reserve"])))
        if (reserves < 0).mean() > _MOST_NEGATIVE:
            amounts["reserve_change"] = amounts.pop("case_reserve")
    if amounts.keys() <= {"paid"} and not isinstance(amounts.get("paid"), list):
        amounts = {"claim_amount": amounts.get("paid")}
    elif not amounts.keys() & {"paid", "incurred"}:
        amounts["paid"] = None
    taken = given | names_in(columns.values())
    if unused := [name for name in file.rows.select_dtypes("number") if name not in taken]:
        found.lines.append(f"# Not added to the losses: {toml(unused)}")
    columns |= amounts


def _by_name(file: File) -> dict[str, Any]:
    found: dict[str, Any] = {"paid": file.parts("paid") or file.guess("claim_amount")}
    if reserve := file.parts("case_reserve"):
        found["case_reserve"] = reserve
    elif change := file.guess("reserve_change"):
        found["reserve_change"] = change
    elif incurred := file.parts("incurred"):
        found["incurred"] = incurred
    is_total = "total" in plain_code(str(found["paid"] or found.get("incurred")))
    for role in ("recoveries", "expenses"):
        names = [name for name in file.guesses(role) if name not in names_in(found.values())]
        totals = [name for name in names if "total" in plain_code(name)]
        if names and not (is_total and role == "expenses"):
            found[role] = totals[:1] or names
    has_parts = "total" not in plain_code(str(found.get("case_reserve", "total")))
    if has_parts and "expenses" in found and (name := file.guess("expense_reserve")):
        found["case_reserve"] = [*as_list(found["case_reserve"]), name]
    return {role: own for role, own in found.items() if own}


def _kinds_of_row(file: File, amounts: dict[str, Any]) -> str | None:
    """The column that says what each row's one amount is: a payment, a reserve or a recovery."""
    if amounts.keys() != {"paid"} or isinstance(amounts["paid"], list):
        return None
    for name in [*file.guesses("transaction_type"), *file.rows.select_dtypes(object)]:
        codes = file.rows[name].dropna().astype(str).drop_duplicates()
        is_other = any(codes.str.contains(own).any() for own in MOVEMENTS.values())
        if is_other and len(codes) <= 20 and codes.str.contains("(?i)pay|paid|pmt").any():
            return name
    return None


def _by_kind(file: File, kinds: str, amount: str, is_dated: bool) -> dict[str, Any]:
    codes, found, others = file.rows[kinds].astype(str), {}, list[str]()
    for role, pattern in MOVEMENTS.items():
        rows = codes.str.contains(pattern) & ~codes.isin(others)
        if rows.any():
            own = sorted(codes[rows].unique())
            others += own
            is_change = (file.numbers(amount)[rows] < 0).any() or "change" in str(own).lower()
            name = "reserve_change" if role == "case_reserve" and is_change and is_dated else role
            found[name] = file.derive(name, _only(kinds, "IN", own, amount))
    return {"paid": file.derive("paid", _only(kinds, "NOT IN", others, amount)), **found}


def _only(kinds: str, test: str, codes: list[str], amount: str) -> str:
    listed = ", ".join(map(sql_text, codes))
    return f"CASE WHEN coalesce({quote(kinds)}, '') {test} ({listed}) THEN {quote(amount)} END"


def _as_changes(file: File, amounts: dict[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
    """Rows by valuation date have totals so far, and a ledger has what each one adds."""
    claim = ", ".join(map(quote, as_list(columns["claim_id"])))
    window = f"OVER (PARTITION BY {claim} ORDER BY {quote(columns['transaction_date'])})"
    changes = {}
    for role in amounts.keys() & {"paid", "expenses", "recoveries"}:
        total = " + ".join(f"coalesce({quote(name)}, 0)" for name in as_list(amounts[role]))
        changes[role] = file.derive(role, f"{total} - coalesce(lag({total}) {window}, 0)")
    return amounts | dict(sorted(changes.items()))
