"""The exposure job's claims as a ledger, and its records as each origin's exposure."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Literal

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing
from lossml_spark.experience.triangles.layout import PlaceColumns, TriangleLayout, day_of
from lossml_spark.experience.triangles.periods import MONTHS, Day, Grid, Periods
from lossml_spark.experience.triangles.triangles import Placed
from lossml_spark.exposure.layout import HISTORIES, RECORDS
from lossml_spark.sources.table import Table, key_names
from lossml_udfs.review.stack import PAID, REPORTED

OriginType = Literal["accident", "policy", "report"]
_ORIGINS = {"accident": "claim_date", "policy": "term_start", "report": "report_date"}
_SCOPE = {
    "policy": "By policy period, the reserve includes the claims to come on unexpired policies.",
    "report": "By report period, the reserve is only for the claims that have been reported.",
}


@dataclass(frozen=True)
class ClaimHistories:
    """The tables `exposure_claim_histories` and `exposure_records`, as known on `as_of`."""

    histories: DataFrame
    records: DataFrame | None
    as_of: date
    origin_type: OriginType = "accident"

    def ledger(self) -> tuple[Table, dict[str, str]]:
        """With the column of each basis that the claims give."""
        origin = _ORIGINS[self.origin_type]
        names = ["transaction_date", origin, PAID, REPORTED]
        given = self.histories.agg(*(F.count(name).alias(name) for name in names)).collect()[0]
        if not given["transaction_date"]:
            raise InputError(
                "The exposure job has only a snapshot of each claim, and triangles need its "
                "history: give that job claim_transactions, or give this one triangles."
            )
        if not given[origin]:
            raise InputError(f"Origins by {self.origin_type} need exposure.columns.{origin}.")
        amounts = {basis: basis for basis in (PAID, REPORTED) if given[basis]}
        return Table(HISTORIES, self.histories), amounts

    def layout(self, given: TriangleLayout) -> TriangleLayout:
        """The user's layout, with the columns and the valuation date of the histories."""
        periods = Periods(MONTHS[given.period or "year"], given.year_end)
        if given.as_of is not None and day_of("as_of", given.as_of, periods) > Day.of(self.as_of):
            raise ConfigError(f"as_of = {given.as_of} is after the exposure job's, {self.as_of}.")
        if given.cumulative or given.lags or given.columns.model_fields_set:
            raise ConfigError("cumulative, lags and columns describe a table: set triangles too.")
        columns = PlaceColumns(origin=_ORIGINS[self.origin_type], payment_date="transaction_date")
        as_of = self.as_of if given.as_of is None else given.as_of
        return given.model_copy(update={"columns": columns, "as_of": as_of})

    def with_exposure(self, placed: Placed, layout: TriangleLayout, findings: Findings) -> Placed:
        """An origin with exposure and no claim yet gets a cell of nothing, and so a reserve."""
        if self.origin_type in _SCOPE:
            findings.note(_SCOPE[self.origin_type])
            return placed
        if self.records is None:
            return placed
        if layout.newest_origin == "whole" and placed.grid.elapsed < 1:
            findings.note(
                "No exposure is used: the newest origin's is not known for its whole period."
            )
            return placed
        records = Table(RECORDS, self.records)
        measure = records.find("earned_premium") or "exposure"
        keys = dict(zip(key_names(len(layout.keys)), layout.keys, strict=True))
        shared = {own: name for own, name in keys.items() if records.find(name)}
        others = listing(name for own, name in keys.items() if own not in shared)
        findings.note(
            f"The exposure of an origin is its {measure.replace('_', ' ')}"
            + ("." if measure != "exposure" else ", in years.")
            + (f" Each {others} is set against all of it." if others else "")
        )
        earned = _earned(records, shared, measure, placed.grid)

        rows = placed.rows.drop(columns=["exposure", "most"]).assign(book=0)
        firsts = rows.groupby(["book", *keys])["origin"].min().rename("first").reset_index()
        earned = firsts.merge(earned.assign(book=0), on=["book", *shared])
        earned = earned[(earned["origin"] >= earned.pop("first")) & (earned["exposure"] > 0)]
        empty_cells = earned.assign(age=0, early=True, most=earned["exposure"])
        return replace(placed, rows=pd.concat([rows, empty_cells], ignore_index=True))


def _earned(records: Table, keys: dict[str, str], measure: str, grid: Grid) -> pd.DataFrame:
    """By keys and origin, up to the valuation. A record is shared out by its days in each month."""
    spells = records.frame.groupBy(
        *(records.text(name).alias(own) for own, name in keys.items()), "start_date", "end_date"
    ).agg(F.sum(records.number(measure)).alias("amount"))
    spells = spells.where(F.col("end_date") > F.col("start_date"))
    months = F.expr("sequence(trunc(start_date, 'month'), date_sub(end_date, 1), INTERVAL 1 MONTH)")
    month = F.col("month")
    after_valuation = F.lit(grid.valuation.as_date() + timedelta(1))
    end = F.least("end_date", F.add_months(month, 1), after_valuation)
    days = F.greatest(F.datediff(end, F.greatest("start_date", month)), F.lit(0))
    number = 12 * F.year(month) + F.month(month) - 1 - grid.periods.offset
    return (
        spells.withColumn("month", F.explode(months))
        .groupBy(*keys, F.floor(number / grid.periods.months).alias("origin"))
        .agg(F.sum(F.col("amount") * days / F.datediff("end_date", "start_date")).alias("exposure"))
        .toPandas()
    )
