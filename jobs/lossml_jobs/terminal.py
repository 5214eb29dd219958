"""Progress, summaries and tables on the terminal. Users' text is never read as markup."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lossml_jobs.job import Findings
from lossml_spark.formatting import cell_text, is_number_column

_PLAIN = {"markup": False, "highlight": False, "emoji": False}
_PIPE_WIDTH = 200
_SUMMARY_ROWS = 20
_NARROWEST_TEXT = 30


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr, **_PLAIN)  # type: ignore[arg-type]
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    return console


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
                console.print(f"{time.monotonic() - started:6.1f} s  {step}")

    with console.status(Text(job)) as status:
        log.setLevel(logging.INFO)
        log.addHandler(handler := Steps())
        try:
            yield
        finally:
            log.removeHandler(handler)


def show_findings(job: str, findings: Findings, tables: Iterable[str], seconds: float) -> None:
    say(f"\n{job}: {findings.headline}", "bold")
    if findings.table is not None:
        show_table(findings.table.head(_SUMMARY_ROWS), len(findings.table))
    for note in findings.notes:
        say(f"- {note}")
    say(f"Wrote {', '.join(tables)} in {seconds:.0f} s.", "dim")


def show_table(rows: pd.DataFrame, total: int) -> None:
    """Print the columns that fit, and name the others."""
    console = _console()
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    room = console.width - 2 if console.is_terminal else math.inf
    shown: list[list[str]] = []
    hidden: list[str] = []
    for name, column in rows.items():
        is_number = is_number_column(column)
        cells = [cell_text(value, name) for value in column]
        width = max(map(len, [name, *cells]))
        width = width if is_number else min(width, max(_NARROWEST_TEXT, len(name)))
        if hidden or (shown and width > room):
            hidden.append(name)
            continue
        room -= width + 2
        shown.append(cells)
        table.add_column(
            Text(name), justify="right" if is_number else "left", min_width=width, overflow="fold"
        )
    for row in zip(*shown, strict=True):
        table.add_row(*map(Text, row))
    if not console.is_terminal:
        console.width = max(
            _PIPE_WIDTH,
            sum(2 + max(map(len, [n, *c])) for n, c in zip(rows, shown, strict=True)) + 2,
        )
    console.print(table)
    if total > len(rows):
        say(f"The first {len(rows):,} of {total:,} rows.", "dim")
    if hidden:
        say(f"No room for: {', '.join(hidden)}. Pick with lossml show --columns.", "dim")
