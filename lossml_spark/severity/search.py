"""Which scenarios to try, and which to choose."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import inf

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from lossml_spark.core.errors import ConfigError
from lossml_spark.severity.checkpoint import Score
from lossml_spark.severity.settings import KernelGrid, SeveritySettings
from lossml_spark.severity.sweep import Sweeper
from lossml_udfs.severity.scenarios import METHODS, Regression, Scenario
from lossml_udfs.severity.validation import standard_error

Weights = tuple[float, ...]
_TUNING_ROUNDS = 2


def one_curve(settings: SeveritySettings) -> Scenario:
    return Scenario(Regression("one_curve", (0.0,) * len(settings.features)))


def check_size(settings: SeveritySettings) -> None:
    """Refuse a sweep that may pass its limit, before any data is read."""
    sweep, sets = settings.sweep, len(settings.sweep.weights or [None])
    if sweep.search == "guided":
        sets += len(settings.features) * (2 + 2 * _TUNING_ROUNDS)
    each = sum(1 for _ in _regressions(settings, ()))
    count = sets * each * len(sweep.clusters) * len(sweep.distance)
    if count > sweep.max_scenarios:
        raise ConfigError(
            f"The sweep has up to {count:,} scenarios, and sweep.max_scenarios is "
            f"{sweep.max_scenarios:,}: narrow the grid or raise the limit."
        )


def search(sweeper: Sweeper, settings: SeveritySettings, given: list[Weights]) -> None:
    def rank(sets: Sequence[Weights]) -> list[Weights]:
        """Sweep the grid for each set of weights, and order the sets by their best score."""
        grids = {weights: list(_grid(settings, weights)) for weights in sets}
        sweeper.run([one_curve(settings), *(s for grid in grids.values() for s in grid)])
        return sorted(
            grids, key=lambda weights: min(_total(sweeper.scores[s]) for s in grids[weights])
        )

    if settings.sweep.search == "guided":
        _guided(rank, given, len(settings.features))
    else:
        rank(given)


def _guided(
    rank: Callable[[Sequence[Weights]], list[Weights]], given: list[Weights], features: int
) -> None:
    """The authors' own course: single features, then the best together, then their weights."""
    singles = rank([tuple(row) for row in np.eye(features).tolist()])
    best = rank([*map(tuple, np.cumsum(singles, axis=0).tolist()), *given])[0]
    for _ in range(_TUNING_ROUNDS):
        varied = [
            tuple(weight * factor if i == feature else weight for i, weight in enumerate(best))
            for feature in np.flatnonzero(best)
            for factor in (0.0, 2.0)
        ]
        before, best = best, rank([best, *varied])[0] if np.count_nonzero(best) > 1 else best
        if best == before:
            break


def _grid(settings: SeveritySettings, weights: Weights) -> Iterator[Scenario]:
    sweep = settings.sweep
    for one in product(_regressions(settings, weights), sweep.clusters, sweep.distance):
        yield Scenario(*one)


def _regressions(settings: SeveritySettings, weights: Weights) -> Iterator[Regression]:
    sweep = settings.sweep
    for rule in sweep.outliers:
        own = partial(Regression, weights=weights, outliers=rule.treatment)
        if knn := sweep.knn:
            for decay, scale, k in product(knn.decay, knn.decay_scale, knn.neighbors):
                yield own("knn", neighbors=k, form=decay, decay_scale=scale)
        for method, grid in (("kernel", sweep.kernel), ("rvm", sweep.rvm)):
            shapes = grid.shape if isinstance(grid, KernelGrid) else [""]
            for shape, width, claims in (
                product(shapes, grid.bandwidth, grid.prior_claims) if grid else ()
            ):
                yield own(method, bandwidth=float(width), prior_claims=float(claims), form=shape)
        if sweep.gp:
            yield own("gp")


def _total(score: Score) -> float:
    """Rounded, so that rounding error cannot choose between scenarios that are the same."""
    return round(sum(score.get("batch_nll", [inf])), 5)


@dataclass(frozen=True)
class Choice:
    """`evidence` is against one curve, in standard errors, allowing for the number of scenarios."""

    best: Scenario
    simplest: Scenario
    chosen: Scenario
    evidence: float
    table: pd.DataFrame


