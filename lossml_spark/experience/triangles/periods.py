"""Origin periods, ages and valuation dates. Time is counted in months from January of year 0."""

import calendar
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal, NamedTuple

import pandas as pd

Period = Literal["year", "half_year", "quarter", "month"]
MONTHS: dict[Period, int] = {"year": 12, "half_year": 6, "quarter": 3, "month": 1}
NAMES = {months: name for name, months in MONTHS.items()}
MONTH_END = 31  # stands for the last day of any month

_MONTH_NAMES = re.findall(
    r"\w+", "January February March April May June July August September October November December"
)
_PREFIX = "(?:(?:[acfpru]|uw)y ?)?"
_YEAR = "(?P<year>[0-9]{4})"
_FISCAL = rf"{_PREFIX}{_YEAR} ?[-/\u2013] ?(?P<next>[0-9]{{2}}|[0-9]{{4}})"
_PARTS = {
    6: [f"{_YEAR}[ /-]?[hs](?P<part>[12])", f"[hs](?P<part>[12])[ /-]?{_YEAR}"],
    3: [f"{_YEAR}[ /-]?q(?P<part>[1-4])", f"q(?P<part>[1-4])[ /-]?{_YEAR}"],
    1: [
        f"{_YEAR}[m/-](?P<part>0?[1-9]|1[0-2])",
        "(?P<year>(?:19|20)[0-9]{2})(?P<part>0[1-9]|1[0-2])",
        f"(?P<part>0?[1-9]|1[0-2])/{_YEAR}",
    ],
}


class Day(NamedTuple):
    month: int
    day: int = MONTH_END

    @classmethod
    def of(cls, day: date) -> "Day":
        is_last = day.day == calendar.monthrange(day.year, day.month)[1]
        return cls(12 * day.year + day.month - 1, MONTH_END if is_last else day.day)

    def as_date(self) -> date:
        year, month = divmod(self.month, 12)
        return date(year, month + 1, min(self.day, calendar.monthrange(year, month + 1)[1]))

    def __str__(self) -> str:
        """
        >>> str(Day(12 * 2024 + 1))
        '29 February 2024'
        """
        year, month = divmod(self.month, 12)
        return (
            f"{min(self.day, calendar.monthrange(year, month + 1)[1])} {_MONTH_NAMES[month]} {year}"
        )


class Span(NamedTuple):
    """The period that a label names."""

    start: int
    months: int
    is_fiscal: bool = False  # written as 2019/20

    @property
    def end(self) -> int:
        return self.start + self.months - 1


def read_labels(texts: Iterable[str], year_end: int | None) -> dict[str, Span]:
    """Those of the texts that name a period. 2011/12 is a fiscal year if all like it can be.

    >>> [span.months for span in read_labels(["2011-12", "2012-13"], None).values()]
    [12, 12]
    >>> [span.months for span in read_labels(["2011-12", "2012-01", "Q3 2012"], None).values()]
    [1, 1, 3]
    """
    texts = list(texts)
    pairs = [text for text in texts if re.fullmatch(_FISCAL, text.strip().lower())]
    months = [text for text in pairs if read_label(text, year_end, may_be_fiscal=False)]
    may_be_fiscal = all(_fiscal_year(text) is not None for text in months)
    spans = {text: read_label(text, year_end, may_be_fiscal=may_be_fiscal) for text in texts}
    return {text: span for text, span in spans.items() if span}


def read_label(text: str, year_end: int | None, *, may_be_fiscal: bool) -> Span | None:
    """A year given as one number is the year in which it ends."""
    text = text.strip().lower()
    first_month = (year_end or 12) % 12
    if may_be_fiscal and (year := _fiscal_year(text)) is not None:
        return Span(12 * year + first_month, 12, is_fiscal=True)
    if found := re.fullmatch(f"{_PREFIX}([0-9]{{1,4}})(?:[.]0+)?", text):
        return Span(12 * int(found[1]) + (year_end or 12) - 12, 12)
    for months, patterns in _PARTS.items():
        for pattern in patterns:
            if found := re.fullmatch(pattern, text):
                return Span(12 * int(found["year"]) + months * (int(found["part"]) - 1), months)
    if found := re.fullmatch(f"([a-z]{{3,9}})[ /-]?{_YEAR}", text):
        for month, name in enumerate(_MONTH_NAMES):
            if name.lower().startswith(found[1]):
                return Span(12 * int(found["year"]) + month, 1)
    return None


