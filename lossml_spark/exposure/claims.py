"""Read each row of the claims, and of any ledger of their transactions, by itself.

Both become lines with the same columns. `paid` is net of recoveries and with expenses, `level` is
the line's case reserve, change of reserve or incurred amount, and `moved` is its day in a ledger.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.frames import col, struct_of
from lossml_spark.exposure.settings import ExposureColumns, ExposureSettings
from lossml_spark.sources.accounts import REASON
from lossml_spark.sources.claims import STATUSES, UNKNOWN_STATUS
from lossml_spark.sources.screening import ROW
from lossml_spark.sources.table import Fault, Table, key_names, plain_code

_NO_DAY = "CAST(NULL AS INT)"


@dataclass(frozen=True)
class ClaimLayout:
    """What the claims and their ledger turned out to have. `others` are the claims' own columns."""

    claim_id: list[str]
    status: str | None  # in the claims
    ledger_status: str | None
    close_date: str | None
    transaction_date: str | None
    others: list[str]


def lay_out(claims: Table, ledger: Table | None, settings: ExposureSettings) -> ClaimLayout:
    columns = settings.columns
    policy_id = claims.require("columns.policy_id", *(columns.claim_policy_id or columns.policy_id))
    if len(policy_id) != len(columns.policy_id):
        raise ConfigError("columns.claim_policy_id must name as many columns as columns.policy_id.")
    claim_id = claims.optional_key("claim_id", columns.claim_id)
    ledger_status = ledger.find(columns.claim_status or "claim_status") if ledger else None
    status = None if ledger_status else claims.optional("claim_status", columns.claim_status)
    close_date = claims.optional("close_date", columns.close_date)
    dated = columns.transaction_date or ("transaction_date" if ledger else None)
    if dated and not claim_id:
        raise ConfigError("columns.claim_id is needed to add up each claim's transactions.")
    if not (status or ledger_status or close_date):
        rule = "every claim is taken as settled"
        if columns.has_reserves and not columns.has_incurred_alone:
            rule = "a claim is taken as settled when it has no case reserve"
        claims.findings.note(f"{claims.name} has no claim_status or close_date, so {rule}.")

    mapped = [*policy_id, *claim_id, status, close_date, columns.claim_date, columns.report_date]
    mapped += [*(columns.occurrence_id or []), *settings.ignore]
    if not ledger:
        mapped += [dated, columns.transaction_sequence, *amount_columns(columns)]
    taken = {claims.find(name) for name in mapped if name}
    others = [name for name, kind in claims.dtypes.items() if name not in taken and "<" not in kind]
    return ClaimLayout(claim_id, status, ledger_status, close_date, dated, others)


def amount_columns(columns: ExposureColumns) -> list[str]:
    more = (columns.expenses, columns.recoveries, columns.case_reserve, columns.reserve_change)
    return [*_paid(columns), *(name for own in (*more, columns.incurred) for name in own or [])]


def _paid(columns: ExposureColumns) -> list[str]:
    return columns.paid or ([] if columns.has_incurred_alone else [columns.claim_amount])


def read_claims(
    table: Table, layout: ClaimLayout, settings: ExposureSettings, *, has_ledger: bool
) -> DataFrame:
    columns = settings.columns
    policy_id = list(columns.claim_policy_id or columns.policy_id)
    day = _day(table, "claim_date", columns.claim_date)
    faults = [*table.key_checks([*policy_id, *layout.claim_id])]
    faults += table.date_checks(columns.claim_date)
    values = {"day": day}
    later = {"report_date": columns.report_date, "close_date": layout.close_date}
    for role, name in later.items():
        values[role] = _day(table, role, name) if name else F.expr(_NO_DAY)
        if name:
            faults += table.date_checks(name, required=False)
            faults.append((values[role] < day, f"{name} is before {columns.claim_date}"))

    status = _status(table, layout.status, settings, faults, required=True)
    closed = status != "open"
    if layout.close_date:
        in_time = F.coalesce(values["close_date"] < settings.horizon, F.lit(bool(layout.status)))
        closed = in_time & F.coalesce(closed, F.lit(True))
    values["closed"] = closed
    if not has_ledger:
        is_paid = F.coalesce(closed, F.lit(True)) & ~status.eqNullSafe("nil")
        values |= _movement(table, layout, settings, faults, is_paid)
    occurrence = table.require("columns.occurrence_id", *(columns.occurrence_id or []))
    has_occurrence = F.coalesce(*map(table.text, occurrence or [columns.claim_date])).isNotNull()
    others = (col(name).alias(f"c{i}") for i, name in enumerate(layout.others))
    return table.frame.select(
        *table.keys(policy_id),
        table.one_key(layout.claim_id).alias("claim_id"),
        F.when(has_occurrence, table.one_key(occurrence)).alias("occurrence"),
        *(value.alias(name) for name, value in values.items()),
        struct_of(others).alias("others"),
        F.lit(False).alias("in_ledger"),
        table.reason(faults).alias(REASON),
        table.row().alias(ROW),
    )


