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

progress = logging.getLogger("lossml").info


@dataclass(frozen=True)
class Check:
    name: str
    level: Literal["ok", "warning"]
    figure: float
    message: str


class Findings:
    """`notes` has all that there is to tell, in the order found: the warnings are among them."""

    def __init__(self, *earlier: "Findings") -> None:
        self.notes: list[str] = []
        self.checks: list[Check] = []
        for other in earlier:
            self.add(other)

    @property
    def warnings(self) -> list[str]:
        return [check.message for check in self.checks if check.level == "warning"]

    def add(self, other: "Findings") -> None:
        self.note(*other.notes)
        self.checks += [check for check in other.checks if check not in self.checks]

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
