"""Run the jobs of a configuration, each as one logged run."""

import time
from collections.abc import Sequence

from lossml_jobs.configuration import JOBS, Configuration
from lossml_jobs.terminal import show_findings, showing_progress
from lossml_spark import ConfigError, Warehouse, get_spark

DEFAULT_WAREHOUSE = "./warehouse"


def open_warehouse(
    configuration: Configuration, location: str | None, delta_jars: bool
) -> Warehouse:
    with showing_progress("lossml"):
        spark = get_spark(delta_jars=delta_jars, settings=configuration.spark)
    return Warehouse(location or configuration.warehouse or DEFAULT_WAREHOUSE, spark)


def jobs_of(configuration: Configuration, wanted: Sequence[str] = JOBS) -> list[str]:
    if found := [name for name in wanted if getattr(configuration, name)]:
        return found
    raise ConfigError(
        f"The configuration has no {' or '.join(f'[{name}]' for name in wanted)} section."
    )


def run_jobs(configuration: Configuration, names: Sequence[str], warehouse: Warehouse) -> None:
    for name in names:
        job, started = getattr(configuration, name), time.monotonic()
        # A run replaces the last of its name, so scores and studies have names of their own.
        logged_as = getattr(job, "logged_as", name)
        with showing_progress(name), warehouse._run(logged_as, job.model_dump(mode="json")) as run:
            findings = job.run(run)
        show_findings(name, findings, run.outputs, time.monotonic() - started)
