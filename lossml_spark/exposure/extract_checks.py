"""Signs that the extracts do not mean what the settings take them to mean."""

from collections.abc import Mapping

from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, in_toml, listing, money
from lossml_spark.exposure.claims import ClaimLayout, amount_columns
from lossml_spark.exposure.cover import ENDS_SOONER, SAME_START
from lossml_spark.exposure.keys import completing_columns
from lossml_spark.exposure.occurrences import LOSSES, OUTSIDE_COVER, SEVERAL_POLICIES
from lossml_spark.exposure.policies import unmapped_columns
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.exposure.transactions import FOREVER, KINDS, OPENINGS
from lossml_spark.exposure.unmapped import check_unmapped_amounts, check_unmapped_policy_columns
from lossml_spark.sources.accounts import Tally
from lossml_spark.sources.claims import UNKNOWN_STATUS
from lossml_spark.sources.lookalikes import lookalike, lookalikes
from lossml_spark.sources.table import Table, plain_code

_SAMPLE_ROWS = 200_000
_MATERIAL = 0.005


def longer_key(table: Table, claims: Table | None, rows: int, settings: ExposureSettings) -> str:
    """Advice on the columns that would complete the policy's key, if any would."""
    columns, free = settings.columns, unmapped_columns(table, settings)
    shared = [name for name in free if claims and claims.find(name) and not columns.sequence]
    named = [*lookalikes(free, "unit"), *lookalikes(free, "coverage")]
    if not (candidates := list(dict.fromkeys([*named, *shared]))):
        return ""
    policy = F.xxhash64(*map(table.text, columns.policy_id))
    end = F.unix_date(table.date(columns.end_date))
    kind = table.text(columns.transaction_type) if columns.transaction_type else F.lit("new")
    spans = {
        "policy": policy,
        "start": F.unix_date(table.date(columns.start_date)),
        "end": F.coalesce(end, F.lit(FOREVER)),
        "opens": F.coalesce(kind, F.lit("")),
    }
    sample = table.frame.where(F.pmod(policy, F.lit(1 + rows // _SAMPLE_ROWS)) == 0)
    found = sample.select(*spans.values(), *map(table.text, candidates)).toPandas()
    timing, given = found.iloc[:, : len(spans)], found.iloc[:, len(spans) :]
    timing = timing.set_axis(list(spans), axis=1)
    kinds = KINDS | {plain_code(code): own for code, own in settings.transaction_types.items()}
    timing["opens"] = timing["opens"].map(plain_code).map(kinds).isin(OPENINGS)
    if not (added := completing_columns(given.set_axis(candidates, axis=1), timing, shared)):
        return ""
    key = in_toml([*columns.policy_id, *added])
    return (
        f"The key looks too short, since {listing(added)} would tell those rows apart: "
        f"set columns.policy_id = {key}{', and claim_policy_id to match' * bool(claims)}."
    )


def policy_remedy(reasons: Mapping[str, int], key_advice: str) -> str:
    if not any(reason.startswith(SAME_START) for reason in reasons):
        return ""
    return key_advice or (
        "If those rows are transactions, map columns.transaction_type and columns.sequence. "
        "If they are different risks, add the columns that tell them apart to columns.policy_id."
    )


def claim_remedy(reasons: Mapping[str, int]) -> str:
    remedies = {
        UNKNOWN_STATUS: 'Map each to open, settled or nil, as in statuses = { X = "open" }.',
        SEVERAL_POLICIES: "If claim numbers are not unique, list more columns in columns.claim_id.",
        "several policy keys": "Add the columns that tell its parts apart to columns.claim_id.",
        "exact copy": "If equal rows are separate payments, map columns.transaction_date.",
        OUTSIDE_COVER: 'If an end date is the last day of cover, set end_date = "inclusive".',
    }
    return " ".join(remedy for sign, remedy in remedies.items() if sign in " ".join(reasons))


def check_policies(
    findings: Findings, table: Table, tally: Tally, key_advice: str, settings: ExposureSettings
) -> None:
    source, rows = table.name, tally.rows
    overlaps, cut_short = tally.signal("overlaps"), tally.remarks.get(ENDS_SOONER, 0)
    findings.check(
        "policy_key",
        overlaps / rows,
        f"{source}: {counted(overlaps, 'row')} overlapped by a later row of the same policy.",
        warn=bool(key_advice and overlaps) or cut_short > _MATERIAL * rows,
        advice="Each loses its cover from then on, so exposure is too low. "
        + (key_advice or f"After {cut_short:,} of them the later row ends sooner: check the key."),
    )
    off, other = tally.signal("off_by_a_day"), "exclusive" if settings.last_days else "inclusive"
    sign, harm = "on the day that the next starts", "gets a day too many"
    if not settings.last_days:
        sign = "a day before the next starts, or a day short of a year"
        harm = "loses its last day, with that day's claims"
    findings.check(
        "end_dates",
        off / rows,
        f"{source}: {off:,.0f} of {counted(rows, 'row')} end {sign}.",
        warn=off > 0.1 * rows,
        advice=f'Each probably {harm}: set end_date = "{other}".',
    )
    if (empty := tally.signal("empty_in_cover")) and settings.zero_length_rows is None:
        findings.warn(
            "zero_length_rows",
            empty,
            f"{source}: {counted(empty, 'row')} starting and ending on one day, within a policy's "
            "cover. If those are cancellations, exposure is too high: set zero_length_rows = "
            '"cancellation", or else "ignore".',
        )
    check_unmapped_policy_columns(findings, table, settings)
    if settings.columns.written_premium:
        _check_premium(findings, source, tally)


def _check_premium(findings: Findings, source: str, tally: Tally) -> None:
    if open_ended := tally.signal("open_ended"):
        findings.warn(
            "premium_term",
            open_ended,
            f"{source}: {counted(open_ended, 'row')} with a premium but no end to earn it by. Each "
            "is earned over a year, so later years have none: derive each term's end.",
        )
    cancellations, unreturned = tally.signal("cancellations"), tally.signal("with_no_return")
    if unreturned > cancellations / 2:
        findings.warn(
            "return_premium",
            unreturned / cancellations,
            f"{source}: {unreturned:,.0f} of {counted(cancellations, 'cancellation')} have no "
            "negative premium. Their terms are earned in full, so earned premium is too high: "
            "derive the return premium as a negative amount.",
        )
    if tally.signal("cut_rows") >= 10 and tally.signal("whole_terms"):
        usual = tally.signal("whole_premium") / tally.signal("whole_terms")
        found, net, full = (tally.signal(f"cut_{name}") for name in ("premium", "days", "terms"))
        findings.check(
            "cancelled_premium",
            found / (usual * full or 1),
            f"{source}: cancelled rows have {found / (usual * full or 1):.0%} of the premium that "
            "others have for as long a term.",
            warn=found < usual * (net + full) / 2,
            advice="It seems to be net of the return already, so earned premium is too low: set "
            'cancelled_premium = "net", or else "full_term".',
        )


def check_claims(
    findings: Findings, table: Table, tally: Tally, layout: ClaimLayout, settings: ExposureSettings
) -> None:
    """`table` is the one with the amounts."""
    columns, source = settings.columns, table.name
    losses = tally.signal(f"{LOSSES}, gross")
    split, alike = tally.signal("split_claims"), tally.signal("alike_claims")
    mapped = {table.find(name) for name in [*amount_columns(columns), *settings.ignore]}
    free = [name for name in table.dtypes if name not in mapped]
    if split:
        findings.note(f"{source}: {counted(split, 'claim')} on several rows, which are added up.")
    valued = lookalike(free, "valuation_date") if split else None
    if valued and table.frame.select(table.text(valued)).distinct().limit(2).count() > 1:
        findings.warn(
            "repeated_totals",
            split,
            f"{source}: {valued} suggests that a claim's rows are its totals on several dates. "
            "Added up, they make losses too high: keep the last with where, or derive the changes.",
        )
    elif alike > split / 2:
        findings.warn(
            "repeated_totals",
            alike,
            f"{source}: {counted(alike, 'claim')} with the same amount on every row. If that is "
            "the claim's total, losses are too high: keep one row of each, with where.",
        )
    if abs(copied := tally.signal("copied")) > _MATERIAL * losses:
        findings.warn(
            "repeated_transactions",
            copied,
            f"{source}: rows that are exact copies of another hold {money(copied)}, and are "
            "counted. If the extract repeats them, losses are too high by that: remove them.",
        )
    if (gap := tally.signal("incurred_gap")) > _MATERIAL * losses:
        findings.warn(
            "incurred",
            gap,
            f"{source}: incurred differs from paid plus case reserve by {money(gap)} in all, and "
            "the sum is used. Map whichever pair is right.",
        )
    if (negative := tally.signal("negative_reserves")) > _MATERIAL * tally.rows:
        findings.warn(
            "negative_reserves",
            negative,
            f"{source}: {counted(negative, 'row')} of claims whose reserve is below 0, so losses "
            "are too low. If the column has changes and not balances, map it as reserve_change.",
        )
    if (
        columns.has_reserves
        and not layout.transaction_date
        and (late := tally.signal("closed_later"))
    ):
        findings.note(
            f"{source}: {counted(late, 'claim')} closed after as_of, and so open, but at the "
            "amounts of the extract. Only a ledger can give those of as_of."
        )
    check_unmapped_amounts(findings, table, free, layout, settings)
