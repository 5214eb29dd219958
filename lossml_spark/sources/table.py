"""A user's table with its name, so that every complaint can say where and why."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.frames import col
from lossml_spark.core.session import time_zone
from lossml_spark.core.settings import suggestion
from lossml_spark.sources import values

# Holds the text of a CSV line that has the wrong number of fields; null on the others.
MALFORMED = "_malformed_line"
# Column metadata: why it cannot safely be read as dates, or as numbers.
DOUBT, NUMBER_DOUBT = "lossml.doubt", "lossml.number_doubt"
DATES = "lossml.dates"  # column metadata: text that holds dates

Fault = tuple[Column, str | Column]  # when a row is at fault, and the reason to give


def plain_name(name: str) -> str:
    """
    >>> plain_name("Policy ID") == plain_name("policy_id") == plain_name("PolicyID")
    True
    """
    return re.sub(r"[\s_]", "", name.lower())


def plain_code(code: str) -> str:
    """
    >>> plain_code(" Re-Opened")
    'reopened'
    """
    return re.sub(r"[\W_]", "", code.lower())


def find_column(table: str, columns: Collection[str], name: str) -> str | None:
    """The column's own spelling. Letter case, spaces and underscores do not matter."""
    exact = [own for own in columns if own.lower() == name.lower()]
    near = exact or [own for own in columns if plain_name(own) == plain_name(name)]
    if len(near) > 1 and not exact:
        raise InputError(f"{table}: {name!r} could be {' or '.join(map(repr, near))}.")
    return near[0] if near else None


def require_columns(
    table: str, columns: Collection[str], setting: str, names: Sequence[str]
) -> list[str]:
    """The columns that a setting names, in their own spelling."""
    for name in names:
        if find_column(table, columns, name) is None:
            raise InputError(
                f"{table} has no column {name!r} for {setting}. {suggestion(name, columns)}"
            )
    return [find_column(table, columns, name) or name for name in names]


def key_names(count: int) -> list[str]:
    return [f"key_{i}" for i in range(count)]


def first_that_holds(checks: Iterable[Fault]) -> Column:
    """The words of the first check that holds, or null."""
    found = [F.when(fault, F.lit(words)) for fault, words in checks]
    return F.coalesce(*found, F.lit(None).cast("string"))


