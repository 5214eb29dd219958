"""Add lines up into claims as they stood on the valuation date, and set each against its cover.

Lines with one claim id are one claim, which has one status and one case reserve. Claims with one
occurrence id then count as one.
"""

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from lossml_spark.exposure.claims import ClaimLayout
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.sources.accounts import REASON, REMARK, Amount, Measures, usable
from lossml_spark.sources.screening import ROW
from lossml_spark.sources.table import first_that_holds, key_names

LOSSES = "losses"
SEVERAL_POLICIES = "repeated claim id, with another policy or date"
OUTSIDE_COVER = "outside cover"
_KEPT_AT_ZERO = "closed with no payment, kept"
_NOTHING = 1e-6  # what is left of payments and recoveries that cancel out


def mark_claims(
    lines: DataFrame, policies: DataFrame, layout: ClaimLayout, settings: ExposureSettings
) -> DataFrame:
    """`counts` marks one line of each claim that cuts a record, and `seen` all that were known."""
    key = key_names(len(settings.columns.policy_id))
    lines = _match_lines(lines, key, layout, settings)
    lines = _with_reserves(lines, key, layout, settings)
    lines = _with_status(lines, key, layout, settings)
    return _in_cover(lines, policies, key, settings)


def counted_claims(marked: DataFrame, key: list[str], settings: ExposureSettings) -> DataFrame:
    """A row for each claim that cuts a record."""
    settled, cost = F.col("all_settled"), F.col("cost")
    return marked.where("counts").select(
        *key,
        F.col("first_day").alias("day"),
        F.col("first_id").alias("claim_id"),
        F.when(settled, "settled").otherwise("open").alias("claim_status"),
        F.when(settled, cost).alias("claim_amount"),
        F.when(F.lit(settings.columns.has_reserves), cost).alias("incurred"),
        F.col("first_heard").alias("reported"),
        F.when(settled, F.col("last_closed")).alias("closed"),
    )


def _whole(window: WindowSpec) -> WindowSpec:
    return window.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)


def _in_time(key: list[str]) -> WindowSpec:
    """A claim's lines in order. Of a day's with no sequence, a closing or a payment comes last."""
    last = [F.col("closed").asc_nulls_first(), F.col("indemnity") != 0, F.col("level").desc()]
    return Window.partitionBy("id", *key).orderBy("moved", "sequence", *last, ROW)


def _match_lines(
    lines: DataFrame, key: list[str], layout: ClaimLayout, settings: ExposureSettings
) -> DataFrame:
    """Reject the lines that do not fit their claim, and give the others its dates."""
    lines = lines.withColumn("id", F.coalesce("claim_id", ROW))
    by_id = Window.partitionBy("id").orderBy(ROW)
    is_claim = usable() & ~F.col("in_ledger")
    # A claim may fall on several vehicles or coverages, which the rest of the key tells apart.
    event = F.when(is_claim, F.struct(key[0], "day"))
    differs = F.min(event).over(_whole(by_id)) != F.max(event).over(_whole(by_id))
    lines = lines.withColumns(
        {
            "is_copy": F.coalesce(F.lag(ROW).over(by_id) == F.col(ROW), F.lit(False)),
            "differs": is_claim & differs,
            "number": F.row_number().over(by_id),
        }
    )
    if not layout.claim_id:  # each line is a claim
        return lines.withColumns(
            {"own_id": F.concat_ws(" ", "id", "number"), "is_copy": F.lit(False)}
        )
    # Two equal payments on one day may well be real, so only an undated copy is rejected.
    copy = F.col("is_copy") & F.col("moved").isNull()
    faults = [(F.col("differs"), SEVERAL_POLICIES), (copy, "repeated claim id (an exact copy)")]
    lines = lines.withColumns(
        {REASON: F.coalesce(REASON, first_that_holds(faults)), "own_id": F.col("id")}
    )
    if not layout.transaction_date:
        return lines
    shared = ["day", "report_date", "close_date", "occurrence", "others"]
    of_claim = _whole(_in_time(key))
    lines = lines.withColumns({n: F.min(F.when(is_claim, F.col(n))).over(of_claim) for n in shared})
    early = f"{layout.transaction_date} is before {settings.columns.claim_date}"
    faults = [
        (F.col("day").isNull(), "its claim was rejected"),
        (F.col("moved") < F.col("day"), early),
    ]
    return lines.withColumn(REASON, F.coalesce(REASON, first_that_holds(faults)))


