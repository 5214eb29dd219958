"""The demo: simulate an insurer, and write its files beside a configuration for them."""

from importlib.resources import files
from pathlib import Path

from pyspark.sql import SparkSession

from lossml_spark.simulate.liability import simulate_liability
from lossml_spark.simulate.motor import simulate_motor
from lossml_spark.summary import progress

_POLICIES = 80_000


def write_inputs(spark: SparkSession, folder: Path) -> Path:
    """Return the path of the configuration."""
    progress("Simulating an insurer")
    motor, liability = simulate_motor(spark, _POLICIES), simulate_liability(spark)
    tables = {
        "policies": motor.policies,
        "claims": motor.claims,
        "liability_claims": liability.claims,
        "counties": liability.counties,
        "classes": liability.classes,
    }
    for name, frame in tables.items():
        frame.write.parquet(str(folder / f"{name}.parquet"), mode="overwrite")
    configuration = folder / "demo.toml"
    configuration.write_bytes(files("lossml_jobs").joinpath("demo.toml").read_bytes())
    return configuration
