"""What changed between two runs of a job."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lossml_spark.report.results import Results, triangle_totals
from lossml_spark.stored import table_from_state
from lossml_spark.warehouse.log import Entry


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Settings by their dotted keys, without those that are not set."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            yield from flattened(
                {str(n): item for n, item in enumerate(value, 1)}, f"{prefix}{key}."
            )
        elif value not in (None, []):
            yield f"{prefix}{key}", value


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


def moved(before: tuple[Entry, Results], after: tuple[Entry, Results]) -> pd.DataFrame:
    """The job's main figures, the greatest change first. Those that stayed are left out."""
    old, new = _figures(*before), _figures(*after)
    table = pd.concat({"before": old, "now": new}, axis=1).astype(float)
    table["change"] = table["now"] / table["before"].where(table["before"] != 0) - 1
    is_same = (table["change"].abs() < 1e-9) | (table["now"] == table["before"])
    table = table[~is_same].dropna(how="all")
    table = table.sort_values("change", key=abs, ascending=False, kind="stable")
    return table.rename_axis("figure").reset_index()


def _figures(run: Entry, results: Results) -> pd.Series:
    """By a name that means the same thing in every run: a group's number would not."""
    figures: dict[str, float] = {}
    match run.job:
        case "exposure":
            years = table_from_state(run.findings["table"]).set_index("year")
            cells = years.drop(columns=["records", "days"]).stack()
            figures = {f"{name.replace('_', ' ')}, {year}": v for (year, name), v in cells.items()}
        case "risk_tree":
            groups = results.table("groups")
            figures = {f"pure premium: {g.rule}": g.pure_premium for g in groups.itertuples()}
            figures["pure premium: the book"] = (
                groups["aggregate_mean"].sum() / groups["exposure"].sum()
            )
        case "severity":
            rates = results.table("territories").drop_duplicates("territory")
            figures = {f"relativity of {r.territory}": r.relativity for r in rates.itertuples()}
            figures["clusters"] = len(results.table("clusters"))
        case "triangle_reserve":
            keys, totals = triangle_totals(results)
            figures = {
                ", ".join(["reserve", *row[keys]]): row["mean"] for _, row in totals.iterrows()
            }
            figures["reserve"] = totals["mean"].sum()
        case "claim_reserve":
            for total in results.table("totals").itertuples():
                name = "reserve" if pd.isna(total.origin) else f"reserve, {total.origin:.0f}"
                figures[name] = total.reserve
        case _:
            metrics = results.table("metrics").query("~metric.str.endswith('seconds')")
            figures = {f"{m.metric} of {m.model}": m.value for m in metrics.itertuples()}
    return pd.Series(figures, dtype=float)
