"""Run the jobs of a configuration, each as one logged run, and write the report."""

import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lossml_jobs.catalogue import SECTIONS
from lossml_jobs.configuration import Configuration, load
from lossml_jobs.job import Job
from lossml_jobs.terminal import say, show_outcome, show_warnings, showing_progress
from lossml_spark import ConfigError, Warehouse, WarehouseBusyError, get_spark, write_report
from lossml_spark.sources.screening import counting_rows
from lossml_spark.warehouse.location import find_warehouse
from lossml_spark.warehouse.run import Run

DEFAULT_WAREHOUSE = "./warehouse"


def run(
    config: str | Path,
    warehouse: str | Path | None = None,
    *,
    changes: Sequence[str] = (),
    force: bool = False,
    strict: bool = False,
) -> Warehouse:
    """Run each job that the file has a section for. `changes` are `section.key=value`."""
    configuration = load(config, changes, strict)
    names, opened = jobs_of(configuration), open_warehouse(configuration, warehouse, False)
    run_and_report(configuration, names, opened, force)
    return opened


def run_and_report(
    configuration: Configuration, names: Sequence[str], warehouse: Warehouse, force: bool
) -> None:
    try:
        run_jobs(configuration, names, warehouse, force)
    except WarehouseBusyError:
        raise
    except Exception:
        with suppress(Exception):  # or the last page would go on looking current
            publish_report(configuration, warehouse)
        raise
    publish_report(configuration, warehouse)


def open_warehouse(
    configuration: Configuration, location: str | Path | None, delta_jars: bool
) -> Warehouse:
    with showing_progress("lossml"):
        spark = get_spark(delta_jars=delta_jars, settings=configuration.spark)
    if not location and configuration.warehouse:
        return Warehouse(
            find_warehouse(spark, configuration.warehouse, configuration.folder), spark
        )
    return Warehouse(location or DEFAULT_WAREHOUSE, spark)


def jobs_of(configuration: Configuration, wanted: Sequence[str] = SECTIONS) -> list[str]:
    if found := [name for name in wanted if configuration.job(name)]:
        return found
    raise ConfigError(
        f"The configuration has no {' or '.join(f'[{name}]' for name in wanted)} section."
    )


def run_jobs(
    configuration: Configuration, names: Sequence[str], warehouse: Warehouse, force: bool = False
) -> None:
    """Unless forced, skip a job whose inputs and settings are those of its last complete run."""
    written: dict[str, int] = {}
    with warehouse.store.writing():
        for job in filter(None, map(configuration.job, names)):
            started = time.monotonic()
            logged = warehouse.running(job.logged_as, job.logged_settings())
            with showing_progress(job.section), logged as run:
                run.pinned, run.strict = written, configuration.strict
                run.sections = jobs_of(configuration)
                job.log_inputs(run)
                if force:
                    run.last = None
                if _is_skipped(job, run, written):
                    continue
                with counting_rows() as counts:
                    outcome = job.run(run)
                run.findings = outcome.to_dict() | {"data": list(counts.values())}
            written |= run.outputs
            show_outcome(job.section, outcome, time.monotonic() - started)


def _is_skipped(job: Job, run: Run, written: dict[str, int]) -> bool:
    """The last run's warnings still stand, so a strict run cannot pass by skipping."""
    last = run.last
    if last is None or (run.strict and last.warnings) or not run.repeats_last():
        return False
    run.status = "skipped"
    written |= last.outputs
    show_warnings(job.section, last.warnings)
    say(f"{job.section}: skipped, since nothing has changed since run {last.run_id}.")
    return True


def publish_report(configuration: Configuration, warehouse: Warehouse) -> None:
    if configuration.report is not False:
        with showing_progress("report"):
            page = write_report(warehouse, report_path(configuration), title=configuration.title)
        say(f"\nThe report is {page}", "bold")


def report_path(configuration: Configuration) -> str | None:
    return configuration.report if isinstance(configuration.report, str) else None
