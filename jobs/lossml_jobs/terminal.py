"""Progress, summaries and tables on the terminal. Users' text is never read as markup."""

import logging
import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lossml_jobs.job import Outcome
from lossml_spark.core.formatting import column_text, is_number_column

_PLAIN = {"markup": False, "highlight": False, "emoji": False}
_LOG_WIDTH = 160
_SUMMARY_ROWS = 20
_NARROWEST_TEXT = 20
_GAP = 2


def _console(*, stderr: bool = False, width: int | None = None) -> Console:
    width = width or shutil.get_terminal_size((_LOG_WIDTH, 24)).columns
    return Console(stderr=stderr, width=width, **_PLAIN)  # type: ignore[arg-type]


def say(text: str, style: str = "", *, stderr: bool = False) -> None:
    _console(stderr=stderr).print(text, style=style, soft_wrap=True)


def hide_query_logs() -> None:
    """PySpark 4 logs a JSON stack trace for a faulty query, beside the error that it raises."""
    with suppress(ImportError):
        from pyspark.logger import PySparkLogger

        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            PySparkLogger.getLogger(name).disabled = True


@contextmanager
def showing_progress(job: str) -> Iterator[None]:
    """The current step beside a spinner or, in a log, a line for each step."""
    console, started, log = _console(stderr=True), time.monotonic(), logging.getLogger("lossml")

    class Steps(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            step = f"{job}: {record.getMessage()}"
            if console.is_terminal:
                status.update(Text(step))
            else:
                console.print(f"{time.monotonic() - started:6.1f} s  {step}", soft_wrap=True)

    with console.status(Text(job)) as status:
        log.setLevel(logging.INFO)
        log.addHandler(handler := Steps())
        try:
            yield
        finally:
            log.removeHandler(handler)


def show_warnings(job: str, warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning ({job}): {warning}", "yellow")


def show_outcome(job: str, outcome: Outcome, seconds: float) -> None:
    warnings = outcome.findings.warnings
    say("")
    show_warnings(job, warnings)
    say(f"{job}: {outcome.headline}", "bold")
    show_table(outcome.table.head(_SUMMARY_ROWS), len(outcome.table))
    for note in outcome.findings.notes:
        if note not in warnings:
            say(f"- {note}")
    for account in outcome.findings.accounts:
        say(f"- {account}.", "dim")
    say(f"Done in {seconds:.0f} s.", "dim")


def show_table(rows: pd.DataFrame, total: int, *, whole: bool = False) -> None:
    """Print the columns that fit, and name the others. With `whole`, a pipe gets them all."""
    cells = {name: column_text(column) for name, column in rows.items()}
    full = {name: max(map(cell_len, [name, *own])) for name, own in cells.items()}
    numbers = {name for name, column in rows.items() if is_number_column(column)}
    is_piped = not sys.stdout.isatty() and "COLUMNS" not in os.environ
    console = _console(width=_span(full.values()) if whole and is_piped else None)
    least = {
        name: _least_width(name, own) if name in numbers else min(full[name], _NARROWEST_TEXT)
        for name, own in cells.items()
    }
    widths = _fitted(full, least, console.width)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name, width in widths.items():
        header = Text(name if cell_len(name) <= width else name.replace("_", " "))
        justify: Any = "right" if name in numbers else "left"
        table.add_column(header, justify=justify, width=width, overflow="fold")
    for row in zip(*(cells[name] for name in widths), strict=True):
        table.add_row(*map(Text, row))
    console.print(table)
    if total > len(rows):
        say(f"The first {len(rows):,} of {total:,} rows.", "dim")
    if hidden := [name for name in cells if name not in widths]:
        say(f"No room for: {', '.join(hidden)}. Pick with lossml show --columns.", "dim")


def _least_width(name: str, cells: list[str]) -> int:
    """A number is never broken, but its header may be, between words."""
    return max(map(cell_len, [*name.split("_"), *cells]))


def _span(widths: Iterable[int]) -> int:
    return sum(width + _GAP for width in widths) - _GAP


def _fitted(full: Mapping[str, int], least: Mapping[str, int], room: int) -> dict[str, int]:
    """The widths of the first columns that fit. Those that need least more are widened first."""
    widths: dict[str, int] = {}
    for name, width in least.items():
        if widths and _span([*widths.values(), width]) > room:
            break
        widths[name] = min(width, room)
    for name in sorted(widths, key=lambda name: full[name] - least[name]):
        widths[name] = min(full[name], widths[name] + room - _span(widths.values()))
    return widths
