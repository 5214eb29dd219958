"""What the claims, and any ledger of their transactions, show of how to read them."""

from datetime import date, timedelta
from typing import Any

from pyspark.sql import functions as F

from lossml_jobs.init.amounts import guess_amounts
from lossml_jobs.init.files import File, toml
from lossml_jobs.init.policies import Guessed
from lossml_spark.sources.claims import STATUSES
from lossml_spark.sources.lookalikes import lookalikes
from lossml_spark.sources.table import plain_code

_ENOUGH_CLAIMS = 30
_CHANCE_GAPS = 5  # a silence of so many usual gaps between claims is seldom chance
_MONTHS = (12, 3, 1)


def guess_claims(claims: File, ledger: File | None, policy_id: Any) -> Guessed:
    found = Guessed(claims.columns("claim_date", "claim_id report_date close_date occurrence_id"))
    columns, amounts = found.columns, ledger or claims
    if "claim_id" not in columns and "occurrence_id" in columns:
        columns["claim_id"] = columns.pop("occurrence_id")
    _status(ledger if ledger and ledger.guess("claim_status") else claims, found)
    _policy_key(claims, policy_id, found)

    has_repeats = "claim_id" in columns and claims.rows.duplicated(columns["claim_id"]).any()
    dated = [name for name in amounts.guesses("transaction_date") if name not in columns.values()]
    dated += amounts.guesses("valuation_date")
    if ledger:
        columns["transaction_date"] = next(iter([*dated, *ledger.guesses("claim_date")]), None)
    elif dated and has_repeats:
        columns["transaction_date"] = dated[0]
    if columns.get("transaction_date"):
        _ledger(amounts, found)
    guess_amounts(amounts, found)
    _occurrences(claims, found)
    return found


def _status(file: File, found: Guessed) -> None:
    if not (name := file.guess("claim_status")):
        return
    found.columns["claim_status"] = name
    codes = sorted(file.rows[name].dropna().astype(str).unique())
    if unknown := [code for code in codes if plain_code(code) not in STATUSES]:
        found.lines += [
            "# Needed: what these statuses mean. Each is open, settled, or nil for no payment.",
            f"# statuses = {toml(dict.fromkeys(unknown[:30], ''))}",
        ]


def _policy_key(claims: File, policy_id: Any, found: Guessed) -> None:
    first, *rest = policy_id if isinstance(policy_id, list) else [policy_id]
    own = [(first and claims.table.find(first)) or claims.guess("policy_id")]
    for name in rest:
        role = "unit" if lookalikes([name], "unit") else "coverage"
        alike = [other for other in claims.guesses(role) if other not in own]
        own.append(claims.table.find(name) or next(iter(alike), None))
    found.columns["claim_policy_id"] = None if None in own else own if rest else own[0]


def _ledger(file: File, found: Guessed) -> None:
    columns = found.columns
    if (name := file.guess("sequence")) and file.numbers(name).notna().all():
        columns["transaction_sequence"] = name
    parts = [name for role in ("claimant", "coverage") for name in file.guesses(role)[:1]]
    is_claims_file = columns["claim_date"] in file.rows
    if parts and is_claims_file and "claim_id" in columns:
        # Each claimant or coverage has its own reserve and status.
        columns.setdefault("occurrence_id", columns["claim_id"])
        columns["claim_id"] = [columns["claim_id"], *parts]


def _occurrences(claims: File, found: Guessed) -> None:
    columns = found.columns
    key, day = columns["claim_policy_id"], columns["claim_date"]
    if "occurrence_id" in columns or not (key and day and isinstance(columns.get("claim_id"), str)):
        return
    accident = [*(key if isinstance(key, list) else [key]), day]
    ids = claims.rows[[*accident, columns["claim_id"]]].drop_duplicates()
    if len(ids) >= _ENOUGH_CLAIMS and ids.duplicated(accident).mean() > 0.05:
        found.lines.append("# Claims often share a policy and a day, so those count as one.")
        columns["occurrence_id"] = day


def study_dates(
    policies: File, claims: File | None, ledger: File | None, columns: Any
) -> list[str]:
    """`as_of` and any `from_date`: the round dates nearest to the first and the last claim."""
    starts = policies.days(columns["start_date"])
    as_of, lines = date(date.today().year - 1, 12, 31), []
    spans = [
        _span(claims, columns.get(role)) for role in ("claim_date", "report_date", "close_date")
    ]
    spans.append(_span(ledger or claims, columns.get("transaction_date")))
    if spans[0]:
        first, last, count = spans[0]
        opened = date(1970, 1, 1) + timedelta(starts.min()) if starts.notna().any() else first
        since = first if count >= _ENOUGH_CLAIMS and first < last else opened
        silence = timedelta(min(_CHANCE_GAPS * abs((last - since).days + 1) / count, 365))
        latest = max(span[1] for span in spans if span)
        ends = [_round(latest, months, 1) - timedelta(1) for months in _MONTHS]
        as_of = next((e for e in ends if e <= min(latest + silence, date.today())), latest)
        if since == first and first - opened > max(timedelta(180), 3 * silence):
            beginnings = [_round(first, months, 0) for months in _MONTHS]
            begin = next((b for b in beginnings if first - b <= silence), first)
            earlier = (starts < (begin - date(1970, 1, 1)).days).mean()
            if earlier * count >= _ENOUGH_CLAIMS / 3:
                lines.append(
                    f"from_date = {begin}  # a guess: policies go further back than claims"
                )
    return [f"as_of = {as_of}  # a guess: set the last day for which you have the claims", *lines]


def _span(file: File | None, name: str | None) -> tuple[date, date, int] | None:
    """Of the whole file, and not its sample."""
    if not (file and name and file.table.is_sure(name)):
        return None
    day = file.table.date(name)
    past = F.when(day.between(F.lit(date(1950, 1, 1)), F.current_date()), day)
    first, last, count = file.table.frame.agg(F.min(past), F.max(past), F.count(past)).collect()[0]
    return (first, last, count) if count else None


def _round(day: date, months: int, later: int) -> date:
    """The first day of the period of so many months that the day is in, or of a later one."""
    month = ((day.year * 12 + day.month - 1) // months + later) * months
    return date(month // 12, month % 12 + 1, 1)
