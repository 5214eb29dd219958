"""Reserves for any number of triangles, with triangles × distributions spread over executors."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.extras import require_extra
from lossml_spark.core.fan_out import fan_out, in_waves, task_slots
from lossml_spark.core.findings import Summary, metric_rows, progress
from lossml_spark.core.formatting import counted
from lossml_spark.core.session import get_spark
from lossml_spark.experience.triangles.periods import Periods
from lossml_spark.experience.triangles.reader import read_triangles
from lossml_spark.experience.triangles.triangles import Key
from lossml_spark.reserving.triangles import checks, tables
from lossml_spark.reserving.triangles.cells import one_by_one
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_spark.sources.source import Input
from lossml_udfs.review.stack import PAID
from lossml_udfs.triangles.quantiles import QUANTILES
from lossml_udfs.triangles.reserve import Fitted, fit
from lossml_udfs.triangles.triangle import HopelessError, Triangle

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
        read = read_triangles(triangles, self, {PAID: self.columns.amount})
        as_of = read.grid.newest_origin
        found = {key: self._checked(own, as_of) for key, own in one_by_one(read).items()}
        fits = self._fit_all({key: t for key, t in found.items() if isinstance(t, Triangle)}, as_of)
        parts = defaultdict(list)
        for key, triangle in found.items():
            for name, rows in self._rows(triangle, fits[key], as_of):
                parts[name].append(
                    pd.DataFrame(dict(zip(self.keys, key, strict=True)) | dict(rows))
                )
        results = {
            name: self._finished(name, own, read.grid.periods) for name, own in parts.items()
        }
        totals = results["reserves"].query("selected and origin.isna()")
        if totals["mean"].isna().all():
            raise InputError(
                f"No triangle can be reserved. For the first, {totals['cause'].iloc[0]}."
            )
        figures = _figures(results, totals)
        findings = read.screening.findings
        checks.check_ladder(findings, results["chain_ladder"])
        checks.check_fits(findings, results["fits"], totals, self)
        checks.check_backtest(findings, figures)
        metrics = metric_rows(figures)
        return Summary("triangle_reserve", metrics, read.screening.rejects, findings, results)

    def _checked(self, triangle: Triangle | str, as_of: int) -> Triangle | str:
        try:
            if isinstance(triangle, Triangle):
                triangle.as_of(as_of).check()
        except HopelessError as error:
            return str(error)
        return triangle

    def _fit_all(
        self, triangles: Mapping[Key, Triangle], as_of: int
    ) -> dict[Key, dict[str, Fitted]]:
        """A worker keeps what it has compiled, so fits of one shape go together."""
        spark, method = get_spark(), self.fitting
        by_shape = sorted(triangles, key=lambda key: triangles[key].as_of(as_of).values.shape)
        wanted = [(key, name) for name in dict.fromkeys(self.distributions) for key in by_shape]
        units = [(triangles[key], as_of, name, method) for key, name in wanted]
        slots = task_slots(spark)
        run = partial(fan_out, spark, work=lambda unit: fit(*unit), most_tasks=16 * slots)
        done: list[Fitted] = []
        progress(f"Fitting: {counted(len(units), 'fit')}")
        for finished in in_waves(units, _FITS_A_SLOT * slots, run):
            done += finished
            progress(f"Fitting: {len(done):,} of {counted(len(units), 'fit')}")
        fits = defaultdict[Key, dict[str, Fitted]](dict)
        for (key, name), fitted in zip(wanted, done, strict=True):
            fits[key][name] = fitted
        return fits

    def _rows(
        self, triangle: Triangle | str, fits: Mapping[str, Fitted], as_of: int
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        if isinstance(triangle, str):
            yield from tables.hopeless_rows(triangle)
        else:
            yield from tables.fitted_rows(fits)
            yield from tables.chain_ladder_rows(triangle, as_of)

    def _finished(self, name: str, parts: list[pd.DataFrame], periods: Periods) -> pd.DataFrame:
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
            table["period"] = periods.labels(table["period"])
        return table if name == "calendar" else table.rename(columns={"period": "origin"})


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
