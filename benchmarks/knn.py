"""KNN regression of 6,604 simulated segments, against a k-d tree and a scipy fit per segment.

Both are timed in one process on one core, and then through the same fan-out on all cores. The
baseline over all 14 values of k is timed on every tenth segment and multiplied by ten.

    python benchmarks/knn.py
"""

from contextlib import ExitStack

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import log_ndtr, ndtr
from threadpoolctl import threadpool_limits

import texas
from harness import timed
from lossml_spark import get_spark
from lossml_spark.core.fan_out import fan_out, task_slots
from lossml_spark.severity.claims import read_claims
from lossml_spark.severity.reduction import reduce_claims
from lossml_spark.severity.study import lay_out_study
from lossml_spark.simulate.liability import simulate_liability
from lossml_udfs.severity import knn
from lossml_udfs.severity.cells import TRAIN_PART, Outliers
from lossml_udfs.severity.space import Scale, standardise


def baseline(points, claims, probes, neighbors, start):
    tree, fits = KDTree(points), []
    for probe in probes:
        distance, near = tree.query(probe, max(neighbors))
        for k in neighbors:
            log, censored, floor = claims[:, near[:k]]
            censored = censored > 0
            weight = ndtr(-distance[:k]) / ndtr(-distance[:k]).sum()

            def nll(guess, log=log, censored=censored, floor=floor, weight=weight):
                mu, sigma = guess[0], np.exp(guess[1])
                z = (log - mu) / sigma
                own = guess[1] + z * z / 2
                own[censored] = -log_ndtr(-z[censored])
                return weight @ (own + log_ndtr((mu - floor) / sigma))

            bounds = [(-100, 100), (-5, 5)]
            fits.append(
                minimize(nll, [start[0], np.log(start[1])], method="L-BFGS-B", bounds=bounds).x
            )
    return np.array(fits)


def main() -> None:
    spark, settings = get_spark(), texas.curves()
    simulated = simulate_liability(spark)
    with ExitStack() as cache:
        read = read_claims(
            simulated.claims, [simulated.counties, simulated.classes], settings, cache
        )
        book = reduce_claims(read, settings)
        rows = book.claims.where(f"part = {TRAIN_PART}").toPandas()
    features = read.universe.features
    points = standardise(features, [Scale.of(column) for _, column in features.items()])
    study = lay_out_study(settings, book, points, np.full((len(points), 2), np.nan))
    training, universe = study.training(Outliers(), 0, np.ones(points.shape[1]))
    claims = np.array([np.log(rows["amount"]), rows["censored"], np.log(rows["truncation"])])
    where, slots = points[rows["segment"]], task_slots(spark)
    print(f"{len(points):,} segments, {len(training.sums):,} with {len(rows):,} training claims")

    def compare(neighbors: list[int], every: int) -> None:
        def ours(block: slice):
            return knn.regress(training, universe[block], neighbors)

        def theirs(block: slice):
            return baseline(where, claims, points[block][::every], neighbors, training.curve)

        blocks = [slice(i, None, slots) for i in range(slots)]
        ways = {
            "one core": lambda work: work(slice(None)),
            f"Spark, {slots} cores": lambda work: fan_out(spark, blocks, work),
        }
        for name, run in ways.items():
            with threadpool_limits(1):
                fast = float(np.median([timed(run, ours)[0] for _ in range(5)]))
                slow = every * timed(run, theirs)[0]
            print(
                f"{len(neighbors):2} k, {name:15} lossml {fast:5.2f} s, "
                f"baseline {slow:6.1f} s: {slow / fast:4.0f} x",
                flush=True,
            )

    compare([1750], every=1)
    compare(texas.NEIGHBORS, every=10)


if __name__ == "__main__":
    main()
