"""The reserve review's exhibits: its tables laid out as an actuary reads them, and as xlsx."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Summary
from lossml_spark.report.results import Results, of_fit, of_run
from lossml_spark.report.spreadsheets import Look, write_workbook
from lossml_spark.reserving.review.estimator import REVIEW
from lossml_spark.reserving.review.tables import AVERAGES
from lossml_spark.storage.paths import Place, as_place, suffix_of, writing_file
from lossml_spark.warehouse.warehouse import Warehouse
from lossml_udfs.review.stack import COUNT, PAID, REPORTED

FACTOR_ROWS = [*AVERAGES, "selected", "to_ultimate"]
# From well below a step's average to well above it. Black text reads on all of them.
HEAT = ["6BAED6", "9ECAE1", "DEEBF7", "FFFFFF", "FEE6CE", "FDBE85", "FD8D3C"]
HEAT_EDGES = [-2, -1.25, -0.5, 0.5, 1.25, 2]
_PROPER_NAMES = {
    "bornhuetter_ferguson": "Bornhuetter-Ferguson",
    "benktander": "Benktander",
    "cape_cod": "Cape Cod",
    "munich": "Munich",
}
_MOST_TRIANGLES = 200
_AMOUNT = Look("#,##0")
_SMALL_AMOUNT = Look("#,##0.00")
_FACTOR = Look("0.0000")
_SHARE = Look("0.0%")


def keys_of(results: Results) -> list[str]:
    selected = results.table("selected")
    return list(selected.columns[: selected.columns.get_loc("origin")])


def totals_by_size(results: Results) -> pd.DataFrame:
    """Each triangle's selected total, the largest reserve first."""
    selected = results.table("selected")
    totals = selected[selected["origin"].isna() & selected["ultimate"].notna()]
    return totals.sort_values(["reserve", "ibnr"], ascending=False, key=abs, kind="stable")


def rows_of(results: Results, table: str, triangles: pd.DataFrame) -> pd.DataFrame:
    """A table's rows for these triangles, with each origin as text."""
    rows = results.table(table)
    if (keys := keys_of(results)) and not rows.empty:
        rows = rows.merge(triangles[keys], on=keys)
    if "origin" not in rows:
        return rows
    return rows.assign(origin=rows["origin"].convert_dtypes().astype("string").fillna("total"))


def across(rows: pd.DataFrame, down: Sequence[str], over: str, values: str) -> pd.DataFrame:
    """`values` with a row for each of `down`, in the order given, and a column for each `over`."""
    wide = rows.pivot(index=list(down), columns=over, values=values)
    order = rows.drop_duplicates(list(down)).set_index(list(down)).index
    return wide.reindex(index=order).rename_axis(columns=None)


def method_names(ultimates: pd.DataFrame) -> pd.Series:
    names = ultimates["method"].replace(_PROPER_NAMES).str.replace("_", " ")
    return (ultimates["basis"] + " ").fillna("") + names


