"""What a file of dated policy rows shows of how to read it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lossml_jobs.init.files import File, names_in, toml
from lossml_spark.core.settings import as_list
from lossml_spark.exposure.keys import completing_columns
from lossml_spark.exposure.transactions import CANCELLATIONS, FOREVER, KINDS, OPENINGS
from lossml_spark.sources.table import plain_code


@dataclass
class Guessed:
    """Columns by role, and the lines of other settings."""

    columns: dict[str, Any]
    lines: list[str] = field(default_factory=list)


def guess_policies(policies: File, claims: File | None) -> Guessed:
    found = Guessed(policies.columns("policy_id start_date end_date", "written_premium"))
    columns = found.columns
    _dates(policies, columns)
    kinds = _kinds(policies, found)
    _premium(policies, found)
    if not columns["policy_id"]:
        return found
    ids = policies.rows[columns["policy_id"]].astype(str)
    if ids.duplicated().any():
        _sequence(policies, columns)
    spans = pd.DataFrame(
        {
            "policy": pd.factorize(ids)[0],
            "start": policies.days(columns["start_date"]),
            "end": policies.days(columns["end_date"]).fillna(FOREVER),
            "opens": kinds.isin(OPENINGS),
        }
    )
    _complete_key(policies, claims, spans, found)
    is_inclusive = _end_dates(spans, found)
    _zero_length_rows(spans, found, is_inclusive)
    _change_date(policies, spans, kinds, columns)
    if {"cancel_date", "written_premium"} <= columns.keys() and not kinds.isin(CANCELLATIONS).any():
        _cancelled_premium(policies, spans, found)
    return found


def _premium(policies: File, found: Guessed) -> None:
    """A transaction's plain premium is what it wrote, and so are its coverages' together."""
    parts, columns = policies.parts("written_premium"), found.columns
    if parts and ("transaction_type" in columns or isinstance(parts, list)):
        columns.setdefault("written_premium", parts)
    if "written_premium" not in columns and (name := policies.guess("premium")):
        found.lines.append(
            f"# No premium is earned. If {toml(name)} is what each row wrote, map it as "
            "written_premium."
        )


def _dates(policies: File, columns: dict[str, Any]) -> None:
    if (name := policies.guess("cancel_date")) and not columns["end_date"]:
        columns["end_date"] = name
    elif name and name not in columns.values():
        columns["cancel_date"] = name
    columns["start_date"] = columns["start_date"] or policies.guess("change_date")


def _kinds(policies: File, found: Guessed) -> pd.Series:
    """Each row's kind of transaction. The column is known by its name, or else by its codes."""

    def kinds_in(name: str) -> pd.Series:
        codes = policies.rows[name].fillna("").astype(str)
        return codes.map({code: KINDS.get(plain_code(code)) for code in codes.unique()})

    texts = [name for name, own in policies.rows.items() if 1 < own.nunique() <= 30]
    by_codes = [
        name
        for name in texts
        if (own := kinds_in(name)).notna().mean() > 0.8
        and own.isin(OPENINGS).any()
        and not own.dropna().isin(OPENINGS).all()
    ]
    name = next(iter([*by_codes, *policies.guesses("transaction_type")]), None)
    if name is None or name in found.columns.values():
        return pd.Series("new_business", policies.rows.index)
    found.columns["transaction_type"], kinds = name, kinds_in(name)
    if unknown := sorted(policies.rows[name][kinds.isna()].fillna("").astype(str).unique()):
        found.lines += [
            "# Needed: what these codes mean. Each is new_business, renewal, endorsement,",
            "# cancellation, flat_cancellation, reinstatement, premium_only or ignore.",
            f"# transaction_types = {toml(dict.fromkeys(unknown[:30], ''))}",
        ]
    return kinds


def _sequence(policies: File, columns: dict[str, Any]) -> None:
    free = [name for name in policies.guesses("sequence") if name not in columns.values()]
    units = policies.guesses("unit")
    for name in (name for name in free if name not in units):
        if policies.numbers(name).notna().mean() > 0.95:
            columns["sequence"] = name
            return


