"""The triangle reserve job."""

import pandas as pd

from lossml_jobs.job import Job, Outcome, publish
from lossml_spark import Source, TriangleReserving
from lossml_spark.core.findings import Summary
from lossml_spark.core.formatting import counted, money
from lossml_spark.warehouse.run import Run

_SHOWN = ["mean", "sd", "p05", "p95", "p99_5", "flags"]


class TriangleReserveJob(TriangleReserving, Job):
    section = "triangle_reserve"
    purpose = "Estimate the distribution of reserves from triangles."

    triangles: Source

    def run(self, run: Run) -> Outcome:
        summary = self.estimate(self.triangles)
        publish(run, summary, own_names={"reserves": "triangle_reserves"})
        shown = self._shown(summary).dropna(axis=1, how="all")
        return Outcome(_headline(summary), shown, summary.findings)

    def _shown(self, summary: Summary) -> pd.DataFrame:
        reserves = summary.tables["reserves"]
        totals = reserves.query("origin.isna()")
        chosen = totals.query("selected")
        if self.model == "venter":
            fits = summary.tables["fits"].filter([*self.keys, "distribution", "elpd_loo", "cv_nll"])
            shown = [*self.keys, "distribution", "selected", *_SHOWN]
            return (totals if len(chosen) == 1 else chosen)[shown].merge(fits, how="left")
        if len(chosen) > 1:
            return chosen.sort_values("mean", ascending=False)[[*self.keys, *_SHOWN]]
        origins = reserves["origin"].astype("string").fillna("total")
        shown = reserves.assign(origin=origins)[["origin", *_SHOWN]]
        return shown.iloc[::-1] if len(shown) > 20 else shown  # or the total is cut off


def _headline(summary: Summary) -> str:
    means = summary.tables["reserves"].query("selected and origin.isna()")["mean"]
    ladder = summary.tables["chain_ladder"].query("origin.isna()")["reserve"]
    totals = summary.tables.get("totals", pd.DataFrame({"discounted": []}, dtype=bool))
    plain, discounted = (totals[totals["discounted"] == own] for own in (False, True))
    words = f"A reserve of {money(means.sum())} for {counted(means.count(), 'triangle')}"
    if len(plain) == 1:
        words += f" (90%: {money(plain['p05'].item())} to {money(plain['p95'].item())})"
    if ladder.count():
        words += f"; the chain ladder gives {money(ladder.sum())}"
        words += f" for {ladder.count():,}" * int(ladder.count() != means.count())
        words += " with no tail" * bool(
            (summary.tables["fits"].filter(["tail"]) != 1).any(axis=None)
        )
    if len(discounted):
        words += f". Discounted, the reserve is {money(discounted['mean'].sum())}"
    return f"{words}."
