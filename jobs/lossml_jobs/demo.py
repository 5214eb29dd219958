"""The demo: simulate an insurer, write its files beside a configuration, and run that."""

from importlib.resources import files

from pyspark.sql import DataFrame, SparkSession

from lossml_jobs.catalogue import SECTIONS
from lossml_jobs.configuration import Configuration, load
from lossml_jobs.runner import run_jobs
from lossml_jobs.terminal import say, showing_progress
from lossml_spark import Warehouse
from lossml_spark.core.extras import MissingExtraError
from lossml_spark.core.findings import progress
from lossml_spark.core.session import SHORT_LIVED_JVM
from lossml_spark.simulate.histories import simulate_histories
from lossml_spark.simulate.liability import simulate_liability
from lossml_spark.simulate.motor import simulate_motor
from lossml_spark.storage.paths import Place, driver_uri, inside, writing_file

_POLICIES, _LIABILITY_CLAIMS, _COUNTIES, _INJURY_CLAIMS = 60_000, 49_435, 254, 20_000
SMALL_DATA = {"spark.driver.extraJavaOptions": SHORT_LIVED_JVM, "spark.sql.shuffle.partitions": "2"}


def run_demo(warehouse: Warehouse) -> Configuration:
    """Run the jobs whose libraries are installed, and name the others."""
    with showing_progress("demo"), warehouse.store.writing():
        config = _write_inputs(warehouse.store.spark, inside(warehouse.location, "demo-inputs"))
    say(f"All of the demo's data is simulated. Its configuration is {config}")
    configuration, left_out = load(config), []
    for name in SECTIONS:
        try:
            run_jobs(configuration, [name], warehouse)
        except MissingExtraError as error:
            left_out.append(f"{name} was not run. {error}")
    for note in left_out:
        say(note, "yellow")
    return configuration


def simulated_tables(spark: SparkSession, share: float = 1.0) -> dict[str, DataFrame]:
    """`share` is of the demo's size."""
    motor = simulate_motor(spark, round(share * _POLICIES))
    liability = simulate_liability(
        spark, round(share * _LIABILITY_CLAIMS), counties=round(share * _COUNTIES)
    )
    injuries = simulate_histories(spark, round(share * _INJURY_CLAIMS))
    return {
        "policies": motor.policies,
        "claims": motor.claims,
        "liability_claims": liability.claims,
        "counties": liability.counties,
        "classes": liability.classes,
        "injury_claims": injuries.claims,
        "injury_payments": injuries.payments,
    }


def _write_inputs(spark: SparkSession, folder: Place) -> Place:
    """Return the path of the configuration."""
    progress("Simulating an insurer")
    for name, frame in simulated_tables(spark).items():
        place = inside(folder, f"{name}.parquet")
        frame.write.parquet(place if isinstance(place, str) else driver_uri(place), "overwrite")
    with writing_file(configuration := inside(folder, "demo.toml")) as draft:
        draft.write_bytes(files("lossml_jobs").joinpath("demo.toml").read_bytes())
    return configuration
