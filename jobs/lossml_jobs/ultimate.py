"""The ultimate job: development, trend and on-level premium, between exposure and the models."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from lossml_jobs.job import ULTIMATE_RECORDS, Job, Outcome, exposure_table, publish
from lossml_spark import InputError, Source, UltimateLosses
from lossml_spark.core.formatting import counted, money
from lossml_spark.exposure.layout import HISTORIES, RECORDS
from lossml_spark.sources.table import Table
from lossml_spark.warehouse.run import Run

_REVIEWED = "reserve_review_ultimates"
_SHOWN = ["year", "exposure", "claims", "paid", "case", "development", "unreported", "trend"]


class UltimateJob(UltimateLosses, Job):
    section = "ultimate"
    purpose = "Develop the exposure job's claims to ultimate, and trend them."

    ultimates: (
        Annotated[
            Literal["reserve_review"] | dict[int, float] | Source, Field(union_mode="left_to_right")
        ]
        | None
    ) = None

    def run(self, run: Run) -> Outcome:
        records = exposure_table(run, RECORDS)
        histories = run.read(HISTORIES) if run.can_read(HISTORIES) else None
        as_of = date.fromisoformat(run.writer_of(RECORDS).configuration["as_of"])
        given = _reviewed(run, as_of) if self.ultimates == "reserve_review" else self.ultimates
        ultimate = self.develop(records, histories, as_of=as_of, ultimates=given)
        publish(run, ultimate, {"records": ultimate.records}, {"records": ULTIMATE_RECORDS})

        figures, years = ultimate.metrics.set_index("metric")["value"], ultimate.tables["years"]
        headline = (
            f"A pure premium of {money(figures['pure_premium'])}, from "
            f"{counted(figures['claims'], 'claim')} and {figures['exposure']:,.1f} years of "
            f"exposure: {ultimate.basis}."
        )
        shown = years.filter([*_SHOWN, "trended", "pure_premium", "loss_ratio"])
        return Outcome(headline, shown, ultimate.findings)


def _reviewed(run: Run, as_of: date) -> Table:
    if not run.can_read(_REVIEWED):
        raise InputError('ultimates = "reserve_review" needs a run of that job in the warehouse.')
    review = run.writer_of(_REVIEWED).configuration
    is_calendar = review["year_end"] in (None, 12) and review["origin_type"] in (None, "accident")
    is_whole = review["newest_origin"] == "whole" and (as_of.month, as_of.day) != (12, 31)
    if not is_calendar or is_whole:
        raise InputError(
            "ultimates needs a review by calendar accident year, with its newest year only up to "
            "as_of: check its year_end, origin_type and newest_origin."
        )
    return Table(_REVIEWED, run.read(_REVIEWED))
