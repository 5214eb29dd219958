"""From policy rows to spells: unbroken stretches of cover with the same features."""

from datetime import date

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.core.frames import col
from lossml_spark.exposure.layout import ExposureColumns
from lossml_spark.sources.screening import REASON, REMARK, ROW, usable
from lossml_spark.sources.table import Table, first_that_holds, key_names


def read_policies(
    table: Table, columns: ExposureColumns, features: list[str], inclusive: bool
) -> DataFrame:
    """Every policy row as key, start, end and features, with a reason where it is unreadable."""
    first, last = table.date(columns.start_date), table.date(columns.end_date)
    reason = table.reason(
        [
            *table.key_checks(columns.policy_id),
            *table.date_checks(columns.start_date),
            *table.date_checks(columns.end_date),
            (last < first, f"{columns.end_date} is before {columns.start_date}"),
        ]
    )
    return table.frame.select(
        *table.keys(columns.policy_id),
        F.unix_date(first).alias("start"),
        (F.unix_date(last) + int(inclusive)).alias("end"),
        F.struct(*(col(name).alias(f"f{i}") for i, name in enumerate(features))).alias("features"),
        reason.alias(REASON),
        F.when(reason.isNotNull(), table.row()).alias(ROW),
    )


def first_day_after(as_of: date) -> Column:
    return F.unix_date(F.lit(as_of)) + 1


def mark_policies(
    rows: DataFrame, columns: ExposureColumns, features: list[str], as_of: date, inclusive: bool
) -> DataFrame:
    """Set each row against its policy's others.

    `earns` marks the rows that give cover, and their `end` allows for later rows and `as_of`.
    """
    key = key_names(len(columns.policy_id))
    start, end, horizon = F.col("start"), F.col("end"), first_day_after(as_of)
    rows = rows.withColumn("idle", ~usable() | (end == start) | (start >= horizon))

    in_order = Window.partitionBy(*key).orderBy("idle", "start")
    same_start = in_order.rangeBetween(Window.currentRow, Window.currentRow)
    terms = F.struct(end, "features")
    clash = ~F.col("idle") & (F.min(terms).over(same_start) != F.max(terms).over(same_start))
    repeat = ~F.col("idle") & (F.lag(start).over(in_order) == start)
    conflict = first_that_holds(
        [
            (clash, f"another row of the policy has the same {columns.start_date}"),
            (repeat, "repeats another row"),
        ]
    )
    as_given = F.struct(
        *(F.col(k).alias(name) for name, k in zip(columns.policy_id, key, strict=True)),
        F.date_from_unix_date(start).alias(columns.start_date),
        F.date_from_unix_date(end - int(inclusive)).alias(columns.end_date),
        *(F.col(f"features.f{i}").alias(name) for i, name in enumerate(features)),
    )
    rows = rows.withColumn(REASON, F.coalesce(F.col(REASON), conflict)).withColumns(
        {
            ROW: F.coalesce(F.col(ROW), F.when(~usable(), F.to_json(as_given))),
            "earns": usable() & ~F.col("idle"),
        }
    )

    earning = Window.partitionBy(*key).orderBy("earns", "start")
    next_start, next_end = F.lead(start).over(earning), F.lead(end).over(earning)
    remark = first_that_holds(
        [
            (start >= horizon, "starting after as_of, with nothing earned"),
            (end == start, "ending on the start date, with nothing earned"),
            (
                next_end < end,
                "taken over by a later row that ends sooner; cover ends with that row",
            ),
            (next_start < end, "overlapped by a later row, which takes over from its start"),
        ]
    )
    return rows.withColumns({REMARK: remark, "end": F.least(end, next_start, horizon)}).drop("idle")


def spells(policies: DataFrame, key: list[str]) -> DataFrame:
    """Join each row to the next where cover runs on and no feature changes."""
    in_order = Window.partitionBy(*key).orderBy("start")
    start, end, features = F.col("start"), F.col("end"), F.col("features")
    continues = (F.lag(end).over(in_order) == start) & (F.lag(features).over(in_order) == features)
    goes_on = (F.lead(start).over(in_order) == end) & (F.lead(features).over(in_order) == features)
    rows = policies.where("earns").select(
        *key,
        "start",
        "end",
        "features",
        F.when(~F.coalesce(continues, F.lit(False)), start).alias("opens"),
        F.coalesce(goes_on, F.lit(False)).alias("goes_on"),
    )
    so_far = in_order.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    return (
        rows.withColumn("start", F.max("opens").over(so_far))
        .where(~F.col("goes_on"))
        .select(*key, "start", "end", "features")
    )
