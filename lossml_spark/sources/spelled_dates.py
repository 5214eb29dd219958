"""Dates as people write them. A column has few distinct days, so the driver reads each once."""

import re
from collections.abc import Mapping
from datetime import date

from lossml_spark.sources.options import Order

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}[.]?"
_DAY, _YEAR = "[0-9]{1,2}(?:st|nd|rd|th)?", "(?:[0-9]{4}|[0-9]{2})"
_FORMS = [
    *(f"[0-9]{{1,2}}{s}[0-9]{{1,2}}{s}{_YEAR}" for s in ("/", "-", "[.] ?")),
    *(f"[0-9]{{4}}{s}[0-9]{{1,2}}{s}[0-9]{{1,2}}" for s in ("/", "[.]")),
    f"{_DAY}[ ./-]*{_MONTH}[ ,/-]*{_YEAR}",
    f"{_MONTH}[ -]{_DAY},?[ -]{_YEAR}",
]
# The day, and then any time of day.
PATTERN = f"(?i)^(?:[a-z]{{3,6}}day,? )?({'|'.join(_FORMS)})((?:,? |:)[0-9]{{1,2}}:[0-9]{{2}}.*)?$"
_ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
_CENTURY_TURNS = 50


def read(text: str, order: Order | None) -> date | None:
    """`order` decides only where the text does not.

    >>> [str(read(text, "dmy")) for text in ("3/4/20", "Apr 3, 2020", "03APR2020", "2020/4/3")]
    ['2020-04-03', '2020-04-03', '2020-04-03', '2020-04-03']
    """
    numbers, named = re.findall("[0-9]+", text), re.search("|".join(_MONTHS), text.lower())
    if named:
        parts = {"m": str(_MONTHS.index(named[0]) + 1), "d": numbers[0], "y": numbers[1]}
    elif order or len(numbers[0]) == 4:
        parts = dict(zip("ymd" if len(numbers[0]) == 4 else order or "", numbers, strict=True))
    else:
        return None
    year = int(parts["y"])
    if len(parts["y"]) <= 2:
        year += 2000 if year < _CENTURY_TURNS else 1900
    try:
        return date(year, int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None


def has_short_year(text: str) -> bool:
    return not re.search("[0-9]{4}", text)


def possible_orders(counts: Mapping[str, int]) -> list[Order]:
    """The orders of day, month and year that a column's values leave open; none if they clash.

    >>> possible_orders({"03/04/2020": 9}), possible_orders({"03/04/2020": 9, "13/04/2020": 1})
    (['dmy', 'mdy'], ['dmy'])
    """
    open_ = [text for text in counts if read(text, None) is None]
    days: dict[str, dict[str, date]] = {
        order: {t: day for t in open_ if (day := read(t, order))} for order in _ORDERS
    }
    only_dmy, only_mdy = (
        sum(counts[text] for text in days[one].keys() - days[other].keys())
        for one, other in (("dmy", "mdy"), ("mdy", "dmy"))
    )
    if min(only_dmy, only_mdy) > max(only_dmy, only_mdy) / 100:
        return []
    rows = {order: sum(counts[text] for text in own) for order, own in days.items()}
    years = {order: len({day.year for day in own.values()}) for order, own in days.items()}
    most = max(rows["dmy"], rows["mdy"])
    best = [order for order in _ORDERS[:2] if rows[order] == most]
    # Nowhere do points go with the month first.
    has_points = "dmy" in best and bool(open_) and all("." in text for text in open_)
    # Days read as years scatter over three decades. That can rule out the year first, but nothing
    # can prove it: 31/12/15 to 31/12/24 also reads as ten days of 2031.
    if has_points:
        is_open = rows["ymd"] >= most and years["dmy"] >= 2 * years["ymd"] + 5
        return ["dmy", "ymd"] if is_open else ["dmy"]
    is_scattered = years["ymd"] >= max(15, 2 * years[best[0]])
    return [*best, "ymd"] if rows["ymd"] >= most and not is_scattered else best