def read_ledger(
    table: Table, claims: DataFrame, layout: ClaimLayout, settings: ExposureSettings
) -> DataFrame:
    """Each transaction, with the key of its claim's policy."""
    claim_id = table.require("columns.claim_id", *layout.claim_id)
    faults = table.key_checks(claim_id)
    status = _status(table, layout.ledger_status, settings, faults, required=False)
    values = {"closed": status != "open"} | _movement(table, layout, settings, faults, F.lit(False))
    lines = table.frame.select(
        table.one_key(claim_id).alias("claim_id"),
        *(value.alias(name) for name, value in values.items()),
        F.lit(True).alias("in_ledger"),
        table.reason(faults).alias(REASON),
        table.row().alias(ROW),
    )
    key = F.struct(*key_names(len(settings.columns.policy_id)))
    owners = claims.groupBy("claim_id").agg(F.min(key).alias("owner"), F.max(key).alias("other"))
    unmatched = F.when(F.col("owner").isNull(), "no such claim").when(
        F.col("owner") != F.col("other"), "its claim id is under several policy keys"
    )
    joined = lines.join(owners, "claim_id", "left").withColumn(
        REASON, F.coalesce(REASON, unmatched)
    )
    return joined.select("owner.*", *lines.columns)


def _day(table: Table, role: str, name: str) -> Column:
    return F.unix_date(table.date(*table.require(f"columns.{role}", name)))


def _status(
    table: Table,
    name: str | None,
    settings: ExposureSettings,
    faults: list[Fault],
    *,
    required: bool,
) -> Column:
    if name is None:
        return F.lit(None).cast("string")
    own = {plain_code(code): meaning for code, meaning in settings.statuses.items()}
    status = table.coded(name, STATUSES | own)
    is_unknown = status.isNull() if required else status.isNull() & ~table.blank(name)
    faults.append((is_unknown, table.naming_value(name, UNKNOWN_STATUS)))
    return status


def _movement(
    table: Table,
    layout: ClaimLayout,
    settings: ExposureSettings,
    faults: list[Fault],
    is_paid: Column,
) -> dict[str, Column]:
    """A line's amounts and its place in time. `is_paid` marks the claims settled by a payment."""
    columns = settings.columns

    def total(role: str, names: Sequence[str] | None) -> Column:
        """Null where all are blank."""
        numbers = [table.number(name) for name in table.require(f"columns.{role}", *(names or []))]
        if len(numbers) < 2:
            return numbers[0] if numbers else F.lit(None).cast("double")
        return F.when(F.coalesce(*numbers).isNotNull(), sum(map(_or_zero, numbers), F.lit(0.0)))

    is_named_paid = columns.paid or columns.has_reserves
    indemnity = _or_zero(total("paid" if is_named_paid else "claim_amount", _paid(columns)))
    recovered = _or_zero(total("recoveries", columns.recoveries))
    if columns.recoveries and (table.frame.agg(F.sum(recovered)).collect()[0][0] or 0) < 0:
        table.findings.note(f"{table.name}: recoveries are negative, and are added as they stand.")
        recovered = -recovered
    role = next((r for r in ("case_reserve", "reserve_change") if getattr(columns, r)), "incurred")
    values = {
        "indemnity": indemnity,
        "paid": indemnity + _or_zero(total("expenses", columns.expenses)) - recovered,
        "level": total(role, getattr(columns, role)),
        "moved": F.expr(_NO_DAY),
        "sequence": F.lit(None).cast("double"),
    }
    if columns.case_reserve and columns.incurred and not layout.transaction_date:
        stated = total("incurred", columns.incurred) - _or_zero(values["level"])
        gaps = [F.abs(stated - values[name]) for name in ("indemnity", "paid")]
        values["incurred_gap"] = F.least(*gaps, F.abs(stated - values["paid"] - recovered))

    is_one_amount = not (columns.paid or columns.has_reserves or layout.transaction_date)
    for name in amount_columns(columns):
        if is_one_amount and name == columns.claim_amount:
            # An open claim's amount may be paid or reserved, so it is neither used nor checked.
            faults += [(is_paid & fault, why) for fault, why in table.number_checks(name)]
        else:
            faults += table.number_checks(name, required=False)
    if dated := layout.transaction_date:
        values["moved"] = _day(table, "transaction_date", dated)
        faults += table.date_checks(dated)
        order = columns.transaction_sequence
        values["sequence"], unreadable = table.sequence(
            *table.require("columns.transaction_sequence", order or dated)
        )
        faults += [unreadable] if order else []
    return values


def _or_zero(amount: Column) -> Column:
    return F.coalesce(amount, F.lit(0.0))
