"""Rating tables as xlsx or CSV. Users' text never becomes a formula."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.sources.values import NUMBER
from lossml_spark.storage.paths import (
    Place,
    as_place,
    folder_of,
    inside,
    name_of,
    suffix_of,
    writing_file,
)
from lossml_spark.warehouse.models import StoredModel

_MOST_ROWS, _LONGEST_CELL = 2**20 - 1, 2**15 - 1
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


@dataclass(frozen=True)
class Look:
    """How a workbook shows a number."""

    format: str
    fill: str | None = None
    is_struck: bool = False


def write_rating_tables(model: StoredModel, path: str | Path) -> list[Place]:
    """A workbook with a sheet for each table; or, for rates.csv, a file rates_<table>.csv each."""
    path = as_place(path)
    tables = model.rating_tables() if isinstance(model, StoredModel) else {}
    if not tables:
        raise ConfigError(
            "This has no rating tables. A risk tree, severity curves and a rating plan do, and so "
            'does a premium model that is a GLM, a GAM or the constant: set models = ["glm"].'
        )
    if suffix_of(path) == ".xlsx":
        with writing_file(path) as draft:
            write_workbook(tables, draft)
        return [path]
    if suffix_of(path) != ".csv":
        raise ConfigError(f"{name_of(path)} must end in .xlsx or .csv.")
    stem, _, suffix = name_of(path).rpartition(".")
    written = [inside(folder_of(path), f"{stem}_{name}.{suffix}") for name in tables]
    for file, table in zip(written, tables.values(), strict=True):
        with writing_file(file) as draft:  # Excel needs the byte-order mark to read UTF-8
            table.rename(columns=_inert).map(_inert).to_csv(
                draft, index=False, encoding="utf-8-sig"
            )
    return written


def _inert(value: Any) -> Any:
    """CSV has no types, so text that a spreadsheet would run gets an apostrophe.

    >>> _inert("=1+1"), _inert("-5"), _inert(-5)
    ("'=1+1", '-5', -5)
    """
    is_formula = isinstance(value, str) and re.match(r"\s*[-+=@]", value)
    return f"'{value}" if is_formula and not re.match(NUMBER, value) else value


def write_workbook(
    tables: Mapping[str, pd.DataFrame], path: Path, looks: Mapping[str, pd.DataFrame] = {}
) -> None:
    """A sheet for each table. Its `looks` has the same shape, with a Look or None in each cell."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font, PatternFill
    from openpyxl.utils import get_column_letter

    def cell(value: Any, font: Font | None = None) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, _CONTROL.sub(lambda c: f"_x{ord(c[0]):04X}_", value))
        text.data_type = "s"
        if font:
            text.font = font
        return text

    def styled(value: Any, look: Look | None) -> Any:
        if look is None or isinstance(value, str) or pd.isna(value):
            return cell(value)
        number = WriteOnlyCell(sheet, value)
        number.number_format = look.format
        if look.fill:
            number.fill = PatternFill("solid", fgColor=look.fill)
        if look.is_struck:
            number.font = Font(strike=True)
        return number

    widths = {
        name: [column.astype(str).str.len().max() for _, column in table.items()]
        for name, table in tables.items()
    }
    for name, table in tables.items():
        if len(table) > _MOST_ROWS or max(widths[name]) > _LONGEST_CELL:
            raise InputError(f"{name} has more rows, or a longer text, than xlsx holds: use CSV.")
    book = Workbook(write_only=True)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for place, (header, own) in enumerate(table.items()):
            width = min(widths[name][place], 70 if own.dtype == object else 12)
            sheet.column_dimensions[get_column_letter(place + 1)].width = (
                max(width, len(header)) + 2
            )
        sheet.append([cell(header, Font(bold=True)) for header in table])
        styles = looks[name].to_numpy() if name in looks else np.full(table.shape, None)
        for row, own in zip(table.astype(object).itertuples(index=False), styles, strict=True):
            sheet.append(list(map(styled, row, own)))
    book.save(path)