@dataclass(frozen=True)
class Table:
    name: str
    frame: DataFrame
    findings: Findings = field(default_factory=Findings)

    @cached_property
    def dtypes(self) -> dict[str, str]:
        return {name: dtype for name, dtype in self.frame.dtypes if name != MALFORMED}

    def find(self, name: str) -> str | None:
        return find_column(self.name, self.dtypes, name)

    def require(self, setting: str, *names: str) -> list[str]:
        return require_columns(self.name, self.dtypes, setting, names)

    def optional(self, setting: str, name: str | None) -> str | None:
        """The column named for `columns.<setting>`, or else one that is called `setting`."""
        return self.require(f"columns.{setting}", name)[0] if name else self.find(setting)

    def optional_key(self, setting: str, names: list[str] | None) -> list[str]:
        """As `optional`, for a key of any number of columns."""
        return self.require(f"columns.{setting}", *(names or [setting] * bool(self.find(setting))))

    def refuse_existing(self, names: Iterable[str]) -> None:
        if taken := [own for name in names for own in self.dtypes if own.lower() == name.lower()]:
            raise InputError(f"{self.name} already has {', '.join(taken)}: rename it to be scored.")

    def dtype(self, name: str) -> str:
        return self.dtypes[self.find(name) or name]

    def column(self, name: str) -> Column:
        return col(self.find(name) or name)

    def is_sure(self, name: str) -> bool:
        """Whether the column can be read as dates in one way only."""
        return DOUBT not in self.frame.schema[self.find(name) or name].metadata

    def refuse_doubt(self, name: str, kind: str = DOUBT) -> None:
        if doubt := self.frame.schema[self.find(name) or name].metadata.get(kind):
            raise InputError(doubt)

    def text(self, name: str) -> Column:
        return self._read(values.text_sql, name)

    def keys(self, names: list[str]) -> list[Column]:
        """The columns of a key as text, under the names of `key_names`."""
        return [
            self.text(name).alias(k) for name, k in zip(names, key_names(len(names)), strict=True)
        ]

    def one_key(self, names: list[str]) -> Column:
        """A key as one text: JSON if it is composite, and null if it has no columns."""
        if len(names) > 1:
            return F.to_json(F.array(*map(self.text, names)))
        return self.text(names[0]) if names else F.lit(None).cast("string")

    def number(self, name: str) -> Column:
        self.refuse_doubt(name, NUMBER_DOUBT)
        return self._read(values.number_sql, name)

    def date(self, name: str) -> Column:
        self.refuse_doubt(name)
        if self.dtype(name) == "timestamp":
            zone = time_zone(self.frame.sparkSession)
            note = (
                f"{self.name}: the day of {name} is taken in {zone}, by spark.sql.session.timeZone."
            )
            self.findings.note(note)
        return self._read(values.date_sql, name)

    def year(self, name: str) -> tuple[Column, Fault]:
        """The year of a date, or a year given as a number; and the check that it could be read."""
        number = self.number(name)
        bare = F.when((number % 1 == 0) & number.between(0, 9999), number.cast("int"))
        year = F.coalesce(bare, F.year(self.date(name)))
        return year, (year.isNull(), f"{name} is not a year or a date (YYYY-MM-DD)")

    def sequence(self, name: str) -> tuple[Column, Fault]:
        """A number or a time, as a number to sort by; and the check that it could be read."""
        if values.is_numeric(self.dtype(name)):
            place = self.number(name)
        else:
            self.refuse_doubt(name)
            time = F.when(
                self.text(name).rlike(values.ISO_DATE), F.try_to_timestamp(self.text(name))
            )
            place = F.coalesce(self.number(name), time.cast("double"))
        return place, (place.isNull() & ~self.blank(name), f"{name} is not a number or a time")

    def blank(self, name: str) -> Column:
        return self._read(values.blank_sql, name)

    def word(self, name: str, meanings: Mapping[str, Iterable[str]]) -> Column:
        """The meaning whose spellings include the value, or null."""
        pairs = [
            F.lit(text) for key, words in meanings.items() for word in words for text in (word, key)
        ]
        return F.try_element_at(F.create_map(*pairs), F.lower(self.text(name)))

    def coded(self, name: str, meanings: Mapping[str, str]) -> Column:
        """What a code means, or null. `meanings` are by `plain_code`."""
        # As two texts, the meanings add little to a plan that copies them many times.
        lists = [F.split(F.lit(",".join(own)), ",") for own in (meanings, meanings.values())]
        code = F.regexp_replace(F.lower(self.text(name)), r"[^\p{L}\p{N}]", "")
        return F.try_element_at(F.map_from_arrays(*lists), code)

    def naming_value(self, name: str, words: str) -> Column:
        """A reason that quotes the value. Long numbers are masked, so that reasons stay few."""
        value = F.regexp_replace(F.substring(self.text(name), 1, 40), "[0-9][0-9./-]{3,}", "#")
        return F.concat(F.lit(f'{name} "'), F.coalesce(value, F.lit("")), F.lit(f'" {words}'))

    def key_checks(self, names: Iterable[str]) -> list[Fault]:
        is_text = {name: self.dtype(name) in ("string", "float", "double") for name in names}
        keys = {
            name: self.text(name) if text else self.column(name) for name, text in is_text.items()
        }
        return [(key.isNull(), f"{name} is empty") for name, key in keys.items()]

    def number_checks(self, name: str, *, required: bool = True) -> list[Fault]:
        return self._checks(name, self.number(name), "a number", required)

    def amount_checks(self, name: str, *, required: bool = True) -> list[Fault]:
        negative = (self.number(name) < 0, f"{name} is negative")
        return [*self.number_checks(name, required=required), negative]

    def count_checks(self, name: str) -> list[Fault]:
        fraction = (self.number(name) % 1 != 0, f"{name} is not a whole number")
        return [*self.amount_checks(name), fraction]

    def date_checks(self, name: str, *, required: bool = True) -> list[Fault]:
        return self._checks(name, self.date(name), "a date (YYYY-MM-DD)", required)

    def reason(self, checks: Iterable[Fault]) -> Column:
        """Why a row cannot be used, or null."""
        if MALFORMED in self.frame.columns:
            checks = [(F.col(MALFORMED).isNotNull(), "wrong number of fields"), *checks]
        return first_that_holds(checks)

    def row(self) -> Column:
        """The row as the user gave it, in JSON."""
        return F.to_json(F.struct(*map(col, self.frame.columns)))

    def _read(self, sql: Callable[[str, str], str], name: str) -> Column:
        return F.expr(sql(self.find(name) or name, self.dtype(name)))

    def _checks(self, name: str, value: Column, kind: str, required: bool) -> list[Fault]:
        unreadable = (value.isNull() & ~self.blank(name), f"{name} is not {kind}")
        return [(self.blank(name), f"{name} is empty"), unreadable] if required else [unreadable]


def union(frames: Iterable[DataFrame]) -> DataFrame:
    """Stack frames by column name; a column that one lacks is null there."""
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
