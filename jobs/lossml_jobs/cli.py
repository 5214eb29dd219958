"""The lossml command. Exit status: 0 done, 2 bad input or configuration, 1 anything else."""

import json
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from lossml_jobs.catalogue import JOBS, SECTIONS
from lossml_jobs.configuration import Configuration, as_document, load
from lossml_jobs.demo import run_demo
from lossml_jobs.export import Form, export_exhibits, export_model, exportable, is_review
from lossml_jobs.init.guess import starting_configuration
from lossml_jobs.outdated import warn_if_outdated
from lossml_jobs.runner import (
    jobs_of,
    open_warehouse,
    publish_report,
    reads_little,
    report_path,
    run_and_report,
)
from lossml_jobs.score import MODELS, ScoreJob
from lossml_jobs.terminal import hide_query_logs, say, show_table, showing_progress
from lossml_spark import ConfigError, LossmlError, SetupError, Warehouse, write_report
from lossml_spark.core.formatting import counted
from lossml_spark.core.versions import package_version
from lossml_spark.exposure.refresh import WORKING_TABLES
from lossml_spark.reserving.review.estimator import REVIEW
from lossml_spark.sources.table import require_columns
from lossml_spark.storage.paths import Place, as_place, is_on_driver, locate, writing_file
from lossml_spark.warehouse.location import RUNS
from lossml_spark.warehouse.retention import KEEP_DAYS

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_CONFIG = typer.Option("--config", help="The TOML configuration file.")
Config = Annotated[str, _CONFIG]
OptionalConfig = Annotated[str | None, _CONFIG]
Location = Annotated[
    str | None, typer.Option("--warehouse", help="A folder, URI or schema. Default: ./warehouse")
]
Changes = Annotated[
    list[str] | None, typer.Option("--set", help="Change a setting: section.key=value")
]
Force = Annotated[bool, typer.Option("--force", help="Run in full, even if nothing has changed.")]
Strict = Annotated[bool, typer.Option("--strict", help="Fail on a warning, and publish nothing.")]
DeltaJars = Annotated[
    bool, typer.Option("--delta-jars", help="Use delta-spark, with JARs from Maven.")
]


def _print_version(asked: bool) -> None:
    if asked:
        say(f"lossml {package_version()}")
        raise typer.Exit


