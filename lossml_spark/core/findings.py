"""What a job finds besides its figures: checks, notes, and the progress it reports on the way.

A finding has one of three weights. A stop is an error. A warning says that a figure is probably
biased: which way, roughly how far, and the remedy. A note is a plain fact about the run.
"""

import logging
import math
from dataclasses import asdict, dataclass, field
from typing import Literal

import pandas as pd
from pyspark.sql import DataFrame

from lossml_spark.core.formatting import money

progress = logging.getLogger("lossml").info


@dataclass(frozen=True)
class Check:
    name: str
    level: Literal["ok", "warning"]
    figure: float
    message: str


@dataclass(frozen=True)
class Account:
    """What became of a source's rows, or of one of its amounts. All that was read is in it."""

    source: str
    measure: str
    used: float
    set_aside: dict[str, float]  # by reason
    rejected: dict[str, float]  # likewise

    @property
    def read(self) -> float:
        return self.used + sum(self.set_aside.values()) + sum(self.rejected.values())

    def lines(self) -> list[tuple[str, str | None, float]]:
        """Each part's name, reason and amount."""
        return [
            ("read", None, self.read),
            ("used", None, self.used),
            *(("set aside", reason, amount) for reason, amount in self.set_aside.items()),
            *(("rejected", reason, amount) for reason, amount in self.rejected.items()),
        ]

    def __str__(self) -> str:
        """
        >>> print(Account("claims.csv", "rows", 7, {"dated after as_of": 2}, {"no such policy": 1}))
        claims.csv, rows: 10 read = 7 used + 2 set aside (dated after as_of) + 1 rejected
        """
        shown = "{:,.0f}".format if self.measure == "rows" else money
        parts = [f"{shown(self.used)} used"]
        parts += [f"{shown(own)} set aside ({reason})" for reason, own in self.set_aside.items()]
        if self.rejected:
            parts.append(f"{shown(sum(self.rejected.values()))} rejected")
        opening = f"{self.source}, {self.measure}: {shown(self.read)} read"
        return f"{opening} = {' + '.join(parts)}" if parts[1:] else f"{opening}, all used"


class Findings:
    """`notes` has all that there is to tell, in the order found: the warnings are among them."""

    def __init__(self, *earlier: "Findings") -> None:
        self.notes: list[str] = []
        self.checks: list[Check] = []
        self.accounts: list[Account] = []
        for other in earlier:
            self.add(other)

    @property
    def warnings(self) -> list[str]:
        return [check.message for check in self.checks if check.level == "warning"]

    def add(self, other: "Findings") -> None:
        self.note(*other.notes)
        self.checks += [check for check in other.checks if check not in self.checks]
        self.accounts += other.accounts

    def note(self, *facts: str) -> None:
        self.notes += [fact for fact in dict.fromkeys(facts) if fact not in self.notes]

    def warn(self, name: str, figure: float, message: str) -> None:
        self.checks.append(Check(name, "warning", _plain(figure), message))
        self.note(message)

    def check(
        self, name: str, figure: float, fact: str, *, warn: bool, advice: str, tell: bool = False
    ) -> None:
        """Log a `fact`. As a warning it is followed by `advice`; if not, `tell` makes it a note."""
        if warn:
            self.warn(name, figure, f"{fact} {advice}")
            return
        self.checks.append(Check(name, "ok", _plain(figure), fact))
        if tell:
            self.note(fact)

    def table(self) -> pd.DataFrame:
        """The rows of `<job>_checks`, warnings first."""
        ordered = sorted(self.checks, key=lambda check: check.level == "ok")
        rows = pd.DataFrame(map(asdict, ordered), columns=list(Check.__dataclass_fields__))
        return rows.astype({"figure": float})

    def reconciliation(self) -> pd.DataFrame:
        """The rows of `<job>_reconciliation`."""
        rows = [(own.source, own.measure, *line) for own in self.accounts for line in own.lines()]
        table = pd.DataFrame(rows, columns=["source", "measure", "part", "reason", "amount"])
        return table.astype({"amount": float})


def _plain(figure: float) -> float:
    """NaN is equal to nothing but this one object, so that a repeated check is known as one."""
    return math.nan if pd.isna(figure) else float(figure)


class Checked:
    """A result that shows its findings to Python's callers."""

    findings: Findings

    @property
    def notes(self) -> list[str]:
        """All that the run has to tell, its warnings included."""
        return self.findings.notes

    @property
    def warnings(self) -> list[str]:
        return self.findings.warnings

    @property
    def checks(self) -> pd.DataFrame:
        """Each check's name, level (ok or warning), figure and message."""
        return self.findings.table()

    @property
    def reconciliation(self) -> pd.DataFrame:
        """For each source's rows and amounts: read = used + set aside + rejected."""
        return self.findings.reconciliation()


@dataclass(frozen=True)
class Summary(Checked):
    """`metrics` has model, split, metric and value; `rejects` has source, reason and row."""

    job: str
    metrics: pd.DataFrame
    rejects: DataFrame
    findings: Findings
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def metric_rows(figures: dict[tuple[str, str], dict[str, float]]) -> pd.DataFrame:
    """Figures by (model, split), as the rows of a metrics table."""
    rows = [
        (model, split, metric, float(value))
        for (model, split), values in figures.items()
        for metric, value in values.items()
    ]
    return pd.DataFrame(rows, columns=["model", "split", "metric", "value"])
