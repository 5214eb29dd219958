"""Run the jobs of a configuration, each as one logged run, and write the report."""

import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lossml_jobs.configuration import JOBS, Configuration, load
from lossml_jobs.job import log_inputs
from lossml_jobs.terminal import say, show_findings, showing_progress
from lossml_spark import ConfigError, Warehouse, WarehouseBusyError, get_spark, write_report
from lossml_spark.sources.screening import counting_rows

DEFAULT_WAREHOUSE = "./warehouse"


def run(
    config: str | Path,
    warehouse: str | Path | None = None,
    *,
    changes: Sequence[str] = (),
    force: bool = False,
) -> Warehouse:
    """Run each job that the file has a section for. `changes` are `section.key=value`."""
    configuration = load(Path(config), changes)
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
    return Warehouse(location or configuration.warehouse or DEFAULT_WAREHOUSE, spark)


def jobs_of(configuration: Configuration, wanted: Sequence[str] = JOBS) -> list[str]:
    if found := [name for name in wanted if getattr(configuration, name)]:
        return found
    raise ConfigError(
        f"The configuration has no {' or '.join(f'[{name}]' for name in wanted)} section."
    )


def run_jobs(
    configuration: Configuration, names: Sequence[str], warehouse: Warehouse, force: bool = False
) -> None:
    """Unless forced, skip a job whose inputs and settings are those of its last complete run."""
    written: dict[str, int] = {}
    with warehouse._writing():
        for name in names:
            job, started = getattr(configuration, name), time.monotonic()
            # A run replaces the last of its name, so scores and studies have names of their own.
            logged_as = getattr(job, "logged_as", name)
            # A saved model has settings of its own, which stand in for those left unset.
            has_own = bool(getattr(job, "saved_model", None))
            settings = job.model_dump(mode="json", exclude_unset=has_own)
            with showing_progress(name), warehouse._run(logged_as, settings) as run:
                run.pinned = written
                log_inputs(run, job)
                if force:
                    run.last = None
                if run.last and run.repeats_last():
                    run.status = "skipped"
                    written |= run.last.outputs
                    say(f"{name}: skipped, since nothing has changed since run {run.last.run_id}.")
                    continue
                with counting_rows() as counts:
                    findings = job.run(run)
                run.findings = findings.to_dict() | {"data": list(counts.values())}
            written |= run.outputs
            show_findings(name, findings, run.outputs, time.monotonic() - started)


def publish_report(configuration: Configuration, warehouse: Warehouse) -> None:
    if configuration.report is not False:
        with showing_progress("report"):
            page = write_report(warehouse, report_path(configuration), title=configuration.title)
        say(f"\nThe report is {page}", "bold")


def report_path(configuration: Configuration) -> str | None:
    return configuration.report if isinstance(configuration.report, str) else None
