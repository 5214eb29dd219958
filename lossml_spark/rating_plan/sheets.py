"""A plan's tables as rows, and back again from a workbook that someone has edited."""

import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.core.formatting import in_words
from lossml_spark.sources.table import plain_name
from lossml_spark.sources.values import NUMBER
from lossml_spark.storage.paths import Place, folder_of, inside, name_of, read_file, suffix_of
from lossml_udfs.rating_plan.axes import ANY, MISSING, OTHER, Axis, Bands, Levels
from lossml_udfs.rating_plan.plan import FactorTable

WORKBOOKS, SHEETS = (".xlsx", ".csv"), ("plan", "factors")
_KEY = ("feature", "level", "above", "up_to")
_SECOND_KEY = tuple(f"second_{name}" for name in _KEY)
_COLUMNS = ["table", *_KEY, *_SECOND_KEY, "relativity", "severity_relativity"]
_NUMBERS = ["above", "up_to", "second_above", "second_up_to", "relativity", "severity_relativity"]
_ALTERED = re.compile(r"""^[-+=@'"\s]|\s$|_x|x005F_""")
_Row = Mapping[str, Any]


def spelled(text: str) -> str:
    """As a JSON string, where a spreadsheet would change it or take it for something else.

    >>> print(*map(spelled, ["north", "-5", "=1+1", "(other)"]))
    north -5 "=1+1" "(other)"
    """
    is_plain = text.isprintable() and text not in (ANY, OTHER, MISSING)
    if is_plain and (not _ALTERED.search(text) or re.fullmatch(r"-[0-9.]+", text)):
        return text
    return json.dumps(text).replace("_", r"\u005f")


def unspelled(text: str) -> str:
    return (
        json.loads(text)
        if re.fullmatch(r'"(?:[^"\\]|\\["\\bfnrt]|\\u[0-9a-f]{4})+"', text)
        else text.strip()
    )


def rows_of(tables: Sequence[FactorTable], spell: Callable[[str], str] = str) -> pd.DataFrame:
    """A row for each factor. A band holds the values `above` one end and `up_to` the other."""

    def keys(axis: Axis) -> list[tuple[Any, ...]]:
        name = spell(axis.feature)
        if isinstance(axis, Levels):
            return [(name, own, None, None) for own in [*map(spell, axis.levels), OTHER, MISSING]]
        ends = zip(axis.labels(), [None, *axis.edges, None], [*axis.edges, None, None], strict=True)
        return [(name, *own) for own in ends]

    rows = []
    for table in tables:
        first, second = [*map(keys, table.axes), [(None,) * len(_KEY)]][:2]
        factors = zip(
            product(first, second), table.relativity.flat, table.severity.flat, strict=True
        )
        rows += [(spell(table.name), *down, *across, *own) for (down, across), *own in factors]
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_NUMBERS, float))


def files_of(path: Place) -> list[Place]:
    """An export to rates.csv is the two files rates_plan.csv and rates_factors.csv."""
    if suffix_of(path) != ".csv":
        return [path]
    stem, _, suffix = name_of(path).rpartition(".")
    return [inside(folder_of(path), f"{stem}_{sheet}.{suffix}") for sheet in SHEETS]


def read_sheets(path: Place) -> dict[str, pd.DataFrame]:
    """Every cell as text, or None. The index is the row's number in its sheet."""
    from openpyxl import load_workbook

    contents = [io.BytesIO(read_file(file)) for file in files_of(path)]
    try:
        if suffix_of(path) == ".csv":
            options = {"header": None, "dtype": str, "na_filter": False, "skip_blank_lines": False}
            grids = [pd.read_csv(own, encoding="utf-8-sig", **options) for own in contents]
        else:
            book = load_workbook(contents[0], data_only=True)
            grids = [pd.DataFrame(book[sheet].values, dtype=object) for sheet in SHEETS]
    except Exception as error:  # the readers raise many kinds
        raise InputError(
            f"It must have the sheets plan and factors, as exported ({error})."
        ) from None
    sheets = {}
    for sheet, grid in zip(SHEETS, grids, strict=True):
        cells = grid.map(lambda cell: None if cell in (None, "") else in_words(cell))
        cells.index += 1
        sheets[sheet] = (
            cells[1:].set_axis(cells.iloc[0] if len(cells) else [], axis=1).dropna(how="all")
        )
    return sheets


