"""The distribution of the reserve for any number of triangles."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.extras import require_extra
from lossml_spark.core.findings import Findings, Summary, metric_rows
from lossml_spark.experience.triangles.periods import Periods
from lossml_spark.experience.triangles.reader import read_triangles
from lossml_spark.experience.triangles.triangles import Key, Triangles
from lossml_spark.reserving.triangles import checks, evidence_checks, tables
from lossml_spark.reserving.triangles.against_review import check_against_review
from lossml_spark.reserving.triangles.cells import one_by_one
from lossml_spark.reserving.triangles.credibility import fit_credibility, gather
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_spark.reserving.triangles.totals import total_rows
from lossml_spark.reserving.triangles.venter import fit_venter
from lossml_spark.sources.source import Input
from lossml_udfs.review.stack import PAID, REPORTED
from lossml_udfs.review.tails import Curve
from lossml_udfs.triangles.quantiles import QUANTILES
from lossml_udfs.triangles.reserve import Fitted
from lossml_udfs.triangles.triangle import HopelessError, Triangle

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
    """By a credibility model of link ratios or by Venter's, beside the chain ladder."""

    def estimate(self, triangles: Input) -> Summary:
        """The tables are reserves, totals, calendar, fits, factors, chain_ladder and backtest."""
        if self.model == "venter":
            require_extra("reserving", ["jax", "numpyro", "arviz_stats"])
        for name in self.keys:
            if name.lower() in _TAKEN:
                raise ConfigError(f"keys: {name} is a column of the results. Derive another name.")
        amounts = {PAID: self.columns.amount, REPORTED: self.columns.reported}
        read = read_triangles(triangles, self, {k: name for k, name in amounts.items() if name})
        return self.reserve(read)

    def reserve(self, read: Triangles) -> Summary:
        """As `estimate`, for triangles that have been read."""
        results = self._results(read)
        totals = results["reserves"].query("selected and origin.isna()")
        if totals["mean"].isna().all():
            raise InputError(
                f"No triangle can be reserved. For the first, {totals['cause'].iloc[0]}."
            )
        figures = _figures(results, totals)
        findings = read.screening.findings
        checks.check_ladder(findings, results["chain_ladder"])
        checks.check_reserved(findings, totals)
        if self.model == "venter":
            checks.check_fits(findings, results["fits"], totals, self)
        else:
            self._add_totals(findings, results, totals.dropna(subset="mean"))
        flags = check_against_review(findings, read, totals, self, self._tail(results["fits"]))
        results["reserves"].loc[totals.index, "flags"] = [
            ", ".join(filter(None, both)) or None
            for both in zip(totals["flags"].fillna(""), flags, strict=True)
        ]
        checks.check_backtest(findings, figures)
        metrics = metric_rows(figures)
        return Summary("triangle_reserve", metrics, read.screening.rejects, findings, results)

    def _results(self, read: Triangles) -> dict[str, pd.DataFrame]:
        as_of = read.grid.newest_origin
        found = {key: self._checked(own, as_of) for key, own in one_by_one(read).items()}
        fits = self._fits({k: own for k, own in found.items() if isinstance(own, Triangle)}, read)
        parts = defaultdict(list)
        for key, triangle in found.items():
            for name, rows in self._rows(triangle, fits.get(key, {}), as_of):
                parts[name].append(
                    pd.DataFrame(dict(zip(self.keys, key, strict=True)) | dict(rows))
                )
        return {name: self._finished(name, own, read.grid.periods) for name, own in parts.items()}

    def _checked(self, triangle: Triangle | str, as_of: int) -> Triangle | str:
        try:
            if isinstance(triangle, Triangle):
                seen = triangle.as_of(as_of)
                (seen if self.model == "venter" else replace(seen, exposure=None)).check()
        except HopelessError as error:
            return str(error)
        return triangle

    def _fits(
        self, triangles: Mapping[Key, Triangle], read: Triangles
    ) -> dict[Key, dict[str, Fitted]]:
        if not triangles:
            return {}
        if self.model == "venter":
            return fit_venter(triangles, read.grid, self)
        return fit_credibility(gather(triangles, read, self), self)

    def _tail(self, fits: pd.DataFrame) -> float | Curve:
        """For the review's paid methods, which cannot take theirs from reported amounts."""
        return fits["tail"].fillna(1).mean() if self.tail == "reported" else self.tail or 1.0

    def _add_totals(
        self, findings: Findings, results: dict[str, pd.DataFrame], totals: pd.DataFrame
    ) -> None:
        fits = results["fits"].query("selected")
        evidence_checks.check_origins(findings, results.pop("gaps"), self.keys)
        evidence_checks.check_trends(findings, fits, totals["mean"].sum())
        evidence_checks.check_tail(findings, fits, totals["mean"].sum(), self)
        discounted = fits[["discounted", "discounted_sd"]].set_axis(totals.index)
        results["totals"] = total_rows(totals.join(discounted), self)
        checks.note_totals(findings, results["totals"], self)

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
