"""The contract of a job's section of the report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from lossml_spark.report.results import Results

if TYPE_CHECKING:
    from lossml_spark.report.canvas import Chart


def _metrics(results: Results) -> dict[str, float]:
    metrics = results.table("metrics").query("~metric.str.endswith('seconds')")
    return {f"{row.metric} of {row.model}": row.value for row in metrics.itertuples()}


@dataclass(frozen=True)
class Section:
    """Sections stand in the order of their `place`.

    `figures` are those that "What moved" follows, by names that mean the same in every run.
    `own_names` has the tables that are not stored as <job>_<name>.
    """

    title: str
    place: float
    charts: Sequence[Callable[[Results], "Chart | None"]] = ()
    figures: Callable[[Results], Mapping[str, float]] = _metrics
    own_names: Mapping[str, str] = field(default_factory=dict)


def section_of(job: str) -> Section:
    """Found only when it is needed, since its charts import matplotlib, which is slow."""
    module = f"{__package__}.sections.{job}"
    if job.isidentifier() and find_spec(module):
        return import_module(module).SECTION
    if job.endswith("_score"):
        scored = section_of(job.removesuffix("_score"))
        return Section(f"Scores from {scored.title.lower()}", 100 + scored.place)
    return Section(job, 200)
