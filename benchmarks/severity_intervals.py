"""How often 90% intervals hold a simulated truth. The numerics are called without Spark.

python benchmarks/severity_intervals.py factors [CLAIMS [BOOKS]]
python benchmarks/severity_intervals.py segments [BOOKS]
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import texas
from lossml_spark.severity.costs import Costs
from lossml_spark.severity.results import Curves
from lossml_spark.simulate import liability
from lossml_udfs.severity.calibration import calibrated
from lossml_udfs.severity.cells import Cells, Outliers, entries
from lossml_udfs.severity.clustering import Clusterer
from lossml_udfs.severity.pricing.choice import grounded, select
from lossml_udfs.severity.scenarios import EVERY_CLAIM, Regression, Scenario, Study, regress
from lossml_udfs.severity.space import Balancer, Scale, standardise
from lossml_udfs.severity.weights import learn_weights

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from oracles.limit_factors import TRUTHS, Truth, points_of
from oracles.severity_books import family_of

FIRST_SEED = 1000
BASE, LIMITS = 25e3, np.array([1e5, 25e4, 1e6, 2e6])
REGRESSIONS = {
    "knn": {"neighbors": 2500},
    "kernel": {"bandwidth": 0.5, "prior_claims": 3},
    "rvm": {"bandwidth": 50, "prior_claims": 3},
    "gp": {},
}


def holds(table: pd.DataFrame, means: np.ndarray) -> np.ndarray:
    true = means[1:] / means[0]
    return ((table["ilf_low"] <= true) & (true <= table["ilf_high"])).to_numpy()


def factors(claims: int = 5000, books: int = 200) -> None:
    """Books of one segment, with mixed deductibles and limits."""
    for name, truth in TRUTHS.items():
        covered, chosen = [], Counter()
        for seed in range(FIRST_SEED, FIRST_SEED + books):
            book = truth.claims(seed, claims)
            rough = np.log(book["amount"]).agg(["mean", "std"]).to_numpy()
            prices = select(points_of(book), rough[None], rough).prices
            table = Costs(prices, 0.9, None).factors(0, LIMITS, BASE)
            covered.append(holds(table, truth.limited_mean([BASE, *LIMITS])))
            chosen[prices.curves[0].name] += 1
        print(name, f"{np.mean(covered):.1%}", np.mean(covered, axis=0), dict(chosen), flush=True)


def segments(books: int = 12) -> None:
    """Texas-like books. Each truth is shifted and stretched in logs to a segment's mu and sigma."""
    for name in ("lognormal", "pareto tail", "two lognormals"):
        seeds = range(FIRST_SEED, FIRST_SEED + books)
        table = pd.DataFrame([one_book(TRUTHS[name], name == "lognormal", seed) for seed in seeds])
        print(name, table.agg(["mean", "sem"]).round(3).to_string(), sep="\n", flush=True)


def one_book(truth: Truth, is_truncated: bool, seed: int, size: int = 49_435) -> dict[str, float]:
    """Other truths are not truncated or limited, or the lognormal's mu would have no true value."""
    universe, rng = liability.liability_universe(seed=seed)[2], np.random.default_rng(seed)
    logs = np.log(truth.exceeded_by((np.arange(100_000) + 0.5) / 100_000))
    stretch = universe["sigma"].to_numpy() / logs.std()
    shift = universe["mu"].to_numpy() - stretch * logs.mean()

    def above(amounts: np.ndarray, segment: np.ndarray) -> np.ndarray:
        return truth.above((amounts / np.exp(shift[segment])) ** (1 / stretch[segment]))

    segment = rng.choice(len(universe), size, p=universe["share"])
    truncation = (
        is_truncated * liability.TRUNCATION * (1 + liability.TREND) ** rng.integers(0, 10, size)
    )
    limit = rng.choice([5e5, 1e6, 5e6], size) if is_truncated else np.full(size, np.inf)
    unit = truth.exceeded_by(rng.random(size) * above(truncation, segment))
    loss = np.exp(shift[segment]) * unit ** stretch[segment]
    claims = pd.DataFrame({"amount": np.clip(loss, truncation, limit), "censored": loss >= limit})
    claims = claims.assign(
        segment=segment, truncation=truncation, limit=limit, fold=rng.integers(0, 5, size)
    )

    family, features = family_of(claims), universe[texas.FEATURES].astype(float)
    scales = [Scale.of(column) for _, column in features.items()]
    points = standardise(features, scales)
    balancer = Balancer(points, scales)
    every, by_fold = (
        Cells.of(pd.concat(entries([own], family, [Outliers()])), family.width)
        for own in (claims.assign(part=0), claims.assign(part=claims["fold"])[: int(0.7 * size)])
    )
    study = Study(
        family, points, {Outliers(): every}, np.full((len(points), 2), np.nan), 20, 1, 50, 5, 0
    )
    sums = study.sums(Outliers(), EVERY_CLAIM)
    weights = learn_weights(family, by_fold, study.priors(sums)[0], points, balancer.feature)
    training, probes = study.training(Outliers(), EVERY_CLAIM, balancer.stretch(weights))
    found = {}
    for method, settings in REGRESSIONS.items():
        regression = Regression(method, weights, **settings)
        (estimates,) = regress(training, probes, [regression])
        centres, label = study.cluster(
            Clusterer(family, estimates, "euclidean"), sums[:, 0], Scenario(regression, 8)
        )
        if method != "gp":
            estimates = calibrated(training, probes.points, estimates, 0.9)
        table = Curves(family, estimates, centres, label).table(0.9)
        for name in ("mu", "sigma"):
            ends = table[f"segment_{name}_low"], table[f"segment_{name}_high"]
            found[f"{method} {name}"] = universe[name].between(*ends).mean()

    prices = grounded(select(points_of(claims, label), centres, training.curve).prices)
    amounts, everywhere = (
        np.append(0, np.geomspace(1, 5e6, 1500)),
        np.arange(len(universe))[:, None],
    )
    survival = above(np.maximum(amounts, prices.condition), everywhere)
    losses = np.bincount(segment, 1 / above(truncation, segment), len(universe))
    covered, limits = [], np.array([1e5, 25e4, 1e6, 5e6])
    for cluster in [*range(len(centres)), None]:
        mix = (losses * (cluster is None or label == cluster)) @ survival
        means = np.interp(limits, amounts[1:], np.cumsum((mix[1:] + mix[:-1]) * np.diff(amounts)))
        covered.append(
            holds(Costs(prices, 0.9, None).factors(cluster, limits[1:], limits[0]), means)
        )
    return found | {
        "cluster factors": np.mean(covered[:-1]),
        "book factors": np.mean(covered[-1]),
        "lognormals": np.mean([curve.name == "lognormal" for curve in prices.curves]),
    }


if __name__ == "__main__":
    with threadpool_limits(1):
        {"factors": factors, "segments": segments}[sys.argv[1]](*map(int, sys.argv[2:]))
