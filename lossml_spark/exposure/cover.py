"""From policy rows to spells: unbroken stretches of cover with the same features."""

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from lossml_spark.exposure import transactions
from lossml_spark.exposure.policies import as_given
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.exposure.transactions import CANCELLATIONS, FOREVER, OPENINGS, is_kind
from lossml_spark.sources.accounts import REASON, REMARK, usable
from lossml_spark.sources.screening import ROW
from lossml_spark.sources.table import first_that_holds, key_names

SAME_START = "another row of the policy has the same"
ENDS_SOONER = "taken over by a later row that ends sooner; cover ends with that row"
_OVERLAPPED = "overlapped by a later row, which takes over from its start"
_IN_FORCE = "with no end date, taken as still in force"
STILL_USED = (ENDS_SOONER, _OVERLAPPED, _IN_FORCE)
# The flags that `mark_policies` adds for the checks.
SIGNALS = ("overlaps", "off_by_a_day", "empty_in_cover")


def mark_policies(rows: DataFrame, settings: ExposureSettings, features: list[str]) -> DataFrame:
    """Set each row against its policy's others.

    `earns` marks the rows that give cover. Their `start` and `end` then allow for the study's
    dates, later rows and cancellations; `written_from` and `written_to` are those that were given.
    """
    key = key_names(len(settings.columns.policy_id))
    if settings.has_transactions:
        rows = transactions.place_in_terms(rows, key, settings)
    elif settings.columns.sequence:
        rows = rows.withColumn("order", F.col("sequence"))
    order = ["start", "order"] if "order" in rows.columns else ["start"]
    rows = _reject_clashes(rows, key, order, settings, features)

    in_order = Window.partitionBy(*key).orderBy("acts", *order)
    if settings.has_transactions:
        rows = transactions.mark_lapses(rows, key, in_order, len(features))
    if settings.columns.cancel_date:
        rows = rows.withColumn("cancelled", _cancelled(key, order, settings))
    rows = _with_neighbours(rows, in_order, settings)

    start = F.greatest(F.col("start"), F.lit(settings.first_day))
    ends = [F.col("end"), F.col("next_start"), F.lit(settings.horizon)]
    end = F.least(*ends, *([F.col("cancelled")] if settings.columns.cancel_date else []))
    earns = F.col("acts") & (start < end)
    changes = {
        REMARK: _remark(settings),
        **_signals(settings),
        "earns": earns & ~F.col("lapsed") if settings.has_transactions else earns,
        "start": start,
        "end": end,
    }
    if not settings.has_transactions:
        changes["term_start"] = F.col("start")
    if settings.columns.written_premium:
        changes |= {"written_from": F.col("start"), "written_to": F.col("end")}
    working = ["idle", "acts", "lapsed", "order", "next_start", "next_end", "next_kind", "last_end"]
    return rows.withColumns(changes).drop(*working)


def _reject_clashes(
    rows: DataFrame,
    key: list[str],
    order: list[str],
    settings: ExposureSettings,
    features: list[str],
) -> DataFrame:
    """Add `acts`, which marks the rows that take over from the one before."""
    start, end = F.col("start"), F.col("end")
    is_empty = end == start
    if settings.has_transactions:
        is_empty = (is_empty & ~is_kind(*CANCELLATIONS)) | is_kind("premium_only", "ignore")
    rows = rows.withColumn("idle", ~usable() | is_empty | (start >= settings.horizon))

    in_order = Window.partitionBy(*key).orderBy("idle", *order)
    same_start = in_order.rangeBetween(Window.currentRow, Window.currentRow)
    terms = F.struct(end, "features", *(["cancelled"] if settings.columns.cancel_date else []))
    clash = F.min(terms).over(same_start) != F.max(terms).over(same_start)
    # Rows that differ in their premium alone are parts of one transaction.
    alike = [*order, "premium"] if settings.columns.written_premium else order
    copies = Window.partitionBy(*key).orderBy("idle", *alike)
    repeat = F.lag(F.struct("idle", *alike)).over(copies) == F.struct("idle", *alike)
    conflict = first_that_holds(
        [(clash, f"{SAME_START} {settings.columns.start_date}"), (repeat, "repeats another row")]
    )
    rows = rows.withColumn(REASON, F.coalesce(REASON, F.when(~F.col("idle"), conflict)))
    row = F.coalesce(ROW, F.when(~usable(), as_given(rows, settings, features)))
    return rows.withColumns({ROW: row, "acts": usable() & ~F.col("idle")})