def choose(scores: Mapping[Scenario, Score], settings: SeveritySettings) -> Choice:
    """By validation data alone. The best of many is lucky, so it must clearly beat one curve."""
    totals = {scenario: _total(score) for scenario, score in scores.items() if "error" not in score}
    best, baseline = min(totals, key=totals.__getitem__), one_curve(settings)
    best_batches = np.array(scores[best]["batch_nll"])
    errors = {s: float(standard_error(scores[s]["batch_nll"] - best_batches)) for s in totals}
    close = {s for s in totals if totals[s] - totals[best] <= errors[s]}

    def complexity(scenario: Scenario) -> tuple[float, ...]:
        regression = scenario.regression
        features = sum(weight > 0 for weight in regression.weights)
        return (
            scores[scenario]["clusters_found"],
            features,
            METHODS.index(regression.method),
            totals[scenario],
        )

    simplest = min((s for s in totals if s in close), key=complexity)
    gains = totals[baseline] - np.array(list(totals.values()))
    # With no signal a likelihood ratio averages 1, however many scenarios are tried and however
    # lucky the best. A ratio of exp(z² / 2) is then as surprising as z standard errors.
    overall = np.sqrt(2 * max(logsumexp(gains, b=1 / len(gains)), 0))
    evidence = float(min(gains.max() / max(errors[baseline], 1e-3), overall))
    chosen = best if settings.sweep.choose == "best" else simplest
    chosen = chosen if evidence >= settings.sweep.min_evidence else baseline
    rows = [
        {"scenario": number, **describe(scenario, settings.features)}
        | {name: score.get(name, np.nan) for name in _FIGURES}
        | {
            "validation_nll": totals.get(scenario, np.nan),
            "standard_error": errors.get(scenario, np.nan),
            "within_one_se": scenario in close,
            "best": scenario == best,
            "simplest": scenario == simplest,
            "chosen": scenario == chosen,
            "error": score.get("error"),
        }
        for number, (scenario, score) in enumerate(scores.items(), 1)
    ]
    table = pd.DataFrame(rows).astype(
        {"neighbors": "Int64", "bandwidth": float, "prior_claims": float, "decay_scale": float}
    )
    return Choice(best, simplest, chosen, evidence, table)


_FIGURES = (
    "clusters_found",
    "segments_fitted",
    "segments_guarded",
    "train_nll",
    "mse",
    "reversals",
)


def describe(scenario: Scenario, features: Sequence[str]) -> dict[str, object]:
    regression = scenario.regression
    weights = {
        name: weight for name, weight in zip(features, regression.weights, strict=True) if weight
    }
    return {
        "method": regression.method,
        "neighbors": regression.neighbors or None,
        "bandwidth": regression.bandwidth or None,
        "prior_claims": regression.prior_claims or None,
        "form": regression.form or None,
        "decay_scale": regression.decay_scale if regression.method == "knn" else None,
        "clusters": scenario.clusters,
        "distance": scenario.distance,
        "outliers": str(regression.outliers),
        "weights": json.dumps(weights, ensure_ascii=False),
    }


def in_words(scenario: Scenario, features: Sequence[str]) -> str:
    regression = scenario.regression
    if regression.method == "one_curve":
        return "one curve"
    method = _method_in_words(regression)
    weights = zip(features, regression.weights, strict=True)
    used = ", ".join(
        name if weight == 1 else f"{weight:g} x {name}" for name, weight in weights if weight
    )
    outliers = "" if regression.outliers.action == "keep" else f"; {regression.outliers}"
    clusters = f"{scenario.clusters} {scenario.distance} clusters"
    return f"{method} in {clusters}, on {used}{outliers}"


def _method_in_words(regression: Regression) -> str:
    if regression.method == "gp":
        return "a Gaussian process"
    if regression.method == "knn":
        reach = f"k = {regression.neighbors:,}"
        if (regression.form, regression.decay_scale) != ("normal_tail", 1):
            reach += f", decay {regression.form} at a scale of {regression.decay_scale:g}"
    else:
        reach = f"bandwidth {regression.bandwidth:g}, {regression.prior_claims:g} prior claims"
        if regression.form not in ("", "gaussian"):
            reach += f", {regression.form}"
    return f"{regression.method} ({reach})"
