"""Configurations for files of policies, records and claims."""

from datetime import date
from typing import Any

import pandas as pd

from lossml_jobs.init.claims import guess_claims, study_dates
from lossml_jobs.init.files import File, mapped, offered, toml
from lossml_jobs.init.policies import Guessed, guess_policies
from lossml_spark.core.settings import as_list
from lossml_spark.experience.giveaways import giveaway
from lossml_spark.severity.open_claims import is_whole_cost
from lossml_spark.sources.lookalikes import words

_TREE = [
    "max_error = 0.10  # each group's pure premium within 10%, at 90% confidence",
    "# cap = 50_000  # the most that one claim counts for; heavy tails need one",
    "# categorical = []  # the features whose numbers are codes",
]
_MOST_OF_A_POLICY = 10  # claims
_DEDUCTIBLE = {"deductible", "deduct", "ded", "retention", "sir"}


def is_dated(policies: File) -> bool:
    has_start = policies.guess("start_date") or policies.guess("change_date")
    return bool(has_start and (policies.guess("end_date") or policies.guess("cancel_date")))


def exposure(policies: File, claims: File | None, ledger: File | None) -> list[str]:
    cover = guess_policies(policies, claims)
    losses = guess_claims(claims, ledger, cover.columns["policy_id"]) if claims else Guessed({})
    columns = cover.columns | losses.columns
    verdicts = policies.verdicts(cover.columns.values())
    if claims:
        years = (policies.days(columns["end_date"]) - policies.days(columns["start_date"])) / 365.25
        _bar_giveaways(verdicts, policies, claims, columns, years.clip(0, 5).fillna(1.0))
    features = [name for name, why in verdicts.items() if not why]
    key = columns["policy_id"]
    covers = [
        name for name in policies.guesses("coverage") if isinstance(key, list) and name in key
    ]
    features += [name for name in covers if policies.rows[name].nunique() <= 30]

    lines = ["[exposure]", f"policies = {policies.source}"]
    lines.append(
        f"claims = {claims.source}"
        if claims
        else '# claims = "claims.csv"  # or lossml init --claims'
    )
    lines += [f"claim_transactions = {ledger.source}"] if ledger else []
    lines += [*study_dates(policies, claims, ledger, columns), *cover.lines, *losses.lines]
    lines += [*offered(verdicts), *mapped("exposure", columns), ""]
    if columns.get("transaction_date"):
        lines += ["# [ultimate]  # to price on developed and trended losses"]
        lines += [f"# trend = {{ to_date = {date.today().year + 1}-07-01 }}", ""]
    tree = ["[risk_tree]  # on the exposure records", f"features = {toml(features)}", *_TREE]
    # With only a few claims the tree would stop the run, and it could find nothing anyway.
    if claims and features and len(claims.rows) >= 50:
        return lines + tree
    return lines + [f"# {line.removeprefix('# ')}" for line in tree]


def _bar_giveaways(
    verdicts: dict[str, str], file: File, claims: File, columns: dict[str, Any], years: pd.Series
) -> None:
    """A claim is put on its policy's last row, which is where an outcome would be written."""
    if not (columns.get("policy_id") and columns.get("claim_policy_id")):
        return
    own, listed = _keys(file, columns["policy_id"]), _keys(claims, columns["claim_policy_id"])
    counts = own.map(listed.value_counts().clip(upper=1)).fillna(0) * ~own.duplicated(keep="last")
    _bar(verdicts, file, own, years, counts)


def _keys(file: File, key: str | list[str]) -> pd.Series:
    first, *rest = (file.rows[name].astype(str) for name in as_list(key))
    return first.str.cat(rest, sep="|") if rest else first


def _bar(
    verdicts: dict[str, str], file: File, policy: Any, years: pd.Series, claims: pd.Series
) -> None:
    for name in [name for name, why in verdicts.items() if not why]:
        if level := giveaway(policy, file.rows[name], years, claims):
            verdicts[name] = f"it gives the claim away where it is {' '.join(level.split())}"


def risk_tree(records: File, claims: File | None) -> list[str]:
    columns = records.columns("exposure", "policy_id claim_count annual_premium premium")
    if "annual_premium" in columns:
        columns.pop("premium", None)
    columns |= _claim_columns(claims or records)
    verdicts, lines = records.verdicts(columns.values()), []
    years = records.numbers(columns["exposure"]).fillna(0.0) if columns["exposure"] else None
    if claims:
        columns["claim_policy_id"] = claims.guess("policy_id")
        if years is not None:
            _bar_giveaways(verdicts, records, claims, columns, years)
    elif years is not None and columns["claim_amount"]:
        counts = records.numbers(columns.get("claim_count") or columns["claim_amount"]).fillna(0)
        counts = counts if "claim_count" in columns else (counts > 0).astype(float)
        _bar(verdicts, records, records.rows.index, years, counts)
        if counts[counts > _MOST_OF_A_POLICY].sum() > counts.sum() / 2:
            lines = ["validation_share = 0  # summarised rows cannot be parted", "test_share = 0"]
    return [
        "[risk_tree]",
        f"records = {records.source}",
        *([f"claims = {claims.source}"] if claims else []),
        *offered(verdicts),
        *lines,
        *_TREE,
        *mapped("risk_tree", columns),
    ]


def _claim_columns(file: File) -> dict[str, Any]:
    columns = {"claim_amount": amount_in(file)} | file.columns("", "claim_status incurred")
    if "claim_status" not in columns and "incurred" in columns:  # nothing tells which are open
        columns["claim_amount"] = columns.pop("incurred")
    return columns


def amount_in(file: File) -> str | None:
    return next(filter(None, map(file.guess, ("claim_amount", "paid", "incurred"))), None)


def severity(claims: File) -> list[str]:
    columns = {"amount": amount_in(claims)} | claims.columns("", "claim_id claim_status limit")
    unused = claims.columns("", "paid incurred case_reserve")
    if not is_whole_cost(columns["amount"] or ""):
        columns |= _open_amounts(claims, columns, unused)
    deductibles = [name for name in claims.rows if _DEDUCTIBLE & set(words(name))]
    found = claims.features(
        [*columns.values(), *unused.values(), *deductibles, claims.guess("policy_id")]
    )
    few = sorted(found, key=lambda name: claims.rows[name].nunique())[:2]
    return [
        "# These look like claims. For risk groups: lossml init POLICIES --claims THIS_FILE",
        "[severity]",
        f"claims = {claims.source}",
        f"segments = {toml(few)}  # each combination of these gets a curve",
        f"features = {toml(few)}  # what makes segments alike; constant within each",
        "# truncation = 1_000  # if no smaller claim was recorded",
        "# limits = [100_000, 250_000, 1_000_000]  # or else round ones that the claims reach",
        *mapped("severity", columns),
        *(
            f"# truncation = {toml(name)}  # if amounts include it, and none is below it"
            for name in deductibles[:1]
        ),
    ]


def _open_amounts(claims: File, columns: dict[str, Any], found: dict[str, str]) -> dict[str, str]:
    """What values the open claims. With no status to tell them by, it values every claim."""
    role = next((own for own in ("incurred", "case_reserve") if own in found), None)
    if role is None:
        return {}
    if "claim_status" in columns:
        return {role: found[role]}
    if role == "incurred":
        return {"amount": found[role]}
    paid, reserve = (f"`{name.replace('`', '``')}`" for name in (columns["amount"], found[role]))
    return {"amount": claims.derive("incurred", f"coalesce({paid}, 0) + coalesce({reserve}, 0)")}
