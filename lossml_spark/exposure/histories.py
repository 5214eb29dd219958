"""Each claim's history as it was known on the valuation date, for the jobs that develop claims."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lossml_spark.exposure.claims import ClaimLayout
from lossml_spark.exposure.layout import ROLE
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.sources.table import key_names


def histories(
    marked: DataFrame, names: Sequence[str], layout: ClaimLayout, settings: ExposureSettings
) -> DataFrame:
    """A row for each claim and day on which it moved; with no ledger, one with no day.

    `names` are those that the records give to the policy's key and features.
    """
    columns, key = settings.columns, key_names(len(settings.columns.policy_id))
    lines = marked.where("seen").withColumn("reserved", F.col("reserved") - F.col("released"))
    if layout.transaction_date:
        # A claim's own row stands on the day that it was reported.
        lines = lines.withColumn("moved", F.coalesce("moved", "heard", "day"))
        claim = [*key, "first_id", "others"]
        whole = ["policy", "first_day", "report_date", "last_closed", "all_settled", "cost"]
        sums = [F.sum(name).alias(name) for name in ("paid", "reserved")]
        lines = lines.groupBy(*claim, "moved").agg(*sums, *(F.min(n).alias(n) for n in whole))
        balance = F.sum("reserved").over(Window.partitionBy(*claim).orderBy("moved"))
    else:
        balance = F.col("reserved")

    is_settled, nothing = F.col("all_settled"), F.lit(None).cast("double")
    status = F.when(~is_settled, "open").when(F.col("cost") == 0, "nil").otherwise("settled")
    has_paid, has_case = not columns.has_incurred_alone, columns.has_reserves
    own = {
        "claim_id": F.col("first_id"),
        "claim_status": status,
        "claim_date": _date("first_day"),
        "report_date": _date("report_date"),
        "close_date": F.when(is_settled, _date("last_closed")),
        "term_start": _date("policy.term_start"),
        "transaction_date": _date("moved"),
        "paid": F.col("paid") if has_paid else nothing,
        "case_reserve": F.round(balance, 6) if has_case and has_paid else nothing,
        "reported": F.col("paid") + F.col("reserved") if has_case else nothing,
    }
    features = range(len(names) - len(key))
    given = [(k, "policy_id") for k in key]
    given += [(f"policy.features.f{i}", "feature") for i in features]
    given += [(f"others.c{i}", "claim") for i in range(len(layout.others))]
    taken, carried = {*own, "run_id"}, []
    for (source, role), name in zip(given, [*names, *layout.others], strict=True):
        while name.lower() in taken:
            name = f"{'claim' if role == 'claim' else 'policy'}_{name}"
        taken.add(name.lower())
        carried.append(F.col(source).alias(name, metadata={ROLE: role}))
    return lines.select(*carried, *(value.alias(name) for name, value in own.items()))


def _date(day: str) -> Column:
    return F.date_from_unix_date(day)
