"""Reserves for any number of triangles, with triangles × distributions spread over executors."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from lossml_spark.errors import ConfigError, InputError
from lossml_spark.extras import require_extra
from lossml_spark.fan_out import fan_out, task_slots
from lossml_spark.reserving.triangles import tables
from lossml_spark.reserving.triangles.cells import read_triangles
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_spark.session import get_spark
from lossml_spark.sources.source import Input
from lossml_spark.summary import Summary, counted, metric_rows, progress
from lossml_udfs.triangles.quantiles import QUANTILES
from lossml_udfs.triangles.reserve import Fitted, fit
from lossml_udfs.triangles.triangle import HopelessError, Triangle

Key = tuple[str, ...]
_FITS_A_SLOT = 40  # in one wave
_RESERVE_COLUMNS = [
    "distribution",
    "selected",
    "period",
    "mean",
    "sd",
    *QUANTILES,
    "flags",
    "cause",
]
_TEXT_COLUMNS = ("distribution", "flags", "cause")
_TAKEN = {
    *_RESERVE_COLUMNS,
    "origin",
    "kind",
    "step",
    "factor",
    "paid",
    "reserve",
    "actual",
    "run_id",
}


class TriangleReserving(TriangleSettings):
    """Row and column factors with shrunk changes of slope (Venter), beside the chain ladder."""

    def estimate(self, triangles: Input) -> Summary:
        """The summary's tables are reserves, calendar, fits, factors, chain_ladder and backtest."""
        require_extra("reserving", ["jax", "numpyro", "arviz_stats"])
        for name in self.keys:
            if name.lower() in _TAKEN:
                raise ConfigError(f"keys: {name} is a column of the results. Derive another name.")
        read = read_triangles(triangles, self)
        found = {key: self._checked(triangle) for key, triangle in read.found.items()}
        fits = self._fit_all({key: t for key, t in found.items() if isinstance(t, Triangle)})
        parts = defaultdict(list)
        for key, triangle in found.items():
            for name, rows in self._rows(triangle, fits[key]):
                parts[name].append(
                    pd.DataFrame(dict(zip(self.keys, key, strict=True)) | dict(rows))
                )
        results = {name: self._finished(name, own) for name, own in parts.items()}
        totals = results["reserves"].query("selected and origin.isna()")
        if totals["mean"].isna().all():
            raise InputError(
                f"No triangle can be reserved. For the first, {totals['cause'].iloc[0]}."
            )
        figures = _figures(results, totals)
        notes = read.screening.notes + self._notes(found, results, totals, figures)
        return Summary(metric_rows(figures), read.screening.rejects, notes, results)

    def _checked(self, triangle: Triangle | str) -> Triangle | str:
        try:
            if isinstance(triangle, Triangle):
                triangle.as_of(self._last_period()).check()
        except HopelessError as error:
            return str(error)
        return triangle

    def _fit_all(self, triangles: Mapping[Key, Triangle]) -> dict[Key, dict[str, Fitted]]:
        """A worker keeps what it has compiled, so fits of one shape go together."""
        spark, as_of, method = get_spark(), self._last_period(), self._method
        by_shape = sorted(triangles, key=lambda key: triangles[key].as_of(as_of).values.shape)
        wanted = [(key, name) for name in dict.fromkeys(self.distributions) for key in by_shape]
        slots, fits = task_slots(spark), defaultdict[Key, dict[str, Fitted]](dict)
        for first in range(0, len(wanted), size := _FITS_A_SLOT * slots):
            progress(f"Fitting: {first:,} of {counted(len(wanted), 'fit')}")
            wave = wanted[first : first + size]
            units = [(triangles[key], as_of, name, method) for key, name in wave]
            done = fan_out(spark, units, lambda unit: fit(*unit), most_tasks=16 * slots)
            for (key, name), fitted in zip(wave, done, strict=True):
                fits[key][name] = fitted
        return fits

    def _rows(
        self, triangle: Triangle | str, fits: Mapping[str, Fitted]
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        if isinstance(triangle, str):
            yield from tables.hopeless_rows(triangle)
        else:
            yield from tables.fitted_rows(fits)
            yield from tables.chain_ladder_rows(triangle, self._last_period())

    def _finished(self, name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat([part.dropna(axis=1, how="all") for part in parts], ignore_index=True)
        columns = list(dict.fromkeys(column for part in parts for column in part))
        table = table.reindex(
            columns=[*self.keys, *_RESERVE_COLUMNS] if name == "reserves" else columns
        )
        if name == "fits":
            table = table.reindex(columns=[*table.columns.drop("cause", errors="ignore"), "cause"])
        types = dict.fromkeys(_TEXT_COLUMNS, object) | {"converged": "boolean"}
        table = table.astype({column: kind for column, kind in types.items() if column in table})
        if "period" in table:
            labels = [
                None if np.isnan(period) else self._label(int(period)) for period in table["period"]
            ]
            table["period"] = pd.array(labels, "Int64" if self.period == "year" else object)
        return table if name == "calendar" else table.rename(columns={"period": "origin"})

    def _notes(
        self,
        found: Mapping[Key, Triangle | str],
        results: Mapping[str, pd.DataFrame],
        totals: pd.DataFrame,
        figures: Mapping[tuple[str, str], Mapping[str, float]],
    ) -> list[str]:
        notes = ["Reserves run to each triangle's last lag: there is no tail."]
        seen = [t.as_of(self._last_period()) for t in found.values() if isinstance(t, Triangle)]
        if holes := sum(
            int(np.sum(np.isnan(t.increments) & ~t.future & (t.latest[:, None] >= 0))) for t in seen
        ):
            notes.append(
                f"{counted(holes, 'past increment')} unknown, from missing cells, and left out of "
                f"the fit."
            )
        if behind := sum(bool(np.any(t.future & (t.diagonal < t.diagonals))) for t in seen):
            notes.append(
                f"In {counted(behind, 'triangle')} an origin stops short of the last diagonal, and "
                f"is reserved from there."
            )
        if short := sum(t.latest.min() < 0 or len(t.values) < t.diagonals for t in seen):
            notes.append(
                f"In {counted(short, 'triangle')} an origin up to the last diagonal has no cell or "
                f"payment, and so no reserve."
            )
        if self.method == "mode":
            notes.append("The mode has no distribution, so it has no quantiles and no backtest.")
        for name, left_out in results["fits"].dropna(subset="cause").groupby("distribution"):
            notes.append(
                f"{name} is left out for {counted(len(left_out), 'triangle')}, the first because "
                f"{left_out['cause'].iloc[0]}."
            )
        if len(causes := totals["cause"].dropna()):
            notes.append(
                f"No reserve for {counted(len(causes), 'triangle')}, the first because "
                f"{causes.iloc[0]}."
            )
        if len(flags := totals["flags"].dropna()):
            notes.append(
                f"{counted(len(flags), 'selected fit')} flagged after a second try: "
                f"{flags.value_counts().to_dict()}."
            )
        for (model, split), own in figures.items():
            if split == "test":
                notes.append(
                    f"Backtest of {model} on {counted(own['triangles'], 'triangle')}: 90% "
                    f"intervals cover "
                    f"{own['coverage_90']:.0%}, KS distance {own['ks_distance']:.3f}."
                )
        return notes


def _figures(
    results: Mapping[str, pd.DataFrame], totals: pd.DataFrame
) -> dict[tuple[str, str], dict[str, float]]:
    ladder = results["chain_ladder"].query("origin.isna()")["reserve"]
    figures = {
        ("selected", "train"): {
            "triangles": totals["mean"].count(),
            "reserve": totals["mean"].sum(),
        },
        (tables.MACK, "train"): {"triangles": ladder.count(), "reserve": ladder.sum()},
    }
    if (backtest := results.get("backtest")) is not None:
        chosen = {
            "selected": backtest["selected"],
            tables.MACK: backtest["distribution"] == tables.MACK,
        }
        figures |= {
            (k, "test"): tables.calibration(backtest[rows])
            for k, rows in chosen.items()
            if rows.any()
        }
    return figures