def _cancelled(key: list[str], order: list[str], settings: ExposureSettings) -> Column:
    """The day in a column of cancellation dates, which may stand on a term's last row alone."""
    of_term = Window.partitionBy(*key, "end").orderBy(*order)
    later = of_term.rowsBetween(Window.currentRow, Window.unboundedFollowing)
    day = F.coalesce("cancelled", F.min(F.when(usable(), F.col("cancelled"))).over(later))
    if not settings.has_transactions:
        return day
    whole = of_term.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    has_own_row = F.max(usable() & is_kind(*CANCELLATIONS)).over(whole)
    return F.when(~has_own_row, day)


def _with_neighbours(
    rows: DataFrame, in_order: WindowSpec, settings: ExposureSettings
) -> DataFrame:
    acts = F.col("acts")
    found = {f"next_{name}": F.when(acts, F.lead(name).over(in_order)) for name in ("start", "end")}
    if settings.has_transactions:
        found["next_kind"] = F.when(acts, F.lead("kind").over(in_order))
    whole = in_order.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    found["last_end"] = F.max(F.when(acts, F.col("end"))).over(whole)
    return rows.withColumns(found)


def _is_overlapped(settings: ExposureSettings) -> Column:
    """Whether the next row cuts this one's cover short, without being a cancellation."""
    end = F.col("end")
    if settings.columns.cancel_date:
        end = F.least(end, F.col("cancelled"))
    overlaps = F.col("next_start") < end
    if settings.has_transactions:
        overlaps &= ~F.col("lapsed") & ~F.col("next_kind").isin(*CANCELLATIONS)
    return overlaps


def _remark(settings: ExposureSettings) -> Column:
    start, end, overlapped = F.col("start"), F.col("end"), _is_overlapped(settings)
    is_empty, is_expected, remarks = end == start, F.lit(False), []
    if settings.columns.written_premium:
        is_empty &= F.col("premium") == 0
    if settings.has_transactions:
        is_empty &= is_kind(*OPENINGS)
        is_expected = ~F.col("next_kind").isin(*OPENINGS)
        remarks.append((is_kind("ignore"), "of a type to ignore"))
    remarks.append((start >= settings.horizon, "starting after as_of, with nothing earned"))
    if settings.from_date:
        is_over = F.greatest(end, start + 1) <= settings.first_day
        remarks.append((is_over, "ending before from_date, with nothing earned"))
    return first_that_holds(
        [
            *remarks,
            (is_empty, "ending on the start date, with nothing earned"),
            (end == FOREVER, _IN_FORCE),
            (overlapped & (F.col("next_end") < end), ENDS_SOONER),
            (overlapped & ~is_expected, _OVERLAPPED),
        ]
    )


def _signals(settings: ExposureSettings) -> dict[str, Column]:
    start, end, following = F.col("start"), F.col("end"), F.col("next_start")
    if settings.last_days:
        off_by_a_day = following == end - 1
    else:
        off_by_a_day = (following == end + 1) | (end - start == 364) & following.isNull()
    is_empty = end == start + settings.last_days
    if settings.has_transactions:
        off_by_a_day &= is_kind(*OPENINGS)
        is_empty &= is_kind(*OPENINGS)
    empty_in_cover = is_empty & (end < F.col("last_end"))
    if settings.last_days:  # a day's cover is real, unless it cuts another row short
        empty_in_cover &= following.isNull()
    flags = [_is_overlapped(settings), off_by_a_day, empty_in_cover]
    return dict(zip(SIGNALS, flags, strict=True))


def spells(policies: DataFrame, key: list[str], alike: list[str]) -> DataFrame:
    """Join each row to the next where cover runs on and none of the columns `alike` changes."""
    in_order = Window.partitionBy(*key).orderBy("start")
    start, end, features = (
        F.col("start"),
        F.col("end"),
        F.struct(*alike) if alike[1:] else F.col(alike[0]),
    )
    continues = (F.lag(end).over(in_order) == start) & (F.lag(features).over(in_order) == features)
    goes_on = (F.lead(start).over(in_order) == end) & (F.lead(features).over(in_order) == features)
    rows = policies.where("earns").select(
        *key,
        "start",
        "end",
        *alike,
        F.when(~F.coalesce(continues, F.lit(False)), start).alias("opens"),
        F.coalesce(goes_on, F.lit(False)).alias("goes_on"),
    )
    so_far = in_order.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    return (
        rows.withColumn("start", F.max("opens").over(so_far))
        .where(~F.col("goes_on"))
        .select(*key, "start", "end", *alike)
    )
