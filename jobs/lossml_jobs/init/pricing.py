"""Configurations for files of policies, records and claims."""

from contextlib import suppress
from datetime import date

from pyspark.sql import functions as F

from lossml_jobs.init.files import File, mapped, toml
from lossml_spark import InputError

_TREE = [
    "max_error = 0.10  # each group's pure premium within 10%, at 90% confidence",
    "# cap = 50_000  # the most that one claim counts for; heavy tails need one",
    "# categorical = []  # the features whose numbers are codes",
]


def exposure(policies: File, claims: File | None) -> list[str]:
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
        *mapped("exposure", columns),
        "",
    ]
    tree = ["[risk_tree]  # on the exposure records", f"features = {toml(features)}", *_TREE]
    return lines + (
        tree if claims and features else [f"# {line.removeprefix('# ')}" for line in tree]
    )


def risk_tree(records: File, claims: File | None) -> list[str]:
    columns = records.columns("exposure", "policy_id claim_count premium")
    columns |= (claims or records).columns("claim_amount", "claim_status")
    features = records.features(columns.values())
    if claims:
        columns["claim_policy_id"] = claims.guess("policy_id")
    return [
        "[risk_tree]",
        f"records = {records.source}",
        *([f"claims = {claims.source}"] if claims else []),
        f"features = {toml(features)}  # only what is known before a claim",
        *_TREE,
        *mapped("risk_tree", columns),
    ]


def severity(claims: File) -> list[str]:
    columns = {"amount": claims.guess("claim_amount")} | claims.columns("", "claim_id claim_status")
    found = claims.features([*columns.values(), claims.guess("policy_id")])
    few = sorted(found, key=lambda name: claims.rows[name].nunique())[:2]
    return [
        "# These look like claims. For risk groups: lossml init POLICIES --claims THIS_FILE",
        "[severity]",
        f"claims = {claims.source}",
        f"segments = {toml(few)}  # each combination of these gets a curve",
        f"features = {toml(few)}  # what makes segments alike; constant within each",
        "# truncation = 1_000  # if no smaller claim was recorded",
        *mapped("severity", columns),
    ]
