"""The triangle reserve job."""

from lossml_jobs.job import Job, Outcome, publish
from lossml_spark import Source, TriangleReserving
from lossml_spark.core.formatting import counted, money
from lossml_spark.warehouse.run import Run


class TriangleReserveJob(TriangleReserving, Job):
    section = "triangle_reserve"
    purpose = "Estimate reserves from triangles."

    triangles: Source

    def run(self, run: Run) -> Outcome:
        summary = self.estimate(self.triangles)
        publish(run, summary, own_names={"reserves": "triangle_reserves"})

        totals = summary.tables["reserves"].query("origin.isna()")
        chosen = totals.query("selected")
        ladder = summary.tables["chain_ladder"].query("origin.isna()")["reserve"]
        triangles = chosen["mean"].count()
        headline = (
            f"A reserve of {money(chosen['mean'].sum())} for {counted(triangles, 'triangle')}"
        )
        if ladder.count():
            headline += f"; the chain ladder gives {money(ladder.sum())}"
            headline += f" for {ladder.count():,}" * int(ladder.count() != triangles)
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
        return Outcome(f"{headline}.", table.dropna(axis=1, how="all"), summary.findings)
