"""Say when a stored result is older than the tables that it was made from."""

from lossml_jobs.terminal import say
from lossml_spark import Warehouse
from lossml_spark.warehouse.log import complete_by_job, newer_sources


def warn_if_outdated(warehouse: Warehouse, *, job: str = "", table: str = "") -> None:
    """Of a job's last result, or of a table's. On stderr, since an export may be piped."""
    latest = [runs[-1] for runs in complete_by_job(warehouse.log.entries()).values()]
    for run in latest:
        if run.job == job or table in run.outputs:
            for source in dict.fromkeys(newer_sources(run, latest)):
                warning = f"This was made from an earlier run of {source}. lossml run renews it."
                say(f"Warning ({run.job}): {warning}", "yellow", stderr=True)
