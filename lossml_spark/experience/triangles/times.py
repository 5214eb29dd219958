"""A column of dates or of periods' labels, as months that Spark can count with."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.experience.triangles.periods import MONTH_END, Span, read_labels
from lossml_spark.sources.table import Fault, Table
from lossml_spark.sources.values import is_numeric

_MOST_LABELS = 5000


@dataclass(frozen=True)
class Times:
    """A label runs from the month `start` to the month `end`. A date is in both."""

    name: str
    start: Column
    end: Column
    day: Column  # of the month; null for a label
    labels: list[Span]

    @property
    def check(self) -> Fault:
        words = "is not a year, a date (YYYY-MM-DD) or a period such as 2024-Q1 or 2019/20"
        return self.start.isNull(), f"{self.name} {words}"

    @property
    def last_day(self) -> Column:
        return F.coalesce(self.day, F.lit(MONTH_END))

    @property
    def longest_label(self) -> int:
        """In months, or 0 in a column of dates."""
        return max((span.months for span in self.labels), default=0)

    @property
    def has_fiscal_labels(self) -> bool:
        return any(span.is_fiscal for span in self.labels)


def read_times(table: Table, setting: str, name: str, year_end: int | None) -> Times:
    """A column has few labels, so the driver reads each of them once."""
    (name,) = table.require(setting, name)
    date = table.date(name)
    if is_numeric(table.dtype(name)):  # spare a plain year the slow search for a date
        date = F.when(table.column(name) >= 10_000, date)
    month = 12 * F.year(date) + F.month(date) - 1
    if table.dtype(name).startswith(("date", "timestamp")):
        return Times(name, month, month, F.dayofmonth(date), [])

    text = table.text(name)
    found = table.frame.where(date.isNull() & text.isNotNull()).select(text).distinct()
    texts = [row[0] for row in found.take(_MOST_LABELS + 1)]
    if len(texts) > _MOST_LABELS:
        raise InputError(f"{table.name}: {name} holds neither dates nor periods: see {setting}.")
    spans = read_labels(texts, year_end)

    def labelled(months: dict[str, int]) -> Column:
        pairs = [F.lit(item) for pair in months.items() for item in pair]
        return F.coalesce(F.try_element_at(F.create_map(*pairs), text), month) if pairs else month

    start = labelled({label: span.start for label, span in spans.items()})
    end = labelled({label: span.end for label, span in spans.items()})
    return Times(name, start, end, F.dayofmonth(date), list(spans.values()))
