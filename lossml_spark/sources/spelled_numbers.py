"""Numbers as people write them: $1,234.50, 1.234,5 €, (20) and the like."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.sources.options import Mark

CURRENCY = "(?:[A-Z]{0,2}[$]|[£€¥₹₩₪₺₽]|USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|INR|ZAR|SEK|NOK|DKK|PLN|kr)"
_GAP = "[ \u00a0\u202f]"
_MINUS = "[-\u2212]"


def _pattern(mark: str, group: str) -> str:
    """For Python's `re` and Java's alike."""
    thousands = [f"[1-9][0-9]{{0,2}}(?:{s}[0-9]{{3}})+" for s in (group, _GAP, "['\u2019]")]
    lakhs = ["[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"] * (mark == "[.]")
    digits = f"(?:{'|'.join([*thousands, *lakhs, '[0-9]+'])})(?:{mark}[0-9]+)?|{mark}[0-9]+"
    digits = f"(?:{digits})(?:[eE][+-]?[0-9]{{1,2}})?"
    before, after = f"(?:{CURRENCY}{_GAP}*)?", f"(?:{_GAP}*{CURRENCY})?"
    forms = [
        f"(?:[+]|{_MINUS})?{before}{digits}{after}",
        f"{before}{_MINUS}{digits}",
        f"{before}{digits}{_MINUS}{after}",
        f"{before}[(]{before}{digits}{after}[)]{after}",
        f"{CURRENCY}{_GAP}*-|-{_GAP}*{CURRENCY}",  # an accountant's zero
    ]
    return f"^(?:{'|'.join(forms)})$"


PATTERNS: dict[Mark, str] = {".": _pattern("[.]", ","), ",": _pattern(",", "[.]")}
LIKE_THOUSANDS = "^[+-]?[1-9][0-9]{0,2}[.][0-9]{3}$"
_CLEAR_MAJORITY = 20


def shape(text: Column) -> Column:
    """Digits as 9, but for a leading 0: a column has few shapes, and they show its spelling."""
    return F.regexp_replace(text, "[1-9]|(?<=[0-9.,])0", "9")


@dataclass(frozen=True)
class Shapes:
    """How many of a column's numbers have each shape."""

    counts: Mapping[str, int]

    def readable(self, mark: Mark) -> set[str]:
        return {shape for shape in self.counts if re.match(PATTERNS[mark], shape)}

    @property
    def doubtful(self) -> set[str]:
        """Those like 9,999, which either decimal mark can read, but not as the same number."""
        return {s for s in self.readable(".") & self.readable(",") if "." in s or "," in s}

    @property
    def currencies(self) -> set[str]:
        return {sign for shape in self.counts for sign in re.findall(CURRENCY, shape)}

    def votes(self, mark: Mark) -> int:
        only = self.readable(mark) - self.readable("," if mark == "." else ".")
        return sum(self.counts[shape] for shape in only)

    def contradicts(self, mark: Mark) -> bool:
        """Whether the other decimal mark shows in more than a typing slip, and the choice matters.

        >>> Shapes({"99.99": 2, "9.999": 1}).contradicts(","), Shapes({"9.999": 1}).contradicts(",")
        (True, False)
        """
        other, doubts = (
            self.votes("," if mark == "." else "."),
            sum(self.counts[s] for s in self.doubtful),
        )
        return other > self.votes(mark) and 0 < doubts <= _CLEAR_MAJORITY * other

    def own_mark(self) -> Mark | None:
        """The decimal mark, where the column shows it by more than a typing slip.

        >>> Shapes({"9.999": 5, "99,9": 2}).own_mark(), Shapes({"9.999": 500, "9,9": 1}).own_mark()
        (',', None)
        """
        point, comma = self.votes("."), self.votes(",")
        if not self.doubtful:
            return None if point == comma == 0 else "." if point >= comma else ","
        doubts = {mark: sum(self.counts[s] for s in self.doubtful if mark in s) for mark in ".,"}
        if point > _CLEAR_MAJORITY * comma and _CLEAR_MAJORITY * point >= doubts[","]:
            return "."
        if comma > _CLEAR_MAJORITY * point and _CLEAR_MAJORITY * comma >= doubts["."]:
            return ","
        return None


def plain(text: Column, mark: Mark) -> Column:
    """A number with a point and a minus sign alone. Any other text is left as it is."""
    digits = F.regexp_replace(text, f"((?<=[0-9])[eE][+-]?[0-9]+|[0-9{mark}])|.", "$1")
    sign = F.when(text.rlike("(?<![eE])[-\u2212(]"), "-").otherwise("")
    number = F.when(text.rlike("[0-9]"), F.concat(sign, F.translate(digits, ",", "."))).otherwise(
        "0"
    )
    return F.when(text.rlike(PATTERNS[mark]), number).otherwise(text)
