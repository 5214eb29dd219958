"""Columns that have no role, or the wrong one, and whose names say that they would matter."""

import re

from pyspark.sql import Column, Window
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, in_toml, listing, money
from lossml_spark.exposure.claims import ClaimLayout
from lossml_spark.exposure.policies import unmapped_columns
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.exposure.transactions import CANCELLATIONS, KINDS
from lossml_spark.sources.lookalikes import DERIVED_BY_INIT, lookalike, parts_of, words
from lossml_spark.sources.table import Table, plain_code

_OR_IGNORE = "If it is nothing of the kind, list it under ignore."
_TO_DATE = re.compile("todate|cum|itd|ytd|sofar")
# What a ledger's row may be, where one column has every amount: by the role that it should have.
MOVEMENTS = {
    "case_reserve": "(?i)reserve|estimate|^(?:rsv|res|os)$",
    "recoveries": "(?i)recover|salvage|subro",
}


def check_unmapped_policy_columns(
    findings: Findings, table: Table, settings: ExposureSettings
) -> None:
    """Only a column with a telling name is scanned."""
    columns, free = settings.columns, unmapped_columns(table, settings)
    start, end = table.date(columns.start_date), table.date(columns.end_date)
    suspects = {}
    if not columns.cancel_date and not columns.transaction_type:
        cancelling = [code for code, kind in KINDS.items() if kind in CANCELLATIONS]
        if name := lookalike(free, "transaction_type"):
            is_cancellation = table.coded(name, dict.fromkeys(cancelling, "")).isNotNull()
            harm = "are cancellations. Their policies keep earning, so exposure is too high"
            suspects["transaction_type"] = name, is_cancellation, harm
    if not columns.cancel_date and (name := lookalike(free, "cancel_date")):
        harm = "are cancelled before their end. They keep earning, so exposure is too high"
        day = table.date(name) if table.is_sure(name) else F.when(~table.blank(name), start)
        is_early = (day < F.coalesce(end, F.lit(settings.as_of))) & (day <= F.lit(settings.as_of))
        if columns.transaction_type:  # a cancellation's own row repeats its date
            is_early &= ~_has_cancellations(table, settings)
        suspects["cancel_date"] = name, is_early, harm
    name = lookalike(free, "written_premium")
    is_carried = settings.features is None or name in map(table.find, settings.features)
    if name and is_carried and not columns.written_premium:
        is_part_year = ~F.datediff(end, start).between(364, 366)
        harm = "do not run for a year. Taken as an annual premium, it gives wrong loss ratios"
        suspects["written_premium"] = name, is_part_year, harm
    _check_policy_status(findings, table, free, settings)
    if not suspects:
        return
    counts = table.frame.agg(*(F.count_if(sign) for _, sign, _ in suspects.values())).collect()[0]
    for (role, (name, _, harm)), rows in zip(suspects.items(), counts, strict=True):
        if rows:
            findings.warn(
                f"unmapped_{role}",
                rows,
                f"{table.name}: {name} is not mapped, and {rows:,} of the rows {harm}: "
                f'set columns.{role} = "{name}". {_OR_IGNORE}',
            )


def _has_cancellations(table: Table, settings: ExposureSettings) -> Column:
    kinds = KINDS | {plain_code(code): own for code, own in settings.transaction_types.items()}
    kind = table.coded(settings.columns.transaction_type or "", kinds)
    return F.lit(not table.frame.where(kind.isin(*CANCELLATIONS)).isEmpty())


def _check_policy_status(
    findings: Findings, table: Table, free: list[str], settings: ExposureSettings
) -> None:
    columns = settings.columns
    if columns.cancel_date or columns.transaction_type:
        return
    if not (name := lookalike(free, "policy_status")):
        return
    ended = [code for code, kind in KINDS.items() if kind in (*CANCELLATIONS, "ignore")]
    ended = [code for code in ended if not code.startswith(("lapse", "nonrenew"))]  # at the end
    days = F.datediff(table.date(columns.end_date), table.date(columns.start_date))
    is_whole_term = days.between(364, 366) | days.between(180, 184)
    is_ended = table.coded(name, dict.fromkeys(ended, "")).isNotNull()
    rows, whole = (
        table.frame.where(is_ended).agg(F.count("*"), F.count_if(is_whole_term)).collect()[0]
    )
    if whole > 0.8 * rows:  # a policy's status may also stand on its earlier terms
        findings.warn(
            "unmapped_policy_status",
            whole,
            f"{table.name}: {name} shows {counted(whole, 'row')} as cancelled or not taken up, "
            "which still earn for a whole term, so exposure is too high. Leave them out with "
            f"where, or map columns.cancel_date. {_OR_IGNORE}",
        )


