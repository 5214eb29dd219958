"""A job's charts as figures, for a notebook."""

from typing import TYPE_CHECKING

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Summary
from lossml_spark.core.settings import suggestion
from lossml_spark.report.results import of_fit, of_run
from lossml_spark.report.section import section_of
from lossml_spark.warehouse.log import complete_by_job
from lossml_spark.warehouse.models import StoredModel
from lossml_spark.warehouse.warehouse import Warehouse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def charts(
    source: StoredModel | Summary | Warehouse, job: str | None = None
) -> dict[str, "Figure"]:
    """The report's charts by name: of a model, a summary, or a warehouse's last run of a `job`.

    A loaded model has only those that need no summary.
    """
    if isinstance(source, Warehouse):
        runs = complete_by_job(source.log.entries())
        if job not in runs:
            raise InputError(
                f"{source.location} has no run of {job!r}. {suggestion(job or '', runs)}"
            )
        results = of_run(source.store, runs[job][-1], section_of(job).own_names)
    else:
        results = of_fit(source)
    found = {}
    for draw in section_of(results.job).charts:
        if chart := draw(results):
            chart.figure.suptitle(chart.title, x=0.01, ha="left", weight="bold")
            found[draw.__name__] = chart.figure
    return found