@app.callback()
def _lossml(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Loss models for property and casualty actuaries, on Spark and Delta Lake."""


def _run(
    configuration: Configuration,
    jobs: Sequence[str],
    location: str | None,
    delta_jars: bool,
    force: bool,
) -> None:
    names = jobs_of(configuration, jobs)
    is_small = reads_little(configuration, names)
    warehouse = open_warehouse(configuration, location, delta_jars, is_small=is_small)
    run_and_report(configuration, names, warehouse, force)
    _point_to(warehouse)


def _place(given: str | None) -> Place | None:
    return as_place(given) if given else None


def _point_to(warehouse: Warehouse) -> None:
    say(f"To see a table: lossml show TABLE --warehouse {shlex.quote(warehouse.location)}")


@app.command()
def demo(
    warehouse: Annotated[str, typer.Option(help="The folder to write to.")] = "demo-warehouse",
    delta_jars: DeltaJars = False,
) -> None:
    """Run every job on a simulated insurer, and write the report."""
    store = open_warehouse(Configuration(), locate(warehouse), delta_jars, is_small=True)
    publish_report(run_demo(store), store)
    _point_to(store)


@app.command()
def init(
    file: Annotated[str, typer.Argument(help="A file of policies, claims or triangles.")],
    claims: Annotated[str | None, typer.Option(help="The policies' claims, if apart.")] = None,
    transactions: Annotated[
        str | None, typer.Option(help="A ledger of the claims' payments and reserves.")
    ] = None,
    output: Annotated[str, typer.Option(help="The file to write.")] = "lossml.toml",
    changes: Annotated[
        list[str] | None, typer.Option("--set", help="How the files were saved, as in sheet=Data")
    ] = None,
) -> None:
    """Look at a file, and write a commented configuration to start from."""
    if not isinstance(target := as_place(output), Path):
        raise ConfigError(f"--output {output} must be a local file, for you to check and edit.")
    if target.exists():
        raise ConfigError(f"{output} is already there: remove it, or give another --output.")
    with showing_progress("init"):
        options = as_document(changes or [])
        text = starting_configuration(
            as_place(file), _place(claims), _place(transactions), target.parent, options
        )
    with writing_file(output) as draft:
        draft.write_text(text, encoding="utf-8")
    say(f"{text}\nWrote {output}. Check it, then: lossml run --config {shlex.quote(output)}")


def _add_job_command(name: str, jobs: Sequence[str], purpose: str) -> None:
    @app.command(name, help=purpose)
    def command(
        config: Config,
        warehouse: Location = None,
        changes: Changes = None,
        force: Force = False,
        strict: Strict = False,
        delta_jars: DeltaJars = False,
    ) -> None:
        _run(load(config, changes or [], strict), jobs, warehouse, delta_jars, force)


_add_job_command("run", SECTIONS, "Run each job that the configuration has a section for.")
for _job in JOBS:
    if _job is not ScoreJob:  # which takes arguments of its own
        _add_job_command(_job.section.replace("_", "-"), [_job.section], _job.purpose)


@app.command(help=ScoreJob.purpose)
def score(
    records: Annotated[str | None, typer.Argument(help="The file or table to score.")] = None,
    model: Annotated[
        str | None, typer.Option(help="A job, such as risk_tree, or a saved model's file.")
    ] = None,
    config: OptionalConfig = None,
    warehouse: Location = None,
    changes: Changes = None,
    force: Force = False,
    strict: Strict = False,
    delta_jars: DeltaJars = False,
) -> None:
    if not (records or config or changes):
        raise ConfigError("Name the file or table to score, or a configuration with [score].")
    options = {"records": records, "model": model}
    given = [f"score.{key}={_from_here(value)}" for key, value in options.items() if value]
    _run(load(config, [*(changes or []), *given], strict), ["score"], warehouse, delta_jars, force)


def _from_here(name: str) -> str:
    """As a TOML string. A path on the command line is relative to the working folder."""
    is_file = name not in MODELS and is_on_driver(name)
    return json.dumps(locate(name) if is_file else name, ensure_ascii=False)


@app.command()
def show(
    table: Annotated[str | None, typer.Argument(help="With no table, list them.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="How many rows to print.")] = 30,
    columns: Annotated[str | None, typer.Option(help="Which columns, with commas between.")] = None,
    run: Annotated[
        str | None, typer.Option(help="A run_id. Default: the last complete run.")
    ] = None,
    config: OptionalConfig = None,
    warehouse: Location = None,
    delta_jars: DeltaJars = False,
) -> None:
    """Print a table of the warehouse."""
    store = open_warehouse(load(config), warehouse, delta_jars)
    if table is None:
        results = [name for name in store.tables() if name not in WORKING_TABLES]
        say("\n".join(results) or f"{store.location} has no tables.")
        return
    if table == RUNS and (runs := store.log.entries()):
        rows, total = store.store.head(RUNS, None, len(runs))
        rows = rows.sort_values("finished_at").head(limit)
    else:
        rows, total = store.store.head(table, store.log.version(table, run), limit)
        if run is None:
            warn_if_outdated(store, table=table)
    if columns:
        wanted = [name.strip() for name in columns.split(",")]
        rows = rows[require_columns(table, list(rows), "--columns", wanted)]
    show_table(rows, total, whole=True)


@app.command()
def report(
    output: Annotated[
        str | None, typer.Option(help="The file to write. Default: the warehouse's report.html")
    ] = None,
    run: Annotated[str | None, typer.Option(help="A run_id: the warehouse as it was then.")] = None,
    config: OptionalConfig = None,
    warehouse: Location = None,
    delta_jars: DeltaJars = False,
) -> None:
    """Write the report again, from the warehouse."""
    configuration = load(config)
    store = open_warehouse(configuration, warehouse, delta_jars)
    with showing_progress("report"):
        path = output or (None if run else report_path(configuration))
        page = write_report(store, path, title=configuration.title, run_id=run)
    say(f"The report is {page}")


@app.command()
def export(
    model: Annotated[str, typer.Argument(help="The job that fitted it, such as risk_tree.")],
    form: Annotated[
        Form,
        typer.Option("--as", help="xlsx and csv are rating tables; SQL is for a tree or a plan."),
    ] = Form.json,
    output: Annotated[str | None, typer.Option(help="A file to write, or else print.")] = None,
    config: OptionalConfig = None,
    warehouse: Location = None,
    delta_jars: DeltaJars = False,
) -> None:
    """Export the last fitted model: as JSON to save, as rating tables, as rules or as SQL.

    For reserve_review, --as xlsx writes its exhibits.
    """
    if is_review(model, form):
        store = open_warehouse(load(config), warehouse, delta_jars)
        export_exhibits(store, _place(output))
        warn_if_outdated(store, job=REVIEW)
        return
    kind = exportable(model, form)
    store = open_warehouse(load(config), warehouse, delta_jars)
    export_model(kind.load(store), form, _place(output))
    warn_if_outdated(store, job=kind.kind)


@app.command()
def clean(
    keep_days: Annotated[float, typer.Option(min=0, help="Keep runs this recent.")] = KEEP_DAYS,
    config: OptionalConfig = None,
    warehouse: Location = None,
    delta_jars: DeltaJars = False,
) -> None:
    """Delete old runs' tables. Each job's last two complete runs are always kept."""
    store = open_warehouse(load(config), warehouse, delta_jars)
    with showing_progress("clean"):
        runs = store.clean(keep_days)
    say(f"Deleted the tables of {counted(runs, 'run')} from {store.location}.")


def main(arguments: Sequence[str] | None = None) -> None:
    hide_query_logs()
    try:
        app(arguments, prog_name="lossml")
    except SystemExit as end:
        if end.code:  # some schedulers take any SystemExit for a failure
            raise
    except LossmlError as error:
        say("\n".join([f"Error: {error}", *getattr(error, "__notes__", [])]), "red", stderr=True)
        sys.exit(1 if isinstance(error, SetupError) else 2)