def check_unmapped_amounts(
    findings: Findings,
    table: Table,
    free: list[str],
    layout: ClaimLayout,
    settings: ExposureSettings,
) -> None:
    """`table` is the one with the claims' amounts, and `free` are its other columns."""
    columns = settings.columns
    if columns.has_incurred_alone:
        return
    paid = columns.paid or [columns.claim_amount]
    if not columns.has_reserves and not layout.transaction_date:
        _check_reserve(findings, table, free, paid)
    elif not columns.has_reserves and (name := lookalike(free, "case_reserve")):
        findings.warn(
            "unmapped_reserve",
            float("nan"),
            f"{table.name}: {name} is not mapped, so open claims have no incurred amount and "
            f"losses are too low: map it as case_reserve or reserve_change. {_OR_IGNORE}",
        )
    if name := lookalike(free, "transaction_type"):
        _check_movements(findings, table, name, _total(table, paid))
    dated = layout.transaction_date
    is_to_date = any(_TO_DATE.search("".join(words(name))) for name in paid)
    is_change = all(name.startswith(DERIVED_BY_INIT) for name in paid)
    if dated and not is_change and (is_to_date or lookalike([dated], "valuation_date")):
        _check_totals_to_date(findings, table, _total(table, paid), layout, paid)


def _total(table: Table, names: list[str]) -> Column:
    return sum((F.coalesce(table.number(name), F.lit(0.0)) for name in names), F.lit(0.0))


def _check_reserve(findings: Findings, table: Table, free: list[str], paid: list[str]) -> None:
    role = "case_reserve" if parts_of(free, "case_reserve") else "incurred"
    if not (names := parts_of(free, role)):
        return
    reserve = _total(table, names) - (_total(table, paid) if role == "incurred" else 0)
    total = table.frame.agg(F.sum(reserve)).collect()[0][0] or 0.0
    remedy = f"columns.paid = {in_toml(paid)} and columns.{role} = {in_toml(names)}"
    if lookalike(paid, "incurred"):
        remedy = f"columns.incurred = {in_toml(paid)}"
    if total > 0.005:
        findings.warn(
            "unmapped_reserve",
            total,
            f"{table.name}: case reserves of {money(total)}, in {listing(names)}, are not mapped. "
            f"Without them losses are too low: set {remedy}. {_OR_IGNORE}",
        )


def _check_movements(findings: Findings, table: Table, name: str, paid: Column) -> None:
    is_reserve, is_recovery = (table.text(name).rlike(own) for own in MOVEMENTS.values())
    misread = F.when(is_reserve | (is_recovery & (paid > 0)), F.abs(paid))
    if total := table.frame.agg(F.sum(misread)).collect()[0][0]:
        findings.warn(
            "unmapped_movements",
            total,
            f"{table.name}: {name} shows that {money(total)} of what is taken as paid is reserves "
            "or recoveries, so losses are wrong by up to that. Derive a column for each kind, as "
            f"lossml init does. {_OR_IGNORE}",
        )


def _check_totals_to_date(
    findings: Findings, table: Table, paid: Column, layout: ClaimLayout, names: list[str]
) -> None:
    claim = Window.partitionBy(*map(table.text, layout.claim_id))
    before = F.lag(paid).over(claim.orderBy(table.date(layout.transaction_date or ""), paid))
    steps = table.frame.select(paid.alias("paid"), before.alias("before")).where("before > 0")
    share = steps.agg(F.avg((F.col("paid") >= F.col("before")).cast("int"))).collect()[0][0]
    if (share or 0) > 0.9:
        findings.warn(
            "repeated_totals",
            share,
            f"{table.name}: {listing(names)} seldom falls, and looks like a total to date. Added "
            "up, it makes losses far too high: derive each row's change, as lossml init does.",
        )
