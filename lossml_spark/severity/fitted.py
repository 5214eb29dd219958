"""Fit one scenario: each segment's estimate, and the clusters."""

from dataclasses import dataclass, replace

from pyspark.sql import SparkSession

from lossml_spark.core.fan_out import fan_out
from lossml_spark.severity.results import Curves
from lossml_spark.severity.sweep import predict
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.calibration import calibrated
from lossml_udfs.severity.clustering import Clusterer
from lossml_udfs.severity.scenarios import Scenario, Study
from lossml_udfs.severity.training import Segments, Training


@dataclass(frozen=True)
class Fitted:
    training: Training
    probes: Segments
    curves: Curves


def fit_scenario(
    spark: SparkSession, study: Study, scenario: Scenario, stretch: Floats, fold: int
) -> Fitted:
    regression = scenario.regression
    training, probes = study.training(regression.outliers, fold, stretch)
    estimates = predict(spark, training, regression, probes)
    claims = study.family.claims(study.sums(regression.outliers, fold))
    clusterer = Clusterer(study.family, estimates, scenario.distance)
    centres, label = study.cluster(clusterer, claims, scenario)
    return Fitted(training, probes, Curves(study.family, estimates, centres, label))


def with_intervals(
    spark: SparkSession, fitted: Fitted, scenario: Scenario, confidence: float
) -> Curves:
    """The curves, with errors that allow for smoothing. One curve and the process need no more."""
    if scenario.regression.method in ("one_curve", "gp"):
        return fitted.curves
    unit = fitted.training, fitted.probes.points, fitted.curves.estimates, confidence
    (estimates,) = fan_out(spark, [unit], lambda own: calibrated(*own))
    return replace(fitted.curves, estimates=estimates)
