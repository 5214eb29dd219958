"""A table's values as a person reads them, on the terminal and in the report."""

import re
from typing import Any

import pandas as pd

_PERCENTAGES = {"fse", "change", "loss_ratio"}
_LONGEST = 2000


def is_number_column(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and column.dtype != bool


def cell_text(value: Any, column: str) -> str:
    """
    >>> cell_text(12345.678, "paid"), cell_text(2024.0, "origin"), cell_text(0.05, "change")
    ('12,345.68', '2024', '5.0%')
    """
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float) and column in _PERCENTAGES:
        return f"{value:.1%}"
    if isinstance(value, float) and not value.is_integer():
        return f"{value:,.2f}" if abs(value) >= 100 else f"{value:#.4g}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        is_label = re.search(r"(?i)year|origin|^id|id$", column)
        return f"{int(value):{'' if is_label else ','}}"
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value)[: _LONGEST + 1])
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "..."
