"""The triangle reserve job."""

from lossml_jobs.job import Findings, publish_summary
from lossml_spark import Source, TriangleReserving
from lossml_spark.summary import counted
from lossml_spark.warehouse.run import Run


class TriangleReserveJob(TriangleReserving):
    triangles: Source

    def run(self, run: Run) -> Findings:
        summary = self.estimate(self.triangles)
        publish_summary(run, summary, {"reserves": "triangle_reserves"})

        totals = summary.tables["reserves"].query("origin.isna()")
        chosen = totals.query("selected")
        ladder = summary.tables["chain_ladder"].query("origin.isna()")["reserve"]
        headline = (
            f"A reserve of {chosen['mean'].sum():,.2f} for "
            f"{counted(chosen['mean'].count(), 'triangle')}; "
            f"the chain ladder gives {ladder.sum():,.2f}"
            + ("." if ladder.count() == chosen["mean"].count() else f" for {ladder.count():,}.")
        )
        shown = [
            *self.keys,
            "distribution",
            "selected",
            "mean",
            "sd",
            "p05",
            "p95",
            "p99_5",
            "flags",
        ]
        fits = summary.tables["fits"].filter([*self.keys, "distribution", "elpd_loo", "cv_nll"])
        table = (totals if len(chosen) == 1 else chosen)[shown].merge(fits, how="left")
        return Findings(headline, table.dropna(axis=1, how="all"), summary.notes)
