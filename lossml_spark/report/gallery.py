"""Which charts each job has. Importing matplotlib is slow, so that waits until one is drawn."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING

from lossml_spark.errors import InputError
from lossml_spark.report.results import Results, of_fit, of_run
from lossml_spark.settings import suggestion
from lossml_spark.stored import StoredModel
from lossml_spark.summary import Summary
from lossml_spark.warehouse.log import complete_by_job
from lossml_spark.warehouse.warehouse import Warehouse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lossml_spark.report.canvas import Chart

_MODULES = {
    "risk_tree": "tree_charts",
    "severity": "severity_charts",
    "premium": "premium_charts",
    "triangle_reserve": "triangle_charts",
    "claim_reserve": "claim_charts",
    "claim_study": "claim_charts",
}


def charts(
    source: StoredModel | Summary | Warehouse, job: str | None = None
) -> dict[str, "Figure"]:
    """The report's charts by name: of a model, a summary, or a warehouse's last run of a `job`.

    A loaded model has only those that need no summary.
    """
    if isinstance(source, Warehouse):
        runs = complete_by_job(source._log())
        if job not in runs:
            raise InputError(
                f"{source.location} has no run of {job!r}. {suggestion(job or '', runs)}"
            )
        results = of_run(source, runs[job][-1])
    else:
        results = of_fit(source)
    found = {}
    for draw in painters(results.job):
        if chart := draw(results):
            chart.figure.suptitle(chart.title, x=0.01, ha="left", weight="bold")
            found[draw.__name__] = chart.figure
    return found


def painters(job: str) -> list[Callable[[Results], "Chart | None"]]:
    return import_module(f"{__package__}.{_MODULES[job]}").CHARTS if job in _MODULES else []
