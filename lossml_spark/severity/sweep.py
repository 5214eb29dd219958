"""Run scenarios on executors.

Regressions that share their distances are one unit of work, cut into blocks of the universe where
that is large or the units are few. Each regression's blocks then meet on one executor, which
clusters and judges them for every scenario that uses it. Units go in waves, saved as they end.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import ceil

import numpy as np
from pyspark.sql import SparkSession

from lossml_spark.core.fan_out import fan_out, fan_out_and_gather, in_waves, task_slots
from lossml_spark.core.findings import progress
from lossml_spark.severity.checkpoint import Checkpoint, Score
from lossml_udfs.severity.family import Estimates
from lossml_udfs.severity.scenarios import Regression, Scenario, Study, regress
from lossml_udfs.severity.space import Balancer
from lossml_udfs.severity.training import Segments, Training

_BLOCK_SEGMENTS = (256, 8192)  # least and most
_UNITS_A_SLOT = 6  # in one wave


class Sweeper:
    def __init__(
        self, spark: SparkSession, study: Study, balancer: Balancer, checkpoint: Checkpoint
    ) -> None:
        self._spark, self._study, self._balancer, self._checkpoint = (
            spark,
            study,
            balancer,
            checkpoint,
        )
        self._slots = task_slots(spark)
        self.scores: dict[Scenario, Score] = {}
        self.resumed = 0

    def run(self, scenarios: Sequence[Scenario]) -> None:
        """Add the score of each scenario that has none yet."""
        wanted = [scenario for scenario in dict.fromkeys(scenarios) if scenario not in self.scores]
        scores = self._checkpoint.finished(wanted)
        self.resumed += len(scores)
        groups: dict[Regression, list[Scenario]] = defaultdict(list)
        for scenario in wanted:
            if scenario not in scores:
                groups[scenario.regression.shared_work].append(scenario)
        size = max(1, _UNITS_A_SLOT * self._slots // self._study.folds)
        progress(f"Sweeping: {len(scores):,} of {len(wanted):,} scenarios")
        for finished in in_waves(list(groups.values()), size, self._wave):
            self._checkpoint.save(finished)
            scores |= finished
            progress(f"Sweeping: {len(scores):,} of {len(wanted):,} scenarios")
        self.scores |= {scenario: scores[scenario] for scenario in wanted}

    def _wave(self, groups: Sequence[list[Scenario]]) -> dict[Scenario, Score]:
        study, units = self._study, []
        users: dict[Regression, list[Scenario]] = defaultdict(list)
        for scenario in (scenario for group in groups for scenario in group):
            users[scenario.regression].append(scenario)
        jobs = [(regression, fold) for regression in users for fold in range(study.folds)]
        numbers = {job: number for number, job in enumerate(jobs)}
        heavy = sum(_splits(group[0].regression) for group in groups) * study.folds
        for group in groups:
            regressions = list(dict.fromkeys(scenario.regression for scenario in group))
            stretch = self._balancer.stretch(regressions[0].weights)
            blocks = _blocks(regressions[0], len(study.points), ceil(self._slots / max(heavy, 1)))
            units += [
                (regressions, fold, stretch, b) for fold in range(study.folds) for b in blocks
            ]

        def work(unit: tuple) -> Iterator[tuple[int, Estimates | str]]:
            regressions, fold, *_ = unit
            keys = [numbers[regression, fold] for regression in regressions]
            return zip(keys, study.regress_block(*unit), strict=True)

        def finish(number: int, blocks: list[Estimates | str]) -> list[Score]:
            regression, fold = jobs[number]
            return list(study.judge(users[regression], fold, blocks))

        judged = fan_out_and_gather(
            self._spark, units, work, finish, min(len(jobs), 2 * self._slots)
        )
        return {
            scenario: _over_folds([judged[numbers[regression, f]][i] for f in range(study.folds)])
            for regression, scenarios in users.items()
            for i, scenario in enumerate(scenarios)
        }


def predict(
    spark: SparkSession, training: Training, regression: Regression, probes: Segments
) -> Estimates:
    """One regression's estimates at the probes."""
    blocks = _blocks(regression, len(probes.points), task_slots(spark))
    return Estimates.joined(
        fan_out(spark, blocks, lambda b: regress(training, probes[b], [regression])[0])
    )


def _splits(regression: Regression) -> bool:
    """The other methods spend their time on one fit, not on each probe."""
    return regression.method in ("knn", "kernel")


def _blocks(regression: Regression, segments: int, wanted: int) -> list[slice]:
    least, most = _BLOCK_SEGMENTS
    count = max(wanted * ceil(segments / most / wanted), 1)
    count = min(count, ceil(segments / least)) if _splits(regression) else 1
    return [
        slice(*ends) for ends in pairwise(np.linspace(0, segments, count + 1).astype(int).tolist())
    ]


def _over_folds(folds: list[Score]) -> Score:
    """Each batch is held out by one fold, so batches add up; the other figures are averaged."""
    if failed := [fold for fold in folds if "error" in fold]:
        return failed[0]
    score = {name: np.mean([fold[name] for fold in folds], axis=0).tolist() for name in folds[0]}
    score["batch_nll"] = np.sum([fold["batch_nll"] for fold in folds], axis=0).tolist()
    if not np.isfinite(score["batch_nll"]).all():
        return {"error": "the validation likelihood is not finite"}
    return score
