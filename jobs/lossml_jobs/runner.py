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
from lossml_spark.core.session import find_session, started
from lossml_spark.sources.screening import counting_rows
from lossml_spark.storage.paths import files_under, is_on_driver
from lossml_spark.warehouse.location import find_warehouse
from lossml_spark.warehouse.run import Run

DEFAULT_WAREHOUSE = "./warehouse"
_SMALL_BYTES = 2**22  # about 200,000 policies as Parquet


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
    names = jobs_of(configuration)
    get_spark(settings=configuration.spark)  # the caller may go on to use it
    opened = open_warehouse(configuration, warehouse, False)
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
    configuration: Configuration,
    location: str | Path | None,
    delta_jars: bool,
    *,
    is_small: bool = False,
) -> Warehouse:
    with showing_progress("lossml"):
        spark = find_session(delta_jars=delta_jars, settings=configuration.spark, is_small=is_small)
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


def reads_little(configuration: Configuration, names: Sequence[str]) -> bool:
    """Whether all that these jobs start from is a few small files on the driver."""
    jobs = list(filter(None, map(configuration.job, names)))
    if "exposure" not in names and not all(any(job.sources()) for job in jobs):
        return False  # they read the warehouse
    paths = {source.path for job in jobs for source in job.sources()}
    if not all(path and is_on_driver(path) for path in paths):
        return False
    files = [file for path in filter(None, paths) for file in files_under(path)]
    return sum(file.stat().st_size for file in files) <= _SMALL_BYTES


def run_jobs(
    configuration: Configuration, names: Sequence[str], warehouse: Warehouse, force: bool = False
) -> None:
    """Unless forced, skip a job whose inputs and settings are those of its last complete run."""
    written: dict[str, int] = {}
    with warehouse.store.writing():
        for job in filter(None, map(configuration.job, names)):
            begun = time.monotonic()
            logged = warehouse.running(job.logged_as, job.logged_settings())
            with showing_progress(job.section), logged as run:
                run.pinned, run.strict = written, configuration.strict
                run.sections = jobs_of(configuration)
                job.log_inputs(run)
                if force:
                    run.last = None
                if _is_skipped(job, run, written):
                    continue
                started(warehouse.store.session)  # or a reader would start one of its own
                with counting_rows() as counts:
                    outcome = job.run(run)
                run.findings = outcome.to_dict() | {"data": list(counts.values())}
            written |= run.outputs
            show_outcome(job.section, outcome, time.monotonic() - begun)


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
