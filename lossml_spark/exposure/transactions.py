"""What each kind of transaction does to a policy's cover.

A transaction applies from its own day to the end of its term. Those of one day go in the order of
their sequence, or else of their kinds.
"""

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.formatting import listing
from lossml_spark.exposure.settings import ExposureSettings, Transaction
from lossml_spark.sources.accounts import usable
from lossml_spark.sources.table import Fault, Table, plain_code

FOREVER = 3_000_000  # the end of a row that has none: past the year 9999
OPENINGS = ("new_business", "renewal")
CANCELLATIONS = ("cancellation", "flat_cancellation")
# By `plain_code`. A letter or two that companies use for different things, such as R, is not here.
_SPELLINGS: dict[Transaction, str] = {
    "new_business": "newbusiness new nb nbs newbus newpolicy issue issued issuance inception "
    "submission original bind rewrite reissue",
    "renewal": "renewal renew renewed ren rnw rwl rnwl rb renewalbusiness",
    "endorsement": "endorsement endorse endorsed end endt endo en change policychange pch chg "
    "amendment amend mta midtermadjustment adjustment",
    "cancellation": "cancellation cancelation cancel cancelled canceled can canc cancl cnc cnl "
    "cncl cxl cn xln lapse lapsed termination terminated proratacancel proratacancellation "
    "shortratecancel shortratecancellation nonrenewal nonrenew",
    "flat_cancellation": "flatcancellation flatcancel flatcancelled flatcanceled cancelflat flat "
    "fc fcx void voided ntu nottakenup",
    "reinstatement": "reinstatement reinstate reinstated rein reinst rei rst",
    "premium_only": "premiumonly audit premiumaudit finalaudit aud premiumadjustment",
    "ignore": "ignore quote quoted",
}
KINDS = {spelling: kind for kind, own in _SPELLINGS.items() for spelling in own.split()}


def read_kind(table: Table, name: str, settings: ExposureSettings, faults: list[Fault]) -> Column:
    """An unknown code stops the job: rejected, a cancellation would leave its policy earning."""
    meanings = KINDS | {plain_code(c): kind for c, kind in settings.transaction_types.items()}
    codes = table.frame.where(table.reason([]).isNull()).select(table.text(name)).distinct()
    found = [code for (code,) in codes.limit(1000).collect()]
    # Spark reads the codes as they are spelled, which is far cheaper than to make each one plain.
    known = {code or "": meanings.get(plain_code(code or "")) for code in found}
    if unknown := sorted(code for code, kind in known.items() if kind is None):
        raise InputError(
            f"{table.name}: {name} has codes that lossml does not know: "
            f"{listing((f'{code!r}' for code in unknown), most=30)}. Map each, as in "
            f'transaction_types = {{ "{unknown[0]}" = "..." }}, to one of '
            f"{listing(_SPELLINGS, last='or')}."
        )
    pairs = [F.lit(text) for pair in (known or {"": "ignore"}).items() for text in pair]
    kind = F.try_element_at(F.create_map(*pairs), F.coalesce(table.text(name), F.lit("")))
    faults.append((kind.isNull(), f"{name} is not known"))
    return kind


def is_kind(*kinds: str) -> Column:
    return F.col("kind").isin(*kinds)


def place_in_terms(rows: DataFrame, key: list[str], settings: ExposureSettings) -> DataFrame:
    """Give each transaction its true start and end, its `term_start`, and its `order` in a day."""
    start, end = F.col("start"), F.col("end")
    sequence = F.col("sequence") if settings.columns.sequence else F.lit(None).cast("double")
    by_day = Window.partitionBy(*key).orderBy("start")
    before, today = by_day.rangeBetween(Window.unboundedPreceding, -1), by_day.rangeBetween(0, 0)
    opens = usable() & is_kind(*OPENINGS) & (end > start)
    rows = rows.withColumns(
        {
            "last_term": F.max(F.when(opens, F.struct(start, end))).over(before),
            "last_sequence": F.max(sequence).over(before),
            "new_term": F.max(F.when(opens, F.struct(end, sequence.alias("at")))).over(today),
        }
    )
    # On the day of a rewrite, a cancellation ends the old term and not the new one.
    opened_at = F.col("new_term.at")
    follows = F.coalesce(
        (sequence > opened_at) & (opened_at > F.col("last_sequence")), F.lit(False)
    )
    ends_old_term = (
        is_kind("cancellation")
        & (F.col("last_term.end") > start)
        & ((end != F.col("new_term.end")) | (end == F.col("last_term.end")))
        & F.col("new_term").isNotNull()
        & ~follows
    )
    rows = rows.withColumn("ends_old_term", F.coalesce(ends_old_term, F.lit(False)))
    is_new = F.col("new_term").isNotNull() & ~F.col("ends_old_term")
    rows = rows.withColumns(
        {
            "term_start": F.when(is_new, start).otherwise(F.coalesce("last_term.start", start)),
            "term_end": F.when(is_new, F.col("new_term.end")).otherwise(F.col("last_term.end")),
        }
    )
    term_start, term_end = F.col("term_start"), F.col("term_end")
    is_dated = ~is_kind(*OPENINGS) & ((end <= start + settings.last_days) | (end == FOREVER))
    # Some systems cancel by giving the term again, with its new end.
    is_restated = is_kind("cancellation") & (start == term_start) & ~is_dated & (end < term_end)
    rank = F.when(is_kind(*OPENINGS), 0).when(is_kind(*CANCELLATIONS), 2)
    rank = rank.when(is_kind("reinstatement"), 3).otherwise(1)
    changes = {
        "start": F.when(is_kind("flat_cancellation"), term_start)
        .when(is_restated, end)
        .otherwise(start),
        "end": F.when((is_dated | is_restated) & (term_end > start), term_end).otherwise(
            F.greatest(start, end)
        ),
        "order": F.struct(
            (~F.col("ends_old_term")).alias("late"), sequence.alias("at"), rank.alias("rank")
        ),
    }
    return rows.withColumns(changes).drop(
        "last_term", "last_sequence", "new_term", "ends_old_term", "term_end"
    )


def mark_lapses(rows: DataFrame, key: list[str], in_order: WindowSpec, features: int) -> DataFrame:
    """Add `lapsed`. Within a cancelled term, only a reinstatement brings the cover back."""
    cancels, at = F.col("acts") & is_kind(*CANCELLATIONS), F.col("order.at")
    of_term = Window.partitionBy(*key, "end").orderBy("start", "order")
    earlier = of_term.rowsBetween(Window.unboundedPreceding, -1)
    first, last = (pick(F.when(cancels, at)).over(earlier) for pick in (F.min, F.max))
    # It undid one cancellation, and then another was back-dated to before it.
    rows = rows.withColumn("overtaken", F.coalesce((first < at) & (at < last), F.lit(False)))
    restores = is_kind(*OPENINGS) | (is_kind("reinstatement") & ~F.col("overtaken"))
    so_far = in_order.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    until = F.when(cancels, F.col("end")).when(restores, F.col("start"))
    lapsed = cancels | (F.col("start") < F.last(until, ignorenulls=True).over(so_far))
    changes = {"lapsed": F.coalesce(lapsed, F.lit(False))}
    if features:  # a reinstatement often has a date and a premium alone
        filled = F.coalesce(
            *(F.when(F.col(f"features.f{i}").isNotNull(), 1) for i in range(features))
        )
        given = F.when(filled.isNotNull() | is_kind(*OPENINGS), F.col("features"))
        changes["features"] = F.coalesce(F.last(given, ignorenulls=True).over(so_far), "features")
    return rows.withColumns(changes).drop("overtaken")
