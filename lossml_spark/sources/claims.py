"""What every table of claims is checked for: its statuses and its ids."""

from pyspark.sql import Column, Window
from pyspark.sql import functions as F

from lossml_spark.sources.screening import ROW
from lossml_spark.sources.table import Fault, Table, first_that_holds

# In lower case, with letters and digits alone. A nil claim is one closed with no payment.
_STATUSES = {
    "open": "open o op opn opened reopened reopen reopn r ro pending active outstanding "
    "inlitigation insuit",
    "settled": "settled s closed c cl clo cls clsd close reclosed final finalised finalized "
    "closedwithpayment closedwithpay closedpaid",
    "nil": "nil cwp cwop cnp cwnp closedwithoutpayment closedwithoutpay closedwopay "
    "closedwopayment closednopayment closednopay denied declined rejected repudiated withdrawn "
    "void voided",
}
STATUSES = {spelling: status for status, own in _STATUSES.items() for spelling in own.split()}
UNKNOWN_STATUS = "is not open, closed or settled"


def read_status(table: Table, name: str, *, may_be_none: bool = False) -> tuple[Column, Fault]:
    """The status as 'open', 'settled' or 'none', and the check that it could be read."""
    meanings = {spelling: own.replace("nil", "settled") for spelling, own in STATUSES.items()}
    meanings |= {"none": "none"} if may_be_none else {}
    # Every exposure record has one of these words already, and to decode a code is slow.
    given = table.column(name).cast("string")
    is_plain = given.isin(*sorted(set(meanings.values())))
    status = F.when(is_plain, given).otherwise(table.coded(name, meanings))
    fault = status.isNull() & ~table.blank(name) if may_be_none else status.isNull()
    return status, (fault, table.naming_value(name, UNKNOWN_STATUS))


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
