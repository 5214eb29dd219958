"""The reserve review job."""

from datetime import date

import pandas as pd

from lossml_jobs.job import Job, Outcome, publish
from lossml_spark import ConfigError, InputError, ReserveReview, Source
from lossml_spark.core.formatting import counted, money
from lossml_spark.experience.triangles.histories import ClaimHistories, OriginType
from lossml_spark.exposure.layout import HISTORIES, RECORDS
from lossml_spark.warehouse.run import Run

_SHOWN = ["paid", "case_reserve", "ibnr", "reserve", "ultimate", "standard_error"]


class ReserveReviewJob(ReserveReview, Job):
    section = "reserve_review"
    purpose = "Review reserves by the chain ladder and the other usual methods."

    triangles: Source | None = None
    origin_type: OriginType | None = None
    previous_ultimates: Source | None = None

    def run(self, run: Run) -> Outcome:
        if self.triangles and self.origin_type:
            raise ConfigError(
                "origin_type is for the exposure job's claims. With triangles, set columns.origin "
                "to the accident, policy or report date."
            )
        summary = self.estimate(self.triangles or self._claims(run), self.previous_ultimates)
        publish(run, summary)

        selected = summary.tables["selected"]
        totals = selected[selected["origin"].isna()]
        if len(totals) == 1:
            shown = selected.assign(origin=selected["origin"].astype("string").fillna("total"))
            shown = shown[["origin", *_SHOWN]]
            shown = shown.iloc[::-1] if len(shown) > 20 else shown  # or the total is cut off
        else:
            shown = totals.sort_values(["reserve", "ibnr"], ascending=False)[[*self.keys, *_SHOWN]]
        headline = self._headline(totals, summary.tables.get("provisions"))
        return Outcome(headline, shown.dropna(axis=1, how="all"), summary.findings)

    def _claims(self, run: Run) -> ClaimHistories:
        exposure = run.log.last_complete("exposure")
        if exposure is None or not run.can_read(HISTORIES):
            raise InputError(
                f"{run.job} names no triangles, and {run.store.location} has no {HISTORIES}: "
                "set triangles, or run the exposure job with claims first."
            )
        as_of = date.fromisoformat(exposure.configuration["as_of"])
        records = run.read(RECORDS)
        return ClaimHistories(run.read(HISTORIES), records, as_of, self.origin_type or "accident")

    def _headline(self, totals: pd.DataFrame, provisions: pd.DataFrame | None) -> str:
        total = totals[_SHOWN].sum(min_count=1)
        triangles = counted(totals["ultimate"].count(), "triangle")
        if provisions is None:
            return f"IBNR of {money(total['ibnr'])} for {triangles}, on top of the case reserves."
        words = f"A reserve of {money(total['reserve'])} for {triangles}"
        if pd.notna(total["ibnr"]):
            words += f": {money(total['case_reserve'])} of case reserves"
            words += f" and {money(total['ibnr'])} of IBNR"
        if any(self.discount):
            words += f". Discounted, it is {money(provisions['discounted'].sum())}"
        if provisions["margin"].notna().all():
            margin = money(provisions["margin"].sum())
            words += f". The margin to {100 * self.percentile:g}% is {margin}"
            words += ", with no credit for diversity" * (len(provisions) > 1)
        return f"{words}."
