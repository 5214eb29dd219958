"""The years in which claims happen and develop."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_udfs.arrays import Floats


@dataclass(frozen=True)
class Origins:
    """`count` years, numbered from 0, of which the last ends on the eve of `end`."""

    end: date
    count: int

    @classmethod
    def between(cls, first: date, end: date) -> "Origins":
        years = end.year - first.year + ((first.month, first.day) < (end.month, end.day))
        return cls(end, max(years, 1))

    def of(self, day: Column) -> Column:
        is_early = F.month(day) * 100 + F.dayofmonth(day) < self.end.month * 100 + self.end.day
        return F.year(day) - is_early.cast("int") - (self.end.year - self.count)

    @property
    def edges(self) -> list[int]:
        """Each origin's first day, and the end, in days since 1970."""
        years = range(self.end.year - self.count, self.end.year + 1)
        months = [date(year, self.end.month, 1) - date(1970, 1, 1) for year in years]
        return [month.days + self.end.day - 1 for month in months]

    @property
    def years(self) -> list[int]:
        """Those in which the origins end."""
        last = (self.end - timedelta(1)).year
        return list(range(last - self.count + 1, last + 1))

    @property
    def labels(self) -> list[str]:
        is_calendar = (self.end.month, self.end.day) == (1, 1)
        return [str(year) if is_calendar else f"{year - 1}/{year % 100:02}" for year in self.years]

    def months_old(self, as_of: date) -> Floats:
        after = pd.Timestamp(as_of + timedelta(1))
        newest = 12 * (after.year - self.end.year + 1) + after.month - self.end.month
        return newest + (after.day - 1) / after.days_in_month + 12 * np.arange(self.count)[::-1]
