"""What every table of claims is checked for: its statuses and its ids."""

from pyspark.sql import Column, Window
from pyspark.sql import functions as F

from lossml_spark.sources.screening import ROW
from lossml_spark.sources.table import Fault, Table, first_that_holds

_SPELLINGS = {
    "open": ["open", "o", "reopened", "reopen", "pending"],
    "settled": ["settled", "s", "closed", "c"],
}


def read_status(table: Table, name: str, *, may_be_none: bool = False) -> tuple[Column, Fault]:
    """The status as 'open', 'settled' or 'none', and the check that it could be read."""
    status = table.word(name, ({"none": ["none"]} if may_be_none else {}) | _SPELLINGS)
    fault = status.isNull() & ~table.blank(name) if may_be_none else status.isNull()
    return status, (fault, f"{name} is not open, closed or settled")


def repeated_claim_id() -> Column:
    """The reason to reject a row for its `claim_id`. Of exact copies, one is kept."""
    has_id = F.col("claim_id").isNotNull()
    by_id = Window.partitionBy(F.coalesce("claim_id", ROW)).orderBy(ROW)
    copies = by_id.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    return first_that_holds(
        [
            (has_id & (F.min(ROW).over(copies) != F.max(ROW).over(copies)), "repeated claim id"),
            (has_id & (F.row_number().over(by_id) > 1), "repeated claim id (an exact copy)"),
        ]
    )
