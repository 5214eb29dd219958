"""The demo: simulate an insurer, write its files beside a configuration, and run that."""

from importlib.resources import files

from pyspark.sql import DataFrame, SparkSession

from lossml_jobs import demo_truth
from lossml_jobs.catalogue import SECTIONS
from lossml_jobs.configuration import Configuration, load
from lossml_jobs.rating_plan import RatingPlanJob
from lossml_jobs.runner import run_jobs
from lossml_jobs.terminal import say, show_table, showing_progress
from lossml_spark import Warehouse
from lossml_spark.core.extras import MissingExtraError
from lossml_spark.core.findings import progress
from lossml_spark.simulate.insurer import AS_OF, Insurer, simulate_insurer
from lossml_spark.simulate.liability import liability_universe, simulate_liability
from lossml_spark.storage.paths import Place, driver_uri, inside, writing_file

TERMS, _LIABILITY_CLAIMS, _COUNTIES = 40_000, 25_000, 120
_QUOTED = ["policy_id", "driver_age", "vehicle", "area", "colour", "vehicle_age", "annual_premium"]


def run_demo(warehouse: Warehouse) -> Configuration:
    """Run the jobs whose libraries are installed, and name the others."""
    with showing_progress("demo"), warehouse.store.writing():
        spark = warehouse.store.spark
        progress("Simulating an insurer")
        insurer = simulate_insurer(TERMS)
        tables = simulated_tables(spark, insurer)
        config = _write_inputs(tables, inside(warehouse.location, "demo-inputs"))
    say(f"All of the demo's data is simulated. Its configuration is {config}")
    configuration, left_out = load(config), []
    for name in SECTIONS:
        try:
            run_jobs(configuration, [name], warehouse)
        except MissingExtraError as error:
            left_out.append(f"{name} was not run. {error}")
    _show_truth(warehouse, configuration, insurer, tables["renewals"])
    for note in left_out:
        say(note, "yellow")
    return configuration


def simulated_tables(spark: SparkSession, insurer: Insurer) -> dict[str, DataFrame]:
    """The insurer's extracts, and a liability book that is as much of the demo's size."""
    policies = insurer.policies
    share = policies["policy_id"].nunique() / TERMS
    liability = simulate_liability(
        spark, round(share * _LIABILITY_CLAIMS), counties=round(share * _COUNTIES)
    )
    uncancelled = policies.drop_duplicates("policy_id", keep=False)
    extracts = {
        "policies": policies,
        "claims": insurer.claims,
        "ledger": insurer.ledger,
        "renewals": uncancelled.loc[uncancelled["end_date"] > AS_OF, _QUOTED],
    }
    return {name: spark.createDataFrame(rows).coalesce(1) for name, rows in extracts.items()} | {
        "liability_claims": liability.claims,
        "counties": liability.counties,
        "classes": liability.classes,
    }


def _show_truth(
    warehouse: Warehouse, configuration: Configuration, insurer: Insurer, renewals: DataFrame
) -> None:
    plan, (*_, segments) = configuration.job("rating_plan"), liability_universe(_COUNTIES)
    assert isinstance(plan, RatingPlanJob)
    tables = {
        "The results, beside the simulation's truth": demo_truth.figures(
            warehouse, insurer, segments, plan
        ),
        "Pure premiums for 2026": demo_truth.pure_premiums(warehouse, renewals),
    }
    for title, table in tables.items():
        say(f"\n{title}:", "bold")
        show_table(table, len(table))


def _write_inputs(tables: dict[str, DataFrame], folder: Place) -> Place:
    """Return the path of the configuration."""
    for name, frame in tables.items():
        place = inside(folder, f"{name}.parquet")
        frame.write.parquet(place if isinstance(place, str) else driver_uri(place), "overwrite")
    with writing_file(configuration := inside(folder, "demo.toml")) as draft:
        draft.write_bytes(files("lossml_jobs").joinpath("demo.toml").read_bytes())
    return configuration
