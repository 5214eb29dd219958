"""What a saved model keeps, so that it can fit a segment that was not in its universe."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from lossml_spark.severity.fitted import Fitted, with_intervals
from lossml_spark.severity.results import Curves
from lossml_spark.severity.settings import SeveritySettings
from lossml_spark.severity.sweep import predict
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.cells import Outliers
from lossml_udfs.severity.clustering import Clusterer
from lossml_udfs.severity.lognormal import Lognormal
from lossml_udfs.severity.poisson import Poisson
from lossml_udfs.severity.scenarios import Regression, Scenario, stretched
from lossml_udfs.severity.space import Scale, standardise
from lossml_udfs.severity.training import Segments, Training


@dataclass(frozen=True)
class Predictor:
    """What it takes to give a curve to a segment that was not in the universe."""

    scales: list[Scale]
    stretch: Floats
    training: Training
    scenario: Scenario
    centres: Floats
    confidence: float | None  # of calibrated intervals; a model saved without them has none

    def curves(self, spark: SparkSession, features: pd.DataFrame) -> Curves:
        points = stretched(standardise(features, self.scales), self.stretch)
        probes = Segments(points, np.tile(self.training.curve, (len(points), 1)))
        estimates = predict(spark, self.training, self.scenario.regression, probes)
        label = Clusterer(self.training.family, estimates, self.scenario.distance).nearest(
            self.centres
        )
        curves = Curves(self.training.family, estimates, self.centres, label)
        if self.confidence is None:
            return curves
        return with_intervals(
            spark, Fitted(self.training, probes, curves), self.scenario, self.confidence
        )

    def to_dict(self) -> dict[str, Any]:
        training, count = self.training, self.scenario.regression.prior_claims
        arrays = {
            "stretch": self.stretch,
            "centres": self.centres,
            "points": training.segments.points,
            "prior": training.segments.prior,
            "sums": training.sums,
            "curve": training.curve,
        }
        if count in training.simulated:
            arrays["simulated"] = training.simulated[count]
        return {
            "scales": [asdict(scale) for scale in self.scales],
            "confidence": self.confidence,
            "scenario": asdict(self.scenario),
            "family": asdict(training.family),  # type: ignore[call-overload]
            "arrays": {name: array.tolist() for name, array in arrays.items()},
        }

    @classmethod
    def from_dict(cls, state: Mapping[str, Any], settings: SeveritySettings) -> Self:
        arrays = {name: np.array(values, float) for name, values in state["arrays"].items()}
        given = state["scenario"]["regression"]
        parts = {"weights": tuple(given["weights"]), "outliers": Outliers(**given["outliers"])}
        regression = Regression(**given | parts)
        is_poisson = settings.family == "poisson"
        training = Training(
            Poisson(**state["family"]) if is_poisson else Lognormal.from_dict(state["family"]),
            Segments(arrays["points"], arrays["prior"]),
            arrays["sums"],
            arrays["curve"],
            settings.min_effective_claims,
            {regression.prior_claims: arrays["simulated"]} if "simulated" in arrays else {},
        )
        scenario = Scenario(**state["scenario"] | {"regression": regression})
        scales = [Scale(**scale) for scale in state["scales"]]
        return cls(
            scales,
            arrays["stretch"],
            training,
            scenario,
            arrays["centres"],
            state.get("confidence"),
        )