def _complete_key(policies: File, claims: File | None, spans: pd.DataFrame, found: Guessed) -> None:
    columns = found.columns
    free = policies.rows.drop(columns=list(names_in(columns.values())))
    shared = [name for name in free if claims and claims.table.find(name)]
    if added := completing_columns(free, spans, [] if "sequence" in columns else shared):
        found.lines.append(f"# A policy covers several risks at once, told apart by {toml(added)}.")
        columns["policy_id"] = [columns["policy_id"], *added]
        spans["policy"] = policies.rows.astype(str).groupby(columns["policy_id"]).ngroup()


def _end_dates(spans: pd.DataFrame, found: Guessed) -> bool:
    """Whether they are inclusive: by how rows follow on, or else by the length of a year's term."""
    terms = spans[spans["opens"] & (spans["end"] > spans["start"])].sort_values("start")
    gap = terms.groupby("policy")["start"].shift(-1) - terms["end"]
    votes = (gap == 1).sum(), (gap == 0).sum()
    if not any(votes):
        days = terms[terms["end"] < 100_000][["start", "end"]].dropna().to_numpy(int)
        first, last, after = (
            pd.to_datetime(own, unit="D").day for own in (days[:, 0], days[:, 1], days[:, 1] + 1)
        )
        # A term of 365 days that takes in a leap day also ends on the eve of its anniversary.
        leaps = (first == after) & (days[:, 1] - days[:, 0] == 365)
        votes = (
            np.sum((first == after) & ~leaps) or np.sum(leaps) * leaps.all(),
            np.sum(first == last),
        )
    if votes[0] > votes[1]:
        found.lines.append(
            'end_date = "inclusive"  # the dates show it to be the last day of cover'
        )
    else:
        found.lines.append('end_date = "exclusive"  # "inclusive" if it is the last day of cover')
    return bool(votes[0] > votes[1])


def _zero_length_rows(spans: pd.DataFrame, found: Guessed, is_inclusive: bool) -> None:
    is_empty = spans["start"] == spans["end"]
    terms = spans[~is_empty].groupby("policy").agg({"start": "min", "end": "max"})
    empty = spans[is_empty & spans["opens"]].join(terms, "policy", rsuffix="_of_cover")
    inside = (empty["start_of_cover"] <= empty["start"]) & (empty["end"] < empty["end_of_cover"])
    if inside.any() and not is_inclusive and "transaction_type" not in found.columns:
        found.lines.append(
            'zero_length_rows = "cancellation"  # a guess; "ignore" if such rows change nothing'
        )


def _change_date(
    policies: File, spans: pd.DataFrame, kinds: pd.Series, columns: dict[str, Any]
) -> None:
    """Where every transaction repeats its term's start, another column says when it applies."""
    changes = kinds.isin(["endorsement", "cancellation", "reinstatement"])
    repeats = spans.duplicated(["policy", "start"], keep=False)[changes]
    free = [name for name in policies.guesses("change_date") if name not in columns.values()]
    if free and changes.any() and repeats.mean() > 0.9:
        columns["change_date"] = free[0]
    elif free and changes.any() and "sequence" not in columns:
        columns["sequence"] = free[0]  # the day on which it was booked


def _cancelled_premium(policies: File, spans: pd.DataFrame, found: Guessed) -> None:
    premium = sum(
        map(policies.numbers, as_list(found.columns["written_premium"])),
        pd.Series(0.0, spans.index),
    )
    stop, term = policies.days(found.columns["cancel_date"]), spans["end"] - spans["start"]
    is_cut = stop < spans["end"]
    if is_cut.any() and term[~is_cut].sum():
        usual = premium[~is_cut].sum() / term[~is_cut].sum()
        between = usual * (term + (stop - spans["start"]).clip(lower=0))[is_cut].sum() / 2
        choice = "net" if premium[is_cut].sum() < between else "full_term"
        found.lines.append(
            f'cancelled_premium = "{choice}"  # a guess: "net" of the return, or "full_term"'
        )
