"""Values as a person reads them: in a sentence, on the terminal and in the report."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

_PERCENTAGES = {"fse", "change", "loss_ratio"}
_LONGEST = 2000
_NO_CENTS_FROM = 10_000


def counted(number: float, noun: str) -> str:
    """
    >>> counted(1, "row"), counted(2500, "claim"), counted(2, "policy")
    ('1 row', '2,500 claims', '2 policies')
    """
    plural = re.sub("(?<=[^aeiou])y$", "ie", noun) + "s"
    return f"{number:,.0f} {noun if number == 1 else plural}"


def money(amount: float) -> str:
    """
    >>> money(16.8), money(18_680_855.61)
    ('16.80', '18,680,856')
    """
    return f"{amount:,.0f}" if abs(amount) >= _NO_CENTS_FROM else f"{amount:,.2f}"


def listing(items: Iterable[Any], most: int = 12, last: str = "and") -> str:
    """
    >>> listing([46, 37, 29]), listing("abcd", most=2)
    ('46, 37 and 29', 'a, b and 2 more')
    """
    words = [in_words(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def in_words(value: Any) -> str:
    """A setting or a key, without Python's spelling.

    >>> in_words(None), in_words(5e4), in_words({"county": "Cass", "open": True})
    ('unset', '50000', 'county = Cass, open = true')
    """
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {in_words(own)}" for key, own in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(in_words, value)) or "none"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "unset" if value is None else str(value)


def in_toml(names: Sequence[str]) -> str:
    """Columns as a setting takes them."""
    return json.dumps(names[0] if len(names) == 1 else list(names), ensure_ascii=False)


def is_number_column(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def column_text(column: pd.Series) -> list[str]:
    """Beside a large amount, the others lose their cents too.

    >>> column_text(pd.Series([12345.678, 250.5, 0.25], name="paid"))
    ['12,346', '250', '0.2500']
    >>> column_text(pd.Series([2024.0], name="origin")), column_text(pd.Series([0.05], name="fse"))
    (['2024'], ['5.0%'])
    """
    is_large = is_number_column(column) and bool((column.abs() >= _NO_CENTS_FROM).any())
    return [_cell_text(value, str(column.name), is_large) for value in column.tolist()]


def _cell_text(value: Any, column: str, is_large: bool) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool):
        return in_words(value)
    if isinstance(value, float) and column in _PERCENTAGES:
        return f"{value:.1%}"
    if isinstance(value, float) and not value.is_integer():
        return f"{value:,.{0 if is_large else 2}f}" if abs(value) >= 100 else f"{value:#.4g}"
    if isinstance(value, int | float):
        is_label = re.search(r"(?i)year|origin|^id|id$", column) and "paid" not in column.lower()
        return f"{int(value):{'' if is_label else ','}}"
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value)[: _LONGEST + 1])
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "..."
