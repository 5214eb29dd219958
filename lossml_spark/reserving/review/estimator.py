"""The reserve review of any number of triangles."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Summary, metric_rows, progress
from lossml_spark.core.formatting import counted
from lossml_spark.experience.triangles.histories import ClaimHistories
from lossml_spark.experience.triangles.reader import (
    open_triangles,
    read_triangles,
    triangles_of_claims,
)
from lossml_spark.experience.triangles.triangles import Triangles
from lossml_spark.reserving.review import checks, tables
from lossml_spark.reserving.review.previous import read_previous
from lossml_spark.reserving.review.ranges import bootstrap
from lossml_spark.reserving.review.reviewed import Reviewed
from lossml_spark.reserving.review.selections import selection_rows, with_choices
from lossml_spark.reserving.review.settings import ReviewSettings
from lossml_spark.sources.source import Input
from lossml_spark.sources.table import Table
from lossml_udfs.review.stack import COUNT, PAID, REPORTED
from lossml_udfs.review.ultimates import CHAIN_LADDER, SELECTED
from lossml_udfs.triangles.quantiles import QUANTILES

REVIEW = "reserve_review"
_WORST_ERROR = 0.5  # one wild triangle must not decide a backtest
_RESULT_COLUMNS = """
    origin age basis method latest ultimate reserve standard_error cause paid reported claim_count
    case_reserve ibnr one_year_error exposure loss_ratio claims ultimate_claims ratio used residual
    selected to_ultimate mean sd months until payment discounted margin provision opening experience
    selections new_exposure closing expected_paid actual_paid expected_reported actual_reported
    forecast actual error diagonal run_id
"""


class ReserveReview(ReviewSettings):
    """The chain ladder and its kin, a selected ultimate, and its errors and cash flows."""

    def estimate(
        self, triangles: Input | ClaimHistories, previous_ultimates: Input | None = None
    ) -> Summary:
        """The summary's first tables are `selected`, by origin, and `ultimates`, by method too."""
        for name in self.keys:
            if name.lower() in {*_RESULT_COLUMNS.split(), *tables.AVERAGES, *QUANTILES}:
                raise ConfigError(f"keys: {name} is a column of the results. Derive another name.")
        return self.review(self._read(triangles), previous_ultimates)

    def review(self, read: Triangles, previous_ultimates: Input | None = None) -> Summary:
        """As `estimate`, for triangles that have been read."""
        if not read.batches:
            cause = min(read.unusable.items())[1]
            raise InputError(f"{read.source}: no triangle can be reviewed, as {cause}.")
        previous = read_previous(previous_ultimates, read.grid, self)
        progress(f"Reviewing {counted(sum(len(own.keys) for own in read.batches), 'triangle')}")
        reviews = [Reviewed(*own, self.keys) for own in with_choices(read, self)]
        findings = read.screening.findings
        checks.check_review(findings, read, reviews, self)

        parts = defaultdict(list)
        simulated = bootstrap(reviews, self.bootstrap, self.seed)
        for reviewed, ranges in zip(reviews, simulated, strict=True):
            moved = previous.movement(reviewed)
            for name, rows in (
                *tables.selected_rows(reviewed),
                *tables.ultimate_rows(reviewed, ranges),
                *tables.triangle_rows(reviewed),
                *tables.range_rows(reviewed, ranges),
                *tables.provision_rows(reviewed, self),
                *(tables.movement_rows(reviewed, moved) if moved else ()),
                *tables.backtest_rows(reviewed),
            ):
                parts[name].append(rows)
        results = {name: self._finished(name, own, read) for name, own in parts.items()}
        results["selections"] = selection_rows(self)

        basis = reviews[0].basis
        figures = _figures(results, basis)
        if "movement" in results:
            when = read.grid.earlier(previous.steps_back).when()
            checks.note_movement(findings, results["movement"], basis, when, previous.source)
        checks.note_pattern_limits(findings, reviews, previous.steps_back)
        checks.note_backtest(findings, figures)
        findings.note(f"The valuation is at {read.grid.when()}.")
        return Summary(REVIEW, metric_rows(figures), read.screening.rejects, findings, results)

    def _read(self, given: Input | ClaimHistories) -> Triangles:
        if isinstance(given, ClaimHistories):
            return triangles_of_claims(given, self)
        table = open_triangles(given, self, self.columns.claim_id)
        return read_triangles(table, self, self._amounts(table), self.columns.claim_id)

    def _amounts(self, table: Table) -> dict[str, str]:
        """Beside reported amounts, paid ones are optional."""
        columns = self.columns
        paid = columns.paid or table.find("paid")
        if not paid and not columns.reported:
            paid = table.find("amount") or "paid"
        named = {PAID: paid, REPORTED: columns.reported, COUNT: columns.claim_count}
        return {basis: name for basis, name in named.items() if name}

    def _finished(self, name: str, parts: list[pd.DataFrame], read: Triangles) -> pd.DataFrame:
        table = pd.concat(parts, ignore_index=True)
        if name in ("selected", "ultimates"):
            table["cause"] = None
            if read.unusable:  # as selected totals, so that whoever adds those up meets them
                missing = pd.DataFrame(list(read.unusable), columns=self.keys)
                missing = missing.assign(cause=list(read.unusable.values()), method=SELECTED.name)
                table = pd.concat([table, missing.filter(table.columns)], ignore_index=True)
        if "origin" in table:
            codes, numbers = pd.factorize(table["origin"], use_na_sentinel=False)
            table["origin"] = read.grid.periods.labels(numbers).take(codes)
        return table


def _figures(
    results: dict[str, pd.DataFrame], basis: str
) -> dict[tuple[str, str], dict[str, float]]:
    """Totals by method, and each one's error in the backtest."""

    def by_method(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
        for (own_basis, method), own in rows.groupby(["basis", "method"], dropna=False, sort=False):
            yield method if pd.isna(own_basis) else f"{own_basis}_{method}", own

    figures = {}
    ultimates = results["ultimates"]
    for name, rows in by_method(ultimates[ultimates["origin"].isna()]):
        sums = rows[["ultimate", "reserve"]].sum(min_count=1).dropna()
        figures[name, "train"] = {"triangles": rows["ultimate"].count(), **sums}
    if "backtest" in results:
        errors = {
            name: rows["error"].abs().clip(upper=_WORST_ERROR)
            for name, rows in by_method(results["backtest"])
        }
        ladder = errors[f"{basis}_{CHAIN_LADDER}"].mean()
        for name, error in errors.items():
            figures[name, "test"] = {
                "triangles": error.count(),
                "error": error.mean(),
                "error_ratio": error.mean() / ladder if ladder > 0 else np.nan,
            }
    return figures