def write_exhibits(source: Summary | Warehouse, path: str | Path) -> Place:
    """A workbook of a reserve review: from its summary, or from a warehouse's last run of it."""
    if suffix_of(path := as_place(path)) != ".xlsx":
        raise ConfigError(f"{path} must end in .xlsx.")
    results, checks = _results(source)
    keys = keys_of(results)
    totals = totals_by_size(results)
    shown = totals.head(_MOST_TRIANGLES)
    if len(shown) < len(totals):
        cut = f"The sheets by origin hold the {len(shown)} largest of {len(totals):,} triangles."
        checks = pd.concat([checks, pd.DataFrame([{"level": "note", "message": cut}])])

    selected = results.table("selected")
    ultimates = rows_of(results, "ultimates", shown)
    ultimates = ultimates.assign(method=method_names(ultimates))
    by_method = across(ultimates, [*keys, "origin"], "method", "ultimate")
    cells = rows_of(results, "triangles", shown)
    bases = [basis for basis in (PAID, REPORTED, COUNT) if basis in cells]
    cells = cells.melt([*keys, "origin", "age"], bases, "basis", "_amount")
    factors = rows_of(results, "factors", shown)
    factors = factors.melt([*keys, "basis", "age"], FACTOR_ROWS, "_average", "_factor")
    links = rows_of(results, "links", shown)
    place = [*keys, "basis", "origin"]
    sheets = {
        "Checks": checks,
        "Totals": selected[selected["origin"].isna()].drop(columns="origin"),
        "Selected": rows_of(results, "selected", shown),
        "Ultimates by method": by_method[ultimates["method"].unique()].reset_index(),
        "Triangles": across(cells, place, "age", "_amount").reset_index(),
        "Link ratios": across(links, place, "age", "ratio").reset_index(),
        "Averages and selections": across(factors, [*keys, "basis", "_average"], "age", "_factor")
        .reset_index()
        .rename(columns={"_average": "average"}),
        "Residuals": across(links, place, "age", "residual").reset_index(),
        "Ranges": results.table("ranges"),
        "Cash flows": rows_of(results, "cash_flows", shown),
        "Provisions": results.table("provisions"),
        "Movement": rows_of(results, "movement", shown),
        "Backtest": rows_of(results, "backtest", shown),
        "Selections": results.table("selections"),
    }
    sheets = {name: _tidy(rows, keys) for name, rows in sheets.items() if not rows.empty}
    amount = _AMOUNT if totals["ultimate"].abs().max() >= 10_000 else _SMALL_AMOUNT
    looks = {name: _looks(rows, amount) for name, rows in sheets.items()}
    looks["Checks"] = _looks(sheets["Checks"], _FACTOR)
    looks["Averages and selections"] = _looks(sheets["Averages and selections"], _FACTOR)
    if not links.empty:
        heat = links.assign(look=list(map(_heated, links["residual"], links["used"])))
        heat = across(heat, place, "age", "look").reset_index().rename(columns=str)
        for name in ("Link ratios", "Residuals"):
            looks[name] = heat.loc[sheets[name].index, sheets[name].columns]
    with writing_file(path) as draft:
        write_workbook(sheets, draft, looks)
    return path


def _results(source: Summary | Warehouse) -> tuple[Results, pd.DataFrame]:
    """With the checks, and the notes after them."""
    if isinstance(source, Warehouse):
        if (run := source.log.last_complete(REVIEW)) is None:
            raise InputError(f"{source.location} has no complete run of {REVIEW}.")
        results = of_run(source.store, run, {})
        checks = results.table("checks")
        notes = run.findings["notes"]
    elif isinstance(source, Summary) and source.job == REVIEW:
        results = of_fit(source)
        checks = source.checks
        notes = source.notes
    else:
        raise ConfigError("Only a reserve review has exhibits.")
    others = [note for note in notes if note not in set(checks["message"])]
    return results, pd.concat([checks, pd.DataFrame({"level": "note", "message": others})])


def _tidy(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Each triangle's rows together, and no column that is empty."""
    rows = rows.reset_index(drop=True).dropna(axis=1, how="all").rename(columns=str)
    order = [name for name in [*keys, "basis"] if name in rows and "selection" not in rows]
    return rows.sort_values(order, kind="stable") if order else rows


def _looks(rows: pd.DataFrame, usual: Look) -> pd.DataFrame:
    def look(name: str) -> Look | None:
        if rows[name].dtype != float:
            return None
        return _SHARE if name in ("loss_ratio", "error") else usual

    return pd.DataFrame({name: [look(name)] * len(rows) for name in rows})


def _heated(residual: float, is_used: bool) -> Look:
    fill = HEAT[np.searchsorted(HEAT_EDGES, np.nan_to_num(residual))]
    return Look("0.000", fill, is_struck=not is_used)
