"""Find the delimiter and the header among a file's first rows."""

import csv
import io
import math
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from statistics import median_low
from typing import NamedTuple

from lossml_spark.core.errors import InputError
from lossml_spark.core.formatting import counted

FIRST_ROWS = 500
UNNAMED = "column_[0-9]+"
_DELIMITERS = "\t;|,"  # in a tie the rarer wins, since commas also come in numbers


class Header(NamedTuple):
    """`rows` are those down to and including the header."""

    names: list[str]
    rows: Sequence[Sequence[str]]

    def notes(self, source: str) -> list[str]:
        above = [row for row in self.rows[:-1] if any(map(str.strip, row))]
        if not above:
            return []
        return [
            f"{source}: row {len(self.rows)} is taken as the header, below "
            f"{counted(len(above), 'row')} of title. If that is wrong, set header_row."
        ]


def split(text: str, delimiter: str, most: int | None = FIRST_ROWS) -> list[list[str]]:
    lines = io.StringIO(text.replace("\0", ""), newline="")
    return list(islice(csv.reader(lines, delimiter=delimiter), most))


def find_delimiter(text: str) -> str:
    """The one that cuts the most rows into the same number of fields.

    >>> find_delimiter("Claims, 2024\\nid;paid\\n1;1,5\\n2;2,5")
    ';'
    """

    def regularity(delimiter: str) -> tuple[int, bool]:
        rows = [row for row in split(text, delimiter) if len(row) > 1]
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        return count, width > 2 if count else delimiter == ","

    return max(_DELIMITERS, key=regularity)


def find_header(source: str, rows: Sequence[Sequence[str]], given: int | None) -> Header:
    """The first row that is about as full as the data: a title is a cell or two.

    >>> find_header("f", [["Claims", "", ""], [], ["id", "", "paid"], ["1", "", "5"]], None).names
    ['id', 'column_2', 'paid']
    """
    filled = [sum(1 for cell in row if cell.strip()) for row in rows]
    if not any(filled):
        raise InputError(f"{source} is empty: its first line must name the columns.")
    if given is None:
        used = [count for count in filled if count]
        usual = median_low(used[-math.ceil(len(used) / 2) :])
        enough = min(usual, max(3, math.ceil(0.7 * usual)))
        # A table of rows against columns may leave its corner empty.
        sizes = [n + (n > 1 and not row[0].strip()) for n, row in zip(filled, rows, strict=True)]
        given = next(number for number, size in enumerate(sizes, 1) if size >= enough)
    elif given > len(rows) or not filled[given - 1]:
        raise InputError(f"{source}: header_row is {given}, and that row is empty.")
    cells = (" ".join(cell.split()) for cell in rows[given - 1])
    cells = (str(int(cell)) if cell.isdecimal() and not cell.isascii() else cell for cell in cells)
    names = [cell or f"column_{place}" for place, cell in enumerate(cells, 1)]
    for name, count in Counter(name.lower() for name in names).items():
        if count > 1:
            raise InputError(f"{source} has two columns named {name!r}, in row {given}.")
    return Header(names, rows[:given])
