"""The columns of a wide triangle, whose headers are ages or valuations."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from lossml_spark.core.errors import InputError
from lossml_spark.core.formatting import listing
from lossml_spark.experience.triangles.periods import Day, Span, read_labels
from lossml_spark.sources.table import plain_name

FIRST_YEAR = 1800  # a larger number is a year, and not an age


@dataclass(frozen=True)
class Family:
    """Headers with the same words. Each has its number or, for a valuation, its month."""

    words: str
    places: dict[str, int]
    valuations: list[Span]  # empty for ages


def families(names: Iterable[str], year_end: int | None = None) -> list[Family]:
    """
    >>> [(own.words, own.places) for own in families(["year", "1 month", "2 Months", "tier 1"])]
    [('month', {'1 month': 1, '2 Months': 2})]
    """
    names = list(names)
    spans = {
        name: span
        for name, span in read_labels(names, year_end).items()
        if span.end >= 12 * FIRST_YEAR
    }
    for name in names:
        with suppress(ValueError):
            spans[name] = Span(Day.of(date.fromisoformat(name[:10])).month, 1)
    found = [Family("", {name: span.end for name, span in spans.items()}, list(spans.values()))]

    numbered = defaultdict[str, dict[str, int]](dict)
    for name in names:
        parts = re.fullmatch("([^0-9]*)([0-9]+)(?:[.]0+|st|nd|rd|th)?([^0-9]*)", name)
        if parts and name not in spans:
            words = re.sub(r"\W", "", plain_name(parts[1] + parts[3])).removesuffix("s")
            numbered[words][name] = int(parts[2])
    found += [Family(words, places, []) for words, places in numbered.items()]
    return [family for family in found if len(family.places) > 1]


def family_of_each(
    source: str, found: list[Family], amounts: Mapping[str, str]
) -> dict[str, Family]:
    """By basis. Where there are several families, each basis is named by its headers' words."""
    if len(found) == 1 == len(amounts):
        return dict.fromkeys(amounts, found[0])
    bare = [family for family in found if not family.words]
    chosen = {}
    for basis, name in amounts.items():
        words = plain_name(name).removesuffix("s")
        matches = [family for family in found if words and words in family.words]
        if not matches and len(amounts) == 1:
            matches = bare
        if len(matches) != 1:
            examples = listing(repr(next(iter(family.places))) for family in found)
            raise InputError(
                f"{source} is wide, with columns like {examples}, and it is not plain which of "
                f"them hold {name!r}. In columns, give the word that their headers share, or "
                "list them in lags."
            )
        chosen[basis] = matches[0]
    return chosen
