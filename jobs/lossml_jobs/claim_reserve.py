"""The claim reserve job: a valuation or, where there is no as_of_year, the study."""

from typing import Literal

import pandas as pd

from lossml_jobs.job import Job, Outcome, publish, publish_model
from lossml_spark import ClaimReserving, Source
from lossml_spark.core.formatting import counted, listing
from lossml_spark.reserving.claims.estimator import STUDY
from lossml_spark.warehouse.run import Run

_SHOWN = [
    "origin",
    "claims",
    "reserve",
    "reopened",
    "unreported",
    "total",
    "total_p05",
    "total_p95",
    "chain_ladder",
]


class ClaimReserveJob(ClaimReserving, Job):
    section = "claim_reserve"
    purpose = "Estimate a reserve for each reported claim, and for those to come."

    claims: Source
    dated_payments: Source | None = None
    mode: Literal["valuation", "study"] | None = None

    @property
    def logged_as(self) -> str:
        is_study = self.mode == "study" if self.mode else self.as_of_year is None
        return STUDY if is_study else self.section

    def run(self, run: Run) -> Outcome:
        if self.logged_as == STUDY:
            summary = self.study(self.claims, self.dated_payments)
            publish(run, summary, own_names={"study": "claim_study_ages"})
            table = summary.metrics.pivot(
                index="model", columns="metric", values="value"
            ).sort_values("mse")
            headline = (
                f"Of {counted(len(table), 'model')}, {table.index[0]} has the least squared error "
                "in cross-validation, summed over ages."
            )
            return Outcome(headline, table.reset_index(), summary.findings)

        model = self.fit(self.claims, self.dated_payments)
        publish_model(run, model, {"reserves": model.reserves}, {"reserves": "claim_reserves"})
        totals = model.summary.tables["totals"]
        return Outcome(self._headline(totals), _shown(totals), model.summary.findings)

    def _headline(self, totals: pd.DataFrame) -> str:
        total = totals.drop(columns="origin").iloc[-1]
        headline = (
            f"A reserve of {total['reserve']:,.0f} for {counted(total['claims'], 'claim')} "
            f"reported by the end of {self.as_of_year}."
        )
        more = {"reopened": "closed claims", "unreported": "unreported claims"}
        parts = [f"{total[c]:,.0f} for {words}" for c, words in more.items() if abs(total[c]) >= 1]
        if not parts:
            return headline
        return (
            f"{headline} With {listing(parts)}, the total is {total['total']:,.0f} "
            f"(5% to 95%: {total['total_p05']:,.0f} to {total['total_p95']:,.0f})."
        )


def _shown(totals: pd.DataFrame) -> pd.DataFrame:
    origin = [*totals["origin"][:-1].astype(int).astype(str), "total"]
    shown = totals[_SHOWN].assign(origin=origin)
    if totals["later_paid"].any():
        shown = shown.join(totals[["later_paid", "later_paid_unreported"]])
    return shown.dropna(axis=1, how="all")
