"""A sheet of an xlsx workbook as text. It has a million rows at most, so the driver reads it."""

import io
import re
import warnings
from datetime import datetime, time
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import pandas as pd
from pyspark.sql import SparkSession

from lossml_spark.core.errors import InputError
from lossml_spark.core.frames import to_spark
from lossml_spark.core.settings import suggestion
from lossml_spark.sources.cells import Cells
from lossml_spark.sources.header import FIRST_ROWS, find_header
from lossml_spark.sources.options import FileOptions
from lossml_spark.sources.spelled_numbers import LIKE_THOUSANDS, PATTERNS
from lossml_spark.sources.table import Table
from lossml_spark.storage.paths import files_under, is_remote


def read_workbook(spark: SparkSession, path: str, options: FileOptions) -> Cells:
    name = Path(path).name + (f" [{options.sheet}]" if options.sheet else "")
    if is_remote(path):
        files = [row[0] for row in spark.read.format("binaryFile").load(path)[["content"]].take(2)]
    else:
        files = [file.read_bytes() for file in files_under(path)[:2]]
    if len(files) != 1:
        raise InputError(f"{path} must be one workbook.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other parts not read
            cells = _cells(name, files[0], options.sheet)
    except (BadZipFile, KeyError, SyntaxError):
        raise InputError(f"{name} is not an xlsx workbook, or it has a password.") from None
    rows = [[_text(value, shown, options) for value, shown in row] for row in cells]
    width = max((place for row in rows for place, cell in enumerate(row, 1) if cell), default=0)
    rows = [[*row, *[""] * width][:width] for row in rows]
    header = find_header(name, rows[:FIRST_ROWS], options.header_row)
    body = [
        row
        for row in rows[len(header.rows) :]
        if row != header.rows[-1] and any(map(str.strip, row))
    ]
    table = pd.DataFrame(body, columns=header.names, dtype=object)
    pointed = {
        (column, bool(re.match(LIKE_THOUSANDS, value.strip())))
        for row in cells[len(header.rows) :]
        for column, (value, _) in zip(header.names, row, strict=False)
        if isinstance(value, str) and "." in value and re.match(PATTERNS["."], value.strip())
    }
    pointed_text = {column for column, _ in pointed if (column, False) not in pointed}
    frame = to_spark(spark, table.where(table != ""))
    sheet = Table(name, frame)
    sheet.findings.note(*header.notes(name))
    return Cells(sheet, None, pointed_text)


def _cells(name: str, content: bytes, wanted: str | None) -> list[list[tuple[Any, str]]]:
    """Each cell's value and number format."""
    import openpyxl

    def rows(sheet: Any) -> Any:
        sheet.reset_dimensions()  # some programs save the wrong size
        return sheet.iter_rows()

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    if wanted is None:
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        used = [s.title for s in shown if any(c.value is not None for r in rows(s) for c in r)]
        if len(used) > 1:
            raise InputError(f"{name} has the sheets {', '.join(map(repr, used))}: set sheet.")
        wanted = (used or book.sheetnames)[0]
    if wanted not in book.sheetnames:
        raise InputError(f"{name} has no sheet {wanted!r}. {suggestion(wanted, book.sheetnames)}")
    cells, formulas = [], []
    for row in rows(book[wanted]):
        cells.append([(cell.value, cell.number_format or "") for cell in row])
        formulas += [(cell.row - 1, cell.column - 1) for cell in row if cell.data_type == "f"]
    if formulas:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        results = list(rows(book[wanted]))
        for row, column in formulas:
            cell = results[row][column]
            if cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{name}: the formula in {cell.coordinate} has no stored result. "
                    "Open the workbook in a spreadsheet and save it."
                )
            cells[row][column] = cell.value, cell.number_format
    return cells


def _text(value: Any, shown: str, options: FileOptions) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        # A code such as 007 is often the number 7, shown with zeros.
        return str(int(value)).zfill(len(shown) if re.fullmatch("0+", shown) else 0)
    if isinstance(value, float):
        return repr(value).replace(".", options.decimal or ".")
    return "" if value is None else str(value)
