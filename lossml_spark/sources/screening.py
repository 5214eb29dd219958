"""Account for every row: used, set aside for a stated cause, or rejected with a reason."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Annotated, NamedTuple

from pydantic import Field
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError, TooManyRejectsError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.sources.table import Table, union

REASON = "_reason"  # why the row is rejected
REMARK = "_remark"  # what the summary should say of a row that is not
ROW = "_row"  # the row as given

RejectShare = Annotated[float, Field(ge=0, le=1)] | None
_DEFAULT_SHARE = 0.02
_HANDFUL = 10
_MATERIAL_SHARE = 0.005


class Whole(NamedTuple):
    """A table of which a part is screened: all of its rows, and the remarks on the other part."""

    rows: int
    other_remarks: Mapping[str, int]


# By a table's name and columns, since two files can share a name.
_Counts = dict[tuple[str, ...], tuple[str, int, int]]
_COUNTS: ContextVar[_Counts] = ContextVar("counts")


@contextmanager
def counting_rows() -> Iterator[_Counts]:
    """The name, rows and rejects of each table that is screened within the block."""
    token = _COUNTS.set({})
    try:
        yield _COUNTS.get()
    finally:
        _COUNTS.reset(token)


def usable() -> Column:
    return F.col(REASON).isNull()


def pin_reason(marked: DataFrame) -> DataFrame:
    """Stop Spark from copying every check into a filter: it cannot move what looks at the task."""
    return marked.withColumn(REASON, F.when(F.spark_partition_id() >= 0, F.col(REASON)))


class Screening:
    """Gathers the rejects of one job's sources, and stops the job when there are too many."""

    def __init__(self, max_share: float | None) -> None:
        self._max_share = max_share
        self._rejects: list[DataFrame] = []
        self.findings = Findings()
        self.rejected = 0
        self.remarks: Counter[str] = Counter()  # the rows with each

    @property
    def rejects(self) -> DataFrame:
        return union(self._rejects)

    def screen(
        self,
        table: Table,
        marked: DataFrame,
        *,
        may_be_empty: bool = False,
        whole: Whole | None = None,
    ) -> tuple[DataFrame, int]:
        """Take a frame with a REASON, REMARK and ROW; give its usable rows and their count."""
        found = marked.groupBy(REASON, F.when(usable(), F.col(REMARK))).count().collect()
        tally = Counter({(reason, said): n for reason, said, n in found})
        if whole:
            tally.update({(None, said): n for said, n in whole.other_remarks.items()})
            tally[None, None] += whole.rows - tally.total()
        counts = sorted(
            ((*words, n) for words, n in tally.items()),
            key=lambda c: (-c[2], c[0] or "", c[1] or ""),
        )
        reasons = {reason: rows for reason, _, rows in counts if reason}
        total, rejected = sum(c[2] for c in counts), sum(reasons.values())
        if total == 0 and not may_be_empty:
            raise InputError(" ".join([f"{table.name} has no rows to use.", *table.findings.notes]))

        _COUNTS.get({})[table.name, *table.dtypes] = table.name, total, rejected
        pinned = pin_reason(marked)
        rejects = pinned.where(~usable()).select(
            F.lit(table.name).alias("source"),
            F.col(REASON).alias("reason"),
            F.col(ROW).alias("row"),
        )
        self._rejects.append(rejects if rejected else rejects.limit(0))
        self.rejected += rejected
        self.remarks.update({said: n for _, said, n in counts if said})
        self.findings.add(table.findings)
        self.findings.note(
            *(f"{table.name}: {counted(n, 'row')} {said}." for _, said, n in counts if said)
        )
        causes = "; ".join(f"{reason} ({rows:,})" for reason, rows in reasons.items()) or "none"
        fact = f"{table.name}: {rejected:,} of {total:,} rows rejected: {causes}."
        if rejected:
            self._enforce_limit(rejects, rejected, total, next(iter(reasons)), fact)
        share = rejected / max(total, 1)
        self.findings.check(
            "rejects",
            share,
            fact,
            warn=share > _MATERIAL_SHARE,
            advice=f"Totals are about {share:.1%} too low without them: mend those rows.",
            tell=rejected > 0,
        )
        return pinned.where(usable()) if rejected else marked, total - rejected

    def _enforce_limit(
        self, rejects: DataFrame, rejected: int, total: int, reason: str, fact: str
    ) -> None:
        share = _DEFAULT_SHARE if self._max_share is None else self._max_share
        allowed = max(share * total, _HANDFUL if self._max_share is None else 0)
        if rejected <= allowed and rejected < total:
            return
        example = rejects.where(F.col("reason") == reason).agg(F.min("row")).collect()[0][0]
        verdict = (
            "No row is left."
            if rejected == total
            else f"That is {rejected / total:.1%}, and max_reject_share allows {share:.1%}."
        )
        raise TooManyRejectsError(f"{fact} {verdict}\nFor example: {example[:400]}", self.rejects)