def _with_reserves(
    lines: DataFrame, key: list[str], layout: ClaimLayout, settings: ExposureSettings
) -> DataFrame:
    """Add `reserved`: what each line adds to its claim's case reserve."""
    columns, zero = settings.columns, F.lit(0.0)
    lines = lines.fillna(0.0, ["paid", "indemnity"])
    level, indemnity = F.col("level"), F.col("indemnity")
    is_incurred = columns.incurred and not columns.case_reserve
    if not columns.has_reserves:
        return lines.withColumn("reserved", zero)
    if columns.reserve_change or not layout.transaction_date:
        return lines.withColumn(
            "reserved", F.coalesce(level - indemnity if is_incurred else level, zero)
        )
    so_far = _in_time(key).rowsBetween(Window.unboundedPreceding, Window.currentRow)
    balance = F.coalesce(F.last(F.when(usable(), level), ignorenulls=True).over(so_far), zero)
    lines = lines.withColumn("balance", balance)
    change = F.col("balance") - F.lag("balance", 1, 0.0).over(_in_time(key))
    return lines.withColumn("reserved", change - indemnity if is_incurred else change)


def _with_status(
    lines: DataFrame, key: list[str], layout: ClaimLayout, settings: ExposureSettings
) -> DataFrame:
    """Add `known`, `settled` and `released`: the reserve that a settled claim still shows."""
    columns, moved = settings.columns, F.col("moved")
    lines = lines.withColumn("known", usable() & F.coalesce(moved < settings.horizon, F.lit(True)))
    known, of_claim = F.col("known"), _whole(_in_time(key))
    if not layout.claim_id:
        of_claim = _whole(Window.partitionBy("id", "own_id").orderBy(ROW))
    has_reserve = columns.has_reserves and not columns.has_incurred_alone
    standing = F.sum(F.when(known, F.col("reserved"))).over(of_claim) if has_reserve else F.lit(0.0)
    said = F.when(known, F.col("closed"))
    found = {"standing": F.coalesce(standing, F.lit(0.0)), "said": F.min(said).over(of_claim)}
    if layout.transaction_date:
        found |= {
            "said": F.last(said, ignorenulls=True).over(of_claim),
            "goes_on": F.max(usable() & ~known).over(of_claim),
            "has_moved": F.max(known & moved.isNotNull()).over(of_claim),
            "first_moved": F.min(F.when(usable(), moved)).over(of_claim),
        }
    lines = lines.withColumns(found)

    is_reserved = F.col("standing") > _NOTHING
    settled, heard = F.coalesce("said", ~is_reserved), F.col("report_date")
    if layout.transaction_date:
        heard = F.least(heard, F.col("first_moved"))
        settled = _settled_in_ledger(layout, is_reserved, has_reserve)
    lines = lines.withColumns({"settled": settled, "heard": heard})
    released = F.lit(0.0)
    if has_reserve and layout.transaction_date:
        so_far = _in_time(key).rowsBetween(Window.unboundedPreceding, Window.currentRow)
        is_last = known & (F.count_if(known).over(so_far) == F.count_if(known).over(of_claim))
        released = F.when(F.col("settled") & is_last, F.col("standing")).otherwise(0.0)
    elif has_reserve:
        released = F.when(F.col("settled"), F.col("reserved")).otherwise(0.0)
    return lines.withColumn("released", released)


def _settled_in_ledger(layout: ClaimLayout, is_reserved: Column, has_reserve: bool) -> Column:
    if layout.ledger_status:
        return F.coalesce("said", F.lit(False))
    settled = F.coalesce("said", ~is_reserved & F.col("has_moved"))
    # The claims' status is today's, which says little of as_of where the ledger goes on after it.
    was_open = is_reserved | ~F.col("has_moved") if has_reserve else F.col("close_date").isNull()
    return settled & ~(F.col("goes_on") & was_open)


