"""A sheet of an xlsx workbook as text. It has a million rows at most, so the driver reads it."""

import io
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import datetime, time
from itertools import islice
from typing import Any
from zipfile import BadZipFile, ZipFile

import pandas as pd
from pyspark.sql import SparkSession

from lossml_spark.core.errors import InputError
from lossml_spark.core.frames import to_spark
from lossml_spark.core.settings import suggestion
from lossml_spark.sources.cells import Cells
from lossml_spark.sources.header import FIRST_ROWS, find_header
from lossml_spark.sources.options import FileOptions
from lossml_spark.sources.spelled_numbers import LIKE_THOUSANDS, PATTERNS
from lossml_spark.sources.table import Table, plain_name
from lossml_spark.storage.listing import binary_files
from lossml_spark.storage.paths import files_under, is_on_driver, name_of

MOST_CELLS = 50_000_000
_MOST_BYTES = 2**32  # unpacked


class SeveralSheetsError(InputError):
    def __init__(self, name: str, sheets: list[str]) -> None:
        super().__init__(f"{name} has the sheets {', '.join(map(repr, sheets))}: set sheet.")
        self.sheets = sheets


def read_workbook(
    spark: SparkSession, path: str, options: FileOptions, needs: Collection[str]
) -> Cells:
    """Of several sheets, the only one with the columns that the job `needs` is taken."""
    name = name_of(path) + (f" [{options.sheet}]" if options.sheet else "")
    if is_on_driver(path):
        files = [file.read_bytes() for file in files_under(path)[:2]]
    else:
        files = [row["content"] for row in binary_files(spark, path).take(2)]
    if len(files) != 1:
        raise InputError(f"{path} must be one workbook.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other parts not read
            _check_size(name, files[0])
            title, was_chosen = _choose_sheet(name, files[0], options, needs)
            cells = _cells(name, files[0], title)
    except (BadZipFile, KeyError, SyntaxError):
        raise InputError(f"{name} is not an xlsx workbook, or it has a password.") from None
    rows = [[_text(value, shown, options) for value, shown in row] for row in cells]
    width = max((place for row in rows for place, cell in enumerate(row, 1) if cell), default=0)
    if width * len(rows) > MOST_CELLS:
        raise _too_large(name)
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
    if was_chosen:
        sheet = Table(f"{name} [{title}]", frame)
        sheet.findings.note(f"{name}: the sheet {title!r} is taken, for the columns that it has.")
    sheet.findings.note(*header.notes(name))
    return Cells(sheet, None, pointed_text)


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} unpacks to more than a workbook may have: {MOST_CELLS:,} cells in a sheet, and "
        f"{_MOST_BYTES // 2**30} GB in all. Delete what is not data, or save it as CSV."
    )


def _check_size(name: str, content: bytes) -> None:
    """Count the tags as they unpack, which is hundreds of times faster than reading the cells."""
    with ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > _MOST_BYTES:
            raise _too_large(name)
        for part in (part for part in parts if part.file_size > len("<c/>") * MOST_CELLS):
            cells = 0
            with archive.open(part) as stream:
                while chunk := stream.read(2**24):
                    cells += chunk.count(b"<c") + chunk.count(b"<x:c")
                    if cells > MOST_CELLS:
                        raise _too_large(name)


def _rows(name: str, sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs save the wrong size
    cells = 0
    for row in sheet.iter_rows():
        cells += len(row)  # with the empty ones, which the file does not list
        if cells > MOST_CELLS:
            raise _too_large(name)
        yield row


def _open(content: bytes, *, results: bool = False) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)


def _choose_sheet(
    name: str, content: bytes, options: FileOptions, needs: Collection[str]
) -> tuple[str, bool]:
    """Its title, and whether it was chosen from several."""
    book = _open(content)
    if (wanted := options.sheet) is not None:
        if wanted not in book.sheetnames:
            hint = suggestion(wanted, book.sheetnames)
            raise InputError(f"{name} has no sheet {wanted!r}. {hint}")
        return wanted, False
    used = [
        sheet
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
        and any(cell.value is not None for row in _rows(name, sheet) for cell in row)
    ]
    if len(used) <= 1:
        return (used[0].title if used else book.sheetnames[0]), False
    fitting = []
    for sheet in used:
        head = islice(_rows(name, sheet), FIRST_ROWS)
        texts = [[_text(cell.value, "", options) for cell in row] for row in head]
        with suppress(InputError):  # a sheet of notes need have no header
            names = find_header(name, texts, options.header_row).names
            if set(map(plain_name, needs)) <= set(map(plain_name, names)):
                fitting.append(sheet.title)
    if len(fitting) != 1 or not needs:
        raise SeveralSheetsError(name, [sheet.title for sheet in used])
    return fitting[0], True


def _cells(name: str, content: bytes, title: str) -> list[list[tuple[Any, str]]]:
    """Each cell's value and number format."""
    cells, formulas = [], []
    for row in _rows(name, _open(content)[title]):
        cells.append([(cell.value, cell.number_format or "") for cell in row])
        formulas += [(cell.row - 1, cell.column - 1) for cell in row if cell.data_type == "f"]
    if formulas:
        results = list(_rows(name, _open(content, results=True)[title]))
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
