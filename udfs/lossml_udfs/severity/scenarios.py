"""A sweep's scenarios, and the two steps that executors take for them: regress, then judge."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.severity import gp, kernel, knn, rvm
from lossml_udfs.severity.cells import TEST_PART, TRAIN_PART, Cells, Outliers
from lossml_udfs.severity.clustering import Clusterer, Distance
from lossml_udfs.severity.family import GUARD_PRIOR_CLAIMS, Estimates, Family, FitError
from lossml_udfs.severity.training import Segments, Training
from lossml_udfs.severity.validation import Outcome

METHODS = ("one_curve", "knn", "kernel", "rvm", "gp")  # simplest first
ALL_FOLDS = -1  # the final fit, which holds no fold out
EVERY_CLAIM = -2  # the refit, to a study that has been given the test claims too
# For the one curve that scenarios must beat: a guard that cost it likelihood would pass for signal.
_FAINT_PRIOR_CLAIMS = 0.1


@dataclass(frozen=True)
class Regression:
    method: str
    weights: tuple[float, ...]
    outliers: Outliers = field(default_factory=Outliers)
    neighbors: int = 0
    bandwidth: float = 0.0
    prior_claims: float = 0.0
    form: str = ""  # of KNN's decay, or of the kernel; empty for the monograph's
    decay_scale: float = 1.0

    @property
    def shared_work(self) -> "Regression":
        """Equal for regressions that share their distances, or their basis."""
        bandwidth = self.bandwidth if self.method == "rvm" else 0.0
        return replace(self, neighbors=0, bandwidth=bandwidth, prior_claims=0.0)


@dataclass(frozen=True)
class Scenario:
    regression: Regression
    clusters: int = 1
    distance: Distance = "euclidean"


def regress(
    training: Training, probes: Segments, regressions: Sequence[Regression]
) -> list[Estimates]:
    """Estimates at the probes, for regressions that have the same `shared_work`."""
    first = regressions[0]
    match first.method:
        case "knn":
            neighbors = [r.neighbors for r in regressions]
            return knn.regress(
                training, probes, neighbors, first.form or "normal_tail", first.decay_scale
            )
        case "kernel":
            settings = [(r.bandwidth, r.prior_claims) for r in regressions]
            return kernel.regress(training, probes, settings, first.form or "gaussian")
        case "rvm":
            priors = [r.prior_claims for r in regressions]
            return rvm.regress(training, probes, first.bandwidth, priors)
        case "gp":
            return [gp.regress(training, probes)]
    whole = _one_curve(training, len(probes.points), GUARD_PRIOR_CLAIMS)
    return [replace(whole, values=np.tile(training.curve, (len(probes.points), 1)))]


def _one_curve(training: Training, probes: int, prior_claims: float) -> Estimates:
    whole = training.family.steadied(training.sums.sum(axis=0, keepdims=True), prior_claims)
    return whole[np.zeros(probes, int)]


def stretched(points: Floats, stretch: Floats) -> Floats:
    """Weighted points, without the features that have no weight."""
    used = stretch > 0
    return points[:, used] * stretch[used] if used.any() else np.zeros((len(points), 1))


@dataclass(frozen=True)
class Study:
    """All that a sweep may see. It holds no test data."""

    family: Family
    points: Floats
    cells: Mapping[Outliers, Cells]
    prior: Floats  # NaN where the one curve serves
    batches: int
    folds: int  # 1 for a single validation split
    min_effective_claims: float
    restarts: int
    seed: int
    simulated: Mapping[tuple[Outliers, int], Mapping[float, Floats]] = field(default_factory=dict)

    def parts(self, fold: int) -> tuple[list[int], list[int]]:
        """The parts that a fold trains on, and those it is judged on."""
        batches = range(1, self.batches + 1)
        if fold == EVERY_CLAIM:
            return [TEST_PART, TRAIN_PART, *batches], []
        if self.folds == 1:
            return [TRAIN_PART], list(batches)
        held_out = [batch for batch in batches if batch % self.folds == fold]
        return [batch for batch in batches if batch not in held_out], held_out

    def sums(self, outliers: Outliers, fold: int) -> Floats:
        cells = self.cells[outliers].among(self.parts(fold)[0])
        return cells.by_segment(len(self.points), self.family.fit_width)

    def priors(self, sums: Floats) -> tuple[Floats, Floats]:
        """The one curve of these sums, and every segment's a priori parameters."""
        curve = self.family.steadied(sums.sum(axis=0, keepdims=True)).values[0]
        if np.isnan(curve).any():
            raise FitError("even one curve for all the training claims does not converge")
        return curve, np.where(np.isnan(self.prior), curve, self.prior)

    def training(self, outliers: Outliers, fold: int, stretch: Floats) -> tuple[Training, Segments]:
        """What to learn from, and the whole universe to probe."""
        sums = self.sums(outliers, fold)
        curve, prior = self.priors(sums)
        universe = Segments(stretched(self.points, stretch), prior)
        occupied = self.family.claims(sums) > 0
        simulated = {
            n: values[occupied] for n, values in self.simulated.get((outliers, fold), {}).items()
        }
        floor = self.min_effective_claims
        return Training(
            self.family, universe[occupied], sums[occupied], curve, floor, simulated
        ), universe

    def regress_block(
        self, regressions: Sequence[Regression], fold: int, stretch: Floats, block: slice
    ) -> list[Estimates | str]:
        """Estimates for a block of the universe, or the cause of a regression's failure."""
        try:
            training, universe = self.training(regressions[0].outliers, fold, stretch)
            if regressions[0].method == "one_curve":
                return [_one_curve(training, len(universe[block].points), _FAINT_PRIOR_CLAIMS)]
            return [*regress(training, universe[block], regressions)]
        except Exception as error:
            if len(regressions) == 1:
                return [_cause(error)]
        return [self.regress_block([one], fold, stretch, block)[0] for one in regressions]

    def judge(
        self, scenarios: Sequence[Scenario], fold: int, blocks: Sequence[Estimates | str]
    ) -> Iterator[dict[str, Any]]:
        """Cluster one regression's estimates for each scenario, and score the clusters."""
        if causes := [block for block in blocks if isinstance(block, str)]:
            yield from [{"error": causes[0]}] * len(scenarios)
            return
        estimates = Estimates.joined([block for block in blocks if isinstance(block, Estimates)])
        claims = self.family.claims(self.sums(scenarios[0].regression.outliers, fold))
        train_parts, batches = self.parts(fold)
        train, held_out = (self.cells[Outliers()].among(parts) for parts in (train_parts, batches))
        train_sums = train.by_segment(len(self.points), self.family.fit_width)
        clusterers: dict[str, Clusterer] = {}
        for scenario in scenarios:
            try:
                if scenario.distance not in clusterers:
                    clusterers[scenario.distance] = Clusterer(
                        self.family, estimates, scenario.distance
                    )
                centres, label = self.cluster(clusterers[scenario.distance], claims, scenario)
                terms = self.family.nll_terms(centres)
                outcome = Outcome.of(self.family, held_out, centres, label)
                by_batch = np.bincount(held_out.part - 1, held_out.nll(terms, label), self.batches)
                yield {
                    "clusters_found": len(centres),
                    "segments_fitted": len(estimates.values),
                    "segments_guarded": int(np.count_nonzero(estimates.guard)),
                    "train_nll": float(np.einsum("ij,ij->", train_sums, terms[label])),
                    "batch_nll": by_batch.tolist(),
                    "mse": outcome.mse,
                    "reversals": outcome.reversals,
                }
            except Exception as error:
                yield {"error": _cause(error)}

    def cluster(
        self, clusterer: Clusterer, claims: Floats, scenario: Scenario
    ) -> tuple[Floats, Floats]:
        """The centres, and the cluster of each segment."""
        centres = clusterer.centres(claims, scenario.clusters, self.restarts, self.seed)
        return centres, clusterer.nearest(centres)


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, FitError) else f"{type(error).__name__}: {error}"