def tables_from(factors: pd.DataFrame) -> list[FactorTable]:
    """A table that has no row for missing values, or for other levels, gives them 1."""
    for name in ("feature", "level", "relativity"):
        if name not in factors:
            raise InputError(f"The sheet factors has no column {name}.")
    for name in set(factors.columns[factors.columns.duplicated()]) & set(_COLUMNS):
        raise InputError(f"The sheet factors has two columns {name}.")
    grouped: dict[tuple[str, ...], dict[int, _Row]] = {}
    for number, given in factors.to_dict("index").items():
        row = {name: _cell(given.get(name), name, number) for name in _COLUMNS}
        features = [row[key[0]] for key in (_KEY, _SECOND_KEY) if row[key[0]]]
        grouped.setdefault(tuple(map(unspelled, features)), {})[number] = row
    tables = [_table(features, rows) for features, rows in grouped.items()]
    kinds: dict[str, type] = {}
    names: dict[str, str] = {}
    for axis in (axis for table in tables for axis in table.axes):
        if (name := names.setdefault(plain_name(axis.feature), axis.feature)) != axis.feature:
            raise InputError(f"One feature is spelled both {name!r} and {axis.feature!r}.")
        if kinds.setdefault(axis.feature, type(axis)) is not type(axis):
            raise InputError(f"{axis.feature} has bands in one table and levels in another.")
    return tables


def number_in(text: str | None, where: str) -> float:
    if text is None:
        raise InputError(f"{where} is empty, or a formula that was saved without its value.")
    if not re.match(NUMBER, text):
        raise InputError(f"{where} is {text!r}, not a number.")
    return float(text)


def _cell(text: str | None, column: str, number: int) -> Any:
    where = f"In row {number} of factors, {column}"
    if text is None and column == "feature":
        raise InputError(f"{where} is empty.")
    if column not in _NUMBERS or (text is None and column != "relativity"):
        return text
    value = number_in(text, where)
    if column.endswith("relativity") and value <= 0:
        raise InputError(f"{where} must be above 0.")
    return value


def _table(features: tuple[str, ...], rows: Mapping[int, _Row]) -> FactorTable:
    sides = [
        _axis(name, {number: [row[column] for column in key[1:]] for number, row in rows.items()})
        for name, key in zip(features, (_KEY, _SECOND_KEY), strict=False)
    ]
    axes, places = zip(*sides, strict=True)
    factors = np.full((2, *map(len, axes)), np.nan)
    for (number, row), *place in zip(rows.items(), *places, strict=True):
        if not np.isnan(factors[0, *place]):
            raise InputError(f"Row {number} of factors repeats an earlier row of its table.")
        factors[:, *place] = row["relativity"], row["severity_relativity"] or 1.0
    for gap in np.argwhere(np.isnan(factors[0])):
        labels = [axis.labels()[row] for axis, row in zip(axes, gap, strict=True)]
        if not {OTHER, MISSING} & set(labels):
            raise InputError(
                f"{' x '.join(features)} has no row for {' and '.join(labels)}. Bands must cover "
                "every number: leave the first one's above and the last one's up_to blank."
            )
    return FactorTable(axes, *np.nan_to_num(factors, nan=1.0))


def _axis(feature: str, keys: Mapping[int, Sequence[Any]]) -> tuple[Axis, list[int]]:
    """The axis, and each row's place on it. A key is a level, an `above` and an `up_to`."""
    ends = {end for _, *own in keys.values() for end in own if end is not None}
    if not ends and all(level != ANY for level, *_ in keys.values()):
        for number in (number for number, (level, *_) in keys.items() if not (level or "").strip()):
            raise InputError(f"In row {number} of factors, the level of {feature} is empty.")
        given = [level for level, *_ in keys.values()]
        levels = Levels(
            feature,
            tuple(dict.fromkeys(unspelled(own) for own in given if own not in (OTHER, MISSING))),
        )
        places = {level: place for place, level in enumerate(levels.levels)}
        routes = {OTHER: len(places), MISSING: len(places) + 1}
        return levels, [routes[own] if own in routes else places[unspelled(own)] for own in given]
    bands, found = Bands(feature, tuple(sorted(ends))), []
    spans = list(zip([None, *bands.edges], [*bands.edges, None], strict=True))
    for number, (level, *span) in keys.items():
        if level != MISSING and tuple(span) not in spans:
            raise InputError(
                f"In row {number} of factors, the band of {feature} overlaps another. Each band's "
                "above must be the up_to of the one before."
            )
        found.append(len(spans) if level == MISSING else spans.index(tuple(span)))
        if level not in (None, label := bands.labels()[found[-1]]):
            raise InputError(
                f"In row {number} of factors, the level is {level!r} but its above and up_to say "
                f"{label!r}: make them agree, or clear the level."
            )
    return bands, found
