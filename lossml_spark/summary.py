"""What a fit found besides the model, and the progress it reports on the way."""

import logging
from dataclasses import dataclass, field

import pandas as pd
from pyspark.sql import DataFrame

progress = logging.getLogger("lossml").info


@dataclass(frozen=True)
class Summary:
    """`metrics` has model, split, metric and value; `rejects` has source, reason and row."""

    metrics: pd.DataFrame
    rejects: DataFrame
    notes: list[str]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def metric_rows(figures: dict[tuple[str, str], dict[str, float]]) -> pd.DataFrame:
    """Figures by (model, split), as the rows of a metrics table."""
    rows = [
        (model, split, metric, float(value))
        for (model, split), values in figures.items()
        for metric, value in values.items()
    ]
    return pd.DataFrame(rows, columns=["model", "split", "metric", "value"])


def counted(number: float, noun: str) -> str:
    """
    >>> counted(1, "row"), counted(2500, "claim")
    ('1 row', '2,500 claims')
    """
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"