def _fiscal_year(text: str) -> int | None:
    found = re.fullmatch(_FISCAL, text.strip().lower())
    if found and str(int(found["year"]) + 1).endswith(found["next"]):
        return int(found["year"])
    return None


@dataclass(frozen=True)
class Periods:
    """Origin periods, numbered so that a calendar year's number is the year."""

    months: int = 12
    year_end: int | None = None
    has_fiscal_labels: bool = False

    @property
    def offset(self) -> int:
        return (self.year_end or 12) % self.months

    @property
    def is_fiscal(self) -> bool:
        return self.months == 12 and (self.has_fiscal_labels or self.offset != 0)

    def number(self, month: Any) -> Any:
        return (month - self.offset) // self.months

    def start(self, number: Any) -> Any:
        return number * self.months + self.offset

    def label(self, number: int) -> int | str:
        """
        >>> Periods().label(2019), Periods(12, 6).label(2019), Periods(3).label(4 * 2019 + 1)
        (2019, '2019/20', '2019-Q2')
        """
        year, month = divmod(int(self.start(number)), 12)
        if self.months == 12:
            return f"{year}/{(year + 1) % 100:02}" if self.is_fiscal else year
        if self.months == 1 or self.offset:
            return f"{year}-{month + 1:02}"
        return f"{year}-{'H' if self.months == 6 else 'Q'}{month // self.months + 1}"

    def labels(self, numbers: Iterable[float]) -> Any:
        """A column of a result, in which NaN is the total and has no label."""
        labels = [None if pd.isna(number) else self.label(int(number)) for number in numbers]
        return pd.array(labels, "Int64" if isinstance(self.label(0), int) else object)

    def read(self, label: object) -> int | None:
        """The number of the period that a label names, or that a date lies in."""
        with suppress(ValueError):
            label = date.fromisoformat(str(label))
        if isinstance(label, date):
            return self.number(Day.of(label).month)
        span = read_label(str(label), self.year_end, may_be_fiscal=self.months == 12)
        if span is None or span.months not in (1, self.months):
            return None
        is_unclear = self.has_fiscal_labels and not self.year_end and not span.is_fiscal
        return None if is_unclear else self.number(span.start)


@dataclass(frozen=True)
class Grid:
    """Where the cells of a table's triangles lie. Ages are in months from an origin's start."""

    periods: Periods
    step: int
    first_age: int
    valuation: Day

    def age(self, index: Any) -> Any:
        return self.first_age + index * self.step

    def age_index(self, origin: Any, month: Any) -> Any:
        """Which of its ages an origin has reached by the end of `month`."""
        return (month + 1 - self.periods.start(origin) - self.first_age) // self.step

    def diagonal(self, first_origin: int) -> int:
        """The valuation, in steps after the first cell of a triangle."""
        return int(self.age_index(first_origin, self.valuation.month))

    @property
    def newest_origin(self) -> int:
        """The last one that can have a cell."""
        return self.periods.number(self.valuation.month + 1 - self.first_age)

    @property
    def elapsed(self) -> float:
        """How much of the newest origin's period has passed."""
        months = self.valuation.month - self.periods.start(self.newest_origin)
        return min((months + self.valuation.day / MONTH_END) / self.periods.months, 1.0)

    @property
    def is_dated(self) -> bool:
        """Not if the origins are mere numbers, or years whose end is not known."""
        has_end = self.periods.year_end is not None or not self.periods.has_fiscal_labels
        return has_end and self.valuation.month >= 12 * 1000

    def earlier(self, steps: int) -> "Grid":
        month = self.valuation.month - steps * self.step
        return replace(self, valuation=Day(month, self.valuation.day))

    def when(self) -> str:
        """The valuation date in words."""
        day = self.valuation
        periods = self.periods
        if self.is_dated:
            return str(day)
        number = periods.number(day.month)
        months = day.month + 1 - periods.start(number)
        part = "the end" if months == periods.months else f"month {months}"
        return f"{part} of {NAMES[periods.months]} {periods.label(number)}"