def _in_cover(
    lines: DataFrame, policies: DataFrame, key: list[str], settings: ExposureSettings
) -> DataFrame:
    row = F.struct("start", "end", "term_start", "features")
    cover = (
        policies.join(lines, key, "left_semi")
        .groupBy(*key)
        .agg(
            F.collect_list(F.when(F.col("earns"), row)).alias("cover"),
            F.max(~usable()).alias("has_rejects"),
        )
    )
    later = first_that_holds(
        [
            (F.col("day") >= settings.horizon, "dated after as_of, not counted"),
            (F.col("day") < settings.first_day, "dated before from_date, not counted"),
            (F.col("heard") >= settings.horizon, "reported after as_of, not counted"),
            (~F.col("known"), "booked after as_of, not counted"),
        ]
    )
    lines = lines.join(cover, key, "left").withColumn(REMARK, later)
    lines = lines.withColumn("seen", usable() & F.col(REMARK).isNull())
    lines = _by_occurrence(lines, key)

    seen, day, cost = F.col("seen"), F.col("first_day"), F.col("cost")
    covering = F.filter("cover", lambda row: (row.start <= day) & (day < row.end))
    lines = lines.withColumn("policy", F.try_element_at(covering, F.lit(1)))
    outside = F.col("policy").isNull()
    is_valued = F.col("all_settled") | F.lit(settings.columns.has_reserves)
    name = "the claim's total" if settings.columns.paid else settings.columns.claim_amount
    faults = [
        (is_valued & (cost < 0), f"{name} is negative"),
        (F.col("cover").isNull(), "no such policy"),
        (outside & F.col("has_rejects"), f"{OUTSIDE_COVER}, and a row of its policy was rejected"),
        (outside, OUTSIDE_COVER),
    ]
    lines = lines.withColumn(REASON, F.coalesce(REASON, F.when(seen, first_that_holds(faults))))
    is_nil, keep = F.col("all_settled") & (cost == 0), settings.keep_zero_claims
    nil = _KEPT_AT_ZERO if keep else "closed with no payment, not counted"
    changes = {
        REMARK: F.coalesce(REMARK, F.when(is_nil, nil)),
        "seen": seen & usable(),
        "counts": seen & usable() & F.col("is_first") & (F.lit(keep) | ~is_nil),
        ROW: F.when(~usable(), F.col(ROW)),
    }
    return lines.withColumns(changes).drop("cover", "has_rejects", "id", "own_id", "occurrence")


def _by_occurrence(lines: DataFrame, key: list[str]) -> DataFrame:
    seen = F.col("seen")
    group = F.coalesce(F.concat(F.lit("o"), "occurrence"), F.concat(F.lit("c"), "own_id"))
    in_order = Window.partitionBy(*key, group).orderBy(~seen, "moved", ROW)
    whole = _whole(in_order)
    added = F.col("paid") + F.col("reserved") - F.col("released")
    cost = F.sum(F.when(seen, added)).over(whole)
    given = F.when(seen & F.col("moved").isNull(), F.col("paid") + F.col("reserved"))
    return lines.withColumns(
        {
            "is_first": F.row_number().over(in_order) == 1,
            "first_day": F.min(F.when(seen, F.col("day"))).over(whole),
            "first_id": F.min(F.when(seen, F.col("claim_id"))).over(whole),
            "first_heard": F.min(F.when(seen, F.col("heard"))).over(whole),
            "last_closed": F.max(F.when(seen, F.greatest("close_date", "moved"))).over(whole),
            "all_settled": F.min(F.when(seen, F.col("settled"))).over(whole),
            "cost": F.when(F.abs(cost) < _NOTHING, 0.0).otherwise(cost),
            "undated_lines": F.count(given).over(whole),
            "all_alike": F.min(given).over(whole) == F.max(given).over(whole),
        }
    )


def claim_measures(lines: DataFrame, settings: ExposureSettings) -> Measures:
    """What to reconcile and to check in the table that has the amounts."""
    columns, paid = settings.columns, F.col("paid")
    if columns.has_reserves:
        parts = {"reserves left on settled claims": F.col("released")}
        amounts = [Amount(LOSSES, paid + F.col("reserved"), parts)]
        amounts += [] if columns.has_incurred_alone else [Amount("paid", paid)]
    else:
        parts = {"on open claims": F.when(~F.col("all_settled"), paid)}
        amounts = [Amount(LOSSES, paid, parts)]
    is_split = F.col("counts") & (F.col("undated_lines") > 1) & (F.col("cost") != 0)
    signals = {
        "split_claims": is_split,
        "alike_claims": is_split & F.col("all_alike"),
        "copied": F.when(F.col("is_copy"), paid),
        "negative_reserves": F.col("standing") < -0.005,
        "closed_later": F.col("counts") & (F.col("close_date") >= settings.horizon),
    }
    if "incurred_gap" in lines.columns:
        signals["incurred_gap"] = F.col("incurred_gap")
    return Measures(amounts, [_KEPT_AT_ZERO], signals)


NO_AMOUNTS = Measures(still_used=[_KEPT_AT_ZERO])
