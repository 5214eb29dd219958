"""Run the Monte Carlo update on executors: unlike other steps, it needs the claims themselves."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.fan_out import task_slots
from lossml_spark.core.findings import progress
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.cells import Outliers
from lossml_udfs.severity.scenarios import Study
from lossml_udfs.severity.sequential import update

_SCHEMA = "segment int, round int, mu array<double>, sigma array<double>"


def simulate_posteriors(
    claims: DataFrame,
    study: Study,
    treatments: Sequence[Outliers],
    counts: Sequence[float],
    tolerance: float,
    folds: Sequence[int],
) -> dict[tuple[Outliers, int], dict[float, Floats]]:
    """Every segment's (mu, sigma) by treatment of outliers, fold and number of prior claims."""
    progress("Updating posteriors by Monte Carlo")
    rounds = [(treatment, fold) for treatment in treatments for fold in folds]
    parts = [study.parts(fold)[0] for _, fold in rounds]
    priors = [study.priors(study.sums(*one))[1] for one in rounds]
    seed = study.seed

    def one_segment(rows: pd.DataFrame) -> pd.DataFrame:
        segment, found = int(rows["segment"].iloc[0]), []
        for number, (treatment, _) in enumerate(rounds):
            own = treatment.apply(rows[rows["part"].isin(parts[number])])
            rng = np.random.default_rng([seed, segment])
            values = update(own, priors[number][segment], np.array(counts), tolerance, rng)
            found.append((segment, number, *values.T.tolist()))
        return pd.DataFrame(found, columns=["segment", "round", "mu", "sigma"])

    spread = claims.where(
        F.col("part").isin(sorted({part for own in parts for part in own}))
    ).repartition(4 * task_slots(claims.sparkSession), "segment")
    found = spread.groupBy("segment").applyInPandas(one_segment, _SCHEMA).toPandas()
    posteriors: dict[tuple[Outliers, int], dict[float, Floats]] = defaultdict(dict)
    for number, rows in found.groupby("round"):
        for i, count in enumerate(counts):
            values = priors[number].copy()
            values[rows["segment"]] = np.column_stack(
                [np.stack(rows[c])[:, i] for c in ("mu", "sigma")]
            )
            posteriors[rounds[number]][count] = values
    return dict(posteriors)
