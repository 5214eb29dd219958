"""Read each row of the policies by itself."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.frames import col, struct_of
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.exposure.transactions import CANCELLATIONS, FOREVER, OPENINGS, read_kind
from lossml_spark.sources.accounts import REASON
from lossml_spark.sources.screening import ROW
from lossml_spark.sources.table import Fault, Table

_DATES = ("change_date", "cancel_date")
_ROLES = ("start_date", "end_date", "transaction_type", "sequence", *_DATES)


def unmapped_columns(table: Table, settings: ExposureSettings) -> list[str]:
    """Those that have no role, and are not to be ignored."""
    taken = table.require("columns.policy_id", *settings.columns.policy_id)
    for role in _ROLES:
        if name := getattr(settings.columns, role):
            taken += table.require(f"columns.{role}", name)
    taken += table.require("columns.written_premium", *(settings.columns.written_premium or []))
    taken += filter(None, map(table.find, settings.ignore))
    return [name for name in table.dtypes if name not in taken]


def choose_features(table: Table, settings: ExposureSettings) -> list[str]:
    free = unmapped_columns(table, settings)
    chosen = free if settings.features is None else table.require("features", *settings.features)
    features = [name for name in dict.fromkeys(chosen) if name in free]
    for name in features:
        if "map<" in table.dtype(name):
            raise InputError(f"{table.name}: {name} is a map; list the features without it.")
    return features


def read_policies(table: Table, settings: ExposureSettings, features: list[str]) -> DataFrame:
    """Every row as key, start, end and features, with a reason where it is unreadable.

    Where they are mapped it also has `kind`, `sequence`, `cancelled` and `premium`.
    """
    columns = settings.columns
    first, last = (F.unix_date(table.date(n)) for n in (columns.start_date, columns.end_date))
    values = {"start": first, "end": F.coalesce(last + settings.last_days, F.lit(FOREVER))}
    faults = [
        *table.key_checks(columns.policy_id),
        *table.date_checks(columns.start_date),
        *table.date_checks(columns.end_date, required=False),
        (values["end"] < first, f"{columns.end_date} is before {columns.start_date}"),
    ]
    for role in _DATES:
        if name := getattr(columns, role):
            faults += table.date_checks(name, required=False)
    if settings.has_transactions:
        values |= _transaction(table, settings, first, last, faults)
    if columns.sequence:
        values["sequence"], unreadable = table.sequence(columns.sequence)
        faults.append(unreadable)
    if columns.cancel_date:
        day = F.unix_date(table.date(columns.cancel_date))
        values["cancelled"] = F.when(day > first, day + settings.last_days).otherwise(day)
    if columns.written_premium:
        parts = [F.coalesce(table.number(name), F.lit(0.0)) for name in columns.written_premium]
        values["premium"] = sum(parts[1:], parts[0])
        for name in columns.written_premium:
            faults += table.number_checks(name, required=False)
    reason = table.reason(faults)
    return table.frame.select(
        *table.keys(columns.policy_id),
        *(value.alias(name) for name, value in values.items()),
        struct_of(col(name).alias(f"f{i}") for i, name in enumerate(features)).alias("features"),
        reason.alias(REASON),
        F.when(reason.isNotNull(), table.row()).alias(ROW),
    )


def _transaction(
    table: Table, settings: ExposureSettings, first: Column, last: Column, faults: list[Fault]
) -> dict[str, Column]:
    """A row's kind, and the day from which it applies."""
    columns, kind = settings.columns, F.lit("new_business")
    if columns.transaction_type:
        kind = read_kind(table, columns.transaction_type, settings, faults)
    if settings.zero_length_rows == "cancellation":
        kind = F.when(kind.isin(*OPENINGS) & (first == last), "cancellation").otherwise(kind)
    days = []
    if columns.cancel_date:
        days.append(F.when(kind.isin(*CANCELLATIONS), F.unix_date(table.date(columns.cancel_date))))
    if columns.change_date:
        changed = F.greatest(F.unix_date(table.date(columns.change_date)), first)
        days.append(F.when(~kind.isin(*OPENINGS, "premium_only"), changed))
    return {"kind": kind, "start": F.coalesce(*days, first)}


def as_given(rows: DataFrame, settings: ExposureSettings, features: list[str]) -> Column:
    """A readable row in JSON, under the user's names. To keep each row's own would be slow."""
    columns, end = settings.columns, F.col("end")
    last = F.when(end != FOREVER, F.date_from_unix_date(end - settings.last_days))
    own = {
        "kind": columns.transaction_type,
        "sequence": columns.sequence,
        "premium": " + ".join(columns.written_premium or []),
    }
    return F.to_json(
        F.struct(
            *(
                F.col(k).alias(name)
                for name, k in zip(columns.policy_id, rows.columns, strict=False)
            ),
            F.date_from_unix_date("start").alias(columns.start_date),
            last.alias(columns.end_date),
            *(F.col(value).alias(name) for value, name in own.items() if name),
            *(F.col(f"features.f{i}").alias(name) for i, name in enumerate(features)),
        )
    )
