"""What changed between two runs of a job."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lossml_spark.core.formatting import in_words
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section
from lossml_spark.warehouse.log import Entry


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Settings by their dotted keys and in words, without those that are not set."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            yield from flattened(
                {str(n): item for n, item in enumerate(value, 1)}, f"{prefix}{key}."
            )
        elif value not in (None, []):
            yield f"{prefix}{key}", in_words(value)


def causes(before: Entry, after: Entry) -> list[str]:
    old, new = (dict(flattened(run.configuration)) for run in (before, after))
    found = [
        f"{key} went from {old.get(key, 'unset')} to {new.get(key, 'unset')}."
        for key in dict.fromkeys([*new, *old])
        if old.get(key) != new.get(key)
    ]
    for name, state in after.inputs.items():
        if name in before.inputs and state != before.inputs[name] and name not in after.outputs:
            what = "lossml or the time zone" if name == "environment" else Path(name).name
            found.append(f"{what} changed.")
    return found


def moved(section: Section, before: Results, after: Results) -> pd.DataFrame:
    """The job's main figures, the greatest change first. Those that stayed are left out."""
    old, new = (pd.Series(section.figures(own), dtype=float) for own in (before, after))
    table = pd.concat({"before": old, "now": new}, axis=1).astype(float)
    table["change"] = table["now"] / table["before"].where(table["before"] != 0) - 1
    is_same = (table["change"].abs() < 1e-9) | (table["now"] == table["before"])
    table = table[~is_same].dropna(how="all")
    table = table.sort_values("change", key=abs, ascending=False, kind="stable")
    return table.rename_axis("figure").reset_index()
