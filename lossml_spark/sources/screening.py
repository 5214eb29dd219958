"""Account for every row and amount: used, set aside for a stated cause, or rejected."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Annotated

from pydantic import Field
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError, TooManyRejectsError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, money
from lossml_spark.sources.accounts import (
    REASON,
    ROWS,
    Measures,
    Tally,
    sums_by_fate,
    usable,
)
from lossml_spark.sources.table import Table, union

ROW = "_row"  # the row as given

RejectShare = Annotated[float, Field(ge=0, le=1)] | None
_DEFAULT_SHARE = 0.02
_HANDFUL = 10
_MATERIAL_SHARE = 0.005
_MOST_REASONS = 20
_ROWS_ALONE = Measures()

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


def pin_reason(marked: DataFrame) -> DataFrame:
    """Stop Spark from copying every check into a filter: it cannot move what looks at the task."""
    return marked.withColumn(REASON, F.when(F.spark_partition_id() >= 0, F.col(REASON)))


class Screening:
    """Gathers the rejects of one job's sources, and stops the job when there are too many."""

    def __init__(self, max_share: float | None) -> None:
        self._max_share = max_share
        self._rejects: list[DataFrame] = []
        self.findings = Findings()
        self.tallies: list[Tally] = []
        self.rejected = 0

    @property
    def rejects(self) -> DataFrame:
        return union(self._rejects)

    def screen(
        self,
        table: Table,
        marked: DataFrame,
        measures: Measures = _ROWS_ALONE,
        *,
        may_be_empty: bool = False,
        tally: Tally | None = None,
        remedy: Callable[[Mapping[str, int]], str] | None = None,
    ) -> tuple[DataFrame, int]:
        """Take a frame with a REASON, REMARK and ROW; give its usable rows and their count.

        A `tally` stands for the whole table, where `marked` is a part that has all of the rejects.
        `remedy` gives advice on the rows rejected for each reason.
        """
        tally = tally or Tally(measures, sums_by_fate(marked, measures.figures()))
        total, rejected = tally.rows, sum(tally.reasons.values())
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
        self.tallies.append(tally)
        self.findings.add(table.findings)
        self.findings.accounts += tally.accounts(table.name)
        for said, rows in tally.remarks.items():
            self.findings.note(f"{table.name}: {counted(rows, 'row')} {said}.")
        advice = remedy(tally.reasons) if remedy and rejected else ""
        self._check_rejects(table.name, tally, rejects, advice)
        return pinned.where(usable()) if rejected else marked, total - rejected

    def _check_rejects(self, source: str, tally: Tally, rejects: DataFrame, advice: str) -> None:
        shares, rejected = tally.rejected_shares(), sum(tally.reasons.values())
        fact = _rejects_in_words(source, tally)
        limit = _DEFAULT_SHARE if self._max_share is None else self._max_share
        over = {measure: share for measure, share in shares.items() if share > limit}
        if self._max_share is None and rejected <= _HANDFUL:
            over.pop(ROWS, None)
        if over or rejected == tally.rows > 0:
            verdict = "No row is left."
            if rejected < tally.rows:
                worst = max(over, key=over.__getitem__)
                verdict = (
                    f"That is {over[worst]:.1%} of the {worst}, "
                    f"and max_reject_share allows {limit:.1%}."
                )
            commonest = rejects.where(F.col("reason") == next(iter(tally.reasons)))
            example = commonest.agg(F.min("row")).collect()[0][0]
            message = " ".join(filter(None, [fact, verdict, advice]))
            raise TooManyRejectsError(f"{message}\nFor example: {example[:400]}", self.rejects)
        worst = max(shares, key=shares.__getitem__)
        self.findings.check(
            "rejects",
            shares[worst],
            fact,
            warn=shares[worst] > _MATERIAL_SHARE,
            advice=f"The results lack {shares[worst]:.1%} of the {worst}. "
            + (advice or "Mend those rows."),
            tell=rejected > 0,
        )


def _rejects_in_words(source: str, tally: Tally) -> str:
    causes = [f"{reason} ({rows:,})" for reason, rows in tally.reasons.items()]
    if len(causes) > _MOST_REASONS:
        causes[_MOST_REASONS:] = [f"and {len(causes) - _MOST_REASONS:,} more"]
    rows, *amounts = tally.accounts(source)
    lost = [
        f"{money(sum(own.rejected.values()))} of {own.measure}" for own in amounts if own.rejected
    ]
    return (
        f"{source}: {sum(rows.rejected.values()):,.0f} of {rows.read:,.0f} rows rejected: "
        f"{'; '.join(causes) or 'none'}." + f" They hold {' and '.join(lost)}." * bool(lost)
    )
