"""The lossml command. Exit status: 0 done, 2 bad input or configuration, 1 anything else."""

import json
import shlex
import sys
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from lossml_jobs.configuration import JOBS, Configuration, load
from lossml_jobs.demo import write_inputs
from lossml_jobs.runner import jobs_of, open_warehouse, run_jobs
from lossml_jobs.score import MODELS
from lossml_jobs.terminal import hide_query_logs, say, show_table, showing_progress
from lossml_spark import ConfigError, LossmlError, RiskTreeModel, SetupError, get_spark
from lossml_spark.frames import col
from lossml_spark.sources.table import Table
from lossml_spark.versions import package_version

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_CONFIG = typer.Option("--config", help="The TOML configuration file.")
Config = Annotated[Path, _CONFIG]
OptionalConfig = Annotated[Path | None, _CONFIG]
Location = Annotated[
    str | None, typer.Option("--warehouse", help="A folder or catalog schema. Default: ./warehouse")
]
Changes = Annotated[
    list[str] | None, typer.Option("--set", help="Change a setting: section.key=value")
]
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
    configuration: Configuration, jobs: Sequence[str], location: str | None, delta_jars: bool
) -> None:
    names = jobs_of(configuration, jobs)
    warehouse = open_warehouse(configuration, location, delta_jars)
    run_jobs(configuration, names, warehouse)
    say(f"\nTo see a table: lossml show TABLE --warehouse {shlex.quote(warehouse.location)}")


@app.command()
def demo(
    warehouse: Annotated[Path, typer.Option(help="The folder to write to.")] = Path(
        "demo-warehouse"
    ),
    delta_jars: DeltaJars = False,
) -> None:
    """Run every job on a simulated insurer."""
    folder = Path(open_warehouse(Configuration(), str(warehouse.absolute()), delta_jars).location)
    with showing_progress("demo"):
        config = write_inputs(get_spark(), folder / "demo-inputs")
    say(f"All of the demo's data is simulated. Its configuration is {config}")
    _run(load(config), JOBS, None, delta_jars)


def _add_job_command(name: str, jobs: Sequence[str], purpose: str) -> None:
    @app.command(name, help=purpose)
    def command(
        config: Config,
        warehouse: Location = None,
        changes: Changes = None,
        delta_jars: DeltaJars = False,
    ) -> None:
        _run(load(config, changes or []), jobs, warehouse, delta_jars)


_add_job_command("run", JOBS, "Run each job that the configuration has a section for.")
_add_job_command("exposure", ["exposure"], "Build exposure records from policies and claims.")
_add_job_command("risk-tree", ["risk_tree"], "Find credible risk groups, or recalibrate them.")
_add_job_command("severity", ["severity"], "Fit severity curves over a universe of segments.")
_add_job_command("premium", ["premium"], "Compare premium models, and fit the best.")
_add_job_command("triangle-reserve", ["triangle_reserve"], "Estimate reserves from triangles.")
_add_job_command("claim-reserve", ["claim_reserve"], "Estimate a reserve for each reported claim.")


@app.command()
def score(
    records: Annotated[str | None, typer.Argument(help="The file or table to score.")] = None,
    model: Annotated[
        str | None, typer.Option(help="A job, such as risk_tree, or a saved model's file.")
    ] = None,
    config: OptionalConfig = None,
    warehouse: Location = None,
    changes: Changes = None,
    delta_jars: DeltaJars = False,
) -> None:
    """Apply a fitted model to new rows. The options can also be a [score] section."""
    if not (records or config or changes):
        raise ConfigError("Name the file or table to score, or a configuration with [score].")
    options = {"records": records, "model": model}
    given = [f"score.{key}={_from_here(value)}" for key, value in options.items() if value]
    _run(load(config, [*(changes or []), *given]), ["score"], warehouse, delta_jars)


def _from_here(name: str) -> str:
    """As a TOML string. A path on the command line is relative to the working folder."""
    is_file = name not in MODELS and Path(name).exists()
    return json.dumps(str(Path(name).resolve()) if is_file else name, ensure_ascii=False)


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
        say("\n".join(store.tables()) or f"{store.location} has no tables.")
        return
    frame = store.read(table, run)
    if columns:
        frame = frame.select(
            *map(col, Table(table, frame).require("--columns", *map(str.strip, columns.split(","))))
        )
    show_table(frame.limit(limit).toPandas(), frame.count())


class Form(StrEnum):
    json = "json"
    rules = "rules"
    sql = "sql"
    ansi_sql = "ansi-sql"


@app.command()
def export(
    model: Annotated[str, typer.Argument(help="The job that fitted it, such as risk_tree.")],
    form: Annotated[
        Form, typer.Option("--as", help="All but json are for a risk tree.")
    ] = Form.json,
    config: OptionalConfig = None,
    warehouse: Location = None,
    delta_jars: DeltaJars = False,
) -> None:
    """Print the last fitted model: as JSON to save, as rules, or as a SQL CASE expression."""
    kind = MODELS.get(model.replace("-", "_"))
    if kind is None or (form is not Form.json and kind is not RiskTreeModel):
        raise ConfigError(f"Cannot export {model!r} as {form}: see lossml export --help.")
    fitted = kind.load(open_warehouse(load(config), warehouse, delta_jars))
    if form is Form.json or not isinstance(fitted, RiskTreeModel):
        print(fitted.to_json())
    else:
        print(
            fitted.rules()
            if form is Form.rules
            else fitted.to_sql("spark" if form is Form.sql else "ansi")
        )


def main(arguments: Sequence[str] | None = None) -> None:
    hide_query_logs()
    try:
        app(arguments, prog_name="lossml")
    except LossmlError as error:
        say("\n".join([f"Error: {error}", *getattr(error, "__notes__", [])]), "red", stderr=True)
        sys.exit(1 if isinstance(error, SetupError) else 2)
