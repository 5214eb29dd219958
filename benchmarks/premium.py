"""The premium job on real data.

python benchmarks/premium.py overhead [BOOTSTRAP]   the job against the same fits in a process pool
python benchmarks/premium.py fremtpl2 [worker | distributed]
python benchmarks/premium.py memory [FEATURES [MODEL...]]   a worker's peak, on a simulated book
python benchmarks/premium.py noise [REPEATS MODEL...]   what is published for simulated books
"""

import multiprocessing
import os
import pickle
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from harness import DATA, memory_peaks, timed
from lossml_jobs.configuration import load
from lossml_spark import PremiumComparison, Warehouse, get_spark
from lossml_spark.core.session import SMALL_DATA
from lossml_spark.premium.book import read_book
from lossml_spark.premium.estimator import averaged, compare
from lossml_spark.premium.on_workers import OnWorkers
from lossml_spark.premium.verdict import Verdict
from lossml_udfs.premium.model import Task
from lossml_udfs.premium.rows import Input, Rows
from lossml_udfs.premium.study import MODELS, Fit, Study


class InPool(OnWorkers):
    """The same units of work, with no Spark between them and the cores."""

    def use(self, pool, rows):
        self._pool, self._rows = pool, rows
        return self

    def map(self, work, units):
        return self._pool.map(partial(work, book=self._rows), units, chunksize=1)

    def gather(self, work, units, finish):
        pieces = defaultdict(list)
        for key, piece in (pair for pairs in self.map(work, units) for pair in pairs):
            pieces[key].append(piece)
        return self._pool.starmap(finish, sorted(pieces.items()))


def scores(model):
    test = model.summary.metrics.query("split == 'test'")
    return test.pivot(index="model", columns="metric", values="value").to_string()


def overhead(bootstrap: int) -> None:
    job = load(DATA.parent / "examples/autoclaim.toml", [f"premium.bootstrap={bootstrap}"]).premium
    get_spark(settings=SMALL_DATA).range(1).count()  # as the command starts it, for so small a file
    with tempfile.TemporaryDirectory() as folder, Warehouse(folder).running("premium", {}) as run:
        whole, outcome = timed(job.run, run)
    print(outcome.table.to_string(), *outcome.findings.notes, sep="\n")

    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ExitStack() as cache:
        book = read_book(job.records, None, job, cache)
        shared = book.for_workers(book.rows, cache)
        rows = pickle.loads(shared.first()[0])

        def directly():
            with multiprocessing.get_context("spawn").Pool() as pool:
                return compare(job, book, InPool(shared, job).use(pool, rows), book)

        direct, _ = timed(directly)
    print(
        f"bootstrap = {bootstrap}: job {whole:.1f} s, direct {direct:.1f} s: {whole / direct:.2f} x"
    )


def fremtpl2(paths: list[str]) -> None:
    tree = load(DATA.parent / "examples/fremtpl2.toml").risk_tree
    columns = {"policy_id": "IDpol", "exposure": "Exposure", "loss": "ClaimAmount"}
    settings = {
        "features": tree.features,
        "log_features": ["Density"],
        "cap": tree.cap,
        "columns": columns,
    }
    for path in paths or ["worker", "distributed"]:
        most = {"worker": 2_000_000, "distributed": 100_000}[path]
        comparison = PremiumComparison(**settings, models=["glm", "xgboost"], max_worker_rows=most)
        seconds, model = timed(comparison.fit, tree.records, tree.claims)
        print(f"{path}: {seconds:.0f} s", scores(model), *model.summary.notes, sep="\n", flush=True)


def memory(features: int, models: list[str]) -> None:
    """The whole comparison, at the defaults, on as many rows as may go to one worker."""
    numbers = {f"x{i}": F.rand(i) for i in range(features - features // 3)}
    levels = {
        f"c{i}": F.concat(F.lit("L"), F.floor(F.rand(99 + i) * 20)) for i in range(features // 3)
    }
    has_claim = F.rand(200) < 0.03 + 0.06 * (F.col("x0") > 0.5)
    records = (
        get_spark()
        .range(2_000_000)
        .select(F.col("id").alias("policy_id"), F.lit(1.0).alias("exposure"))
        .withColumns(numbers | levels)
        .withColumn("loss", F.when(has_claim, F.exp(7 + F.randn(201))).otherwise(0.0))
    )
    settings = {"models": models} if models else {}
    comparison = PremiumComparison(features=[*numbers, *levels], **settings)
    with memory_peaks() as peaks:
        seconds, model = timed(comparison.fit, records)
    print(f"{features} features, {comparison.models}: {seconds:.0f} s, {peaks}")
    print(*model.summary.notes, sep="\n")


def published(rows: Rows, settings: PremiumComparison) -> str:
    """The verdict, with no Spark, one round of tuning and a power of 1.5."""
    study, repeats = Study(settings.test_share, False), []
    for task in (Task(1.5, 0, repeat) for repeat in range(settings.repeats)):
        results = []
        for name in settings.models:
            trials = [study.tune(Fit(name, setting, task), rows) for setting in MODELS[name].grid]
            best = min(trials, key=lambda trial: trial[0])[1]
            results.append(study.test(Fit(name, best, task), rows)[0][1])
        repeats.append(study.assess(task.repeat, results))
    return Verdict(settings, *averaged(repeats)).name


def noise(books: int, settings: PremiumComparison) -> None:
    """Lognormal claims on 5% of the policies. One of three territories is dearer by `effect`."""
    inputs = [Input("territory", [*"ABC"], False), Input("age", None, False)]
    for size, effect, count in (
        (2000, 1, books),
        (10_000, 2, books // 5),
        (40_000, 2, books // 20),
    ):
        names = []
        for seed in range(count):
            rng, years = np.random.default_rng([size, seed]), np.ones(size)
            x = np.column_stack([rng.integers(0, 3, size), rng.integers(18, 80, size)]) * 1.0
            risk = np.where(x[:, 0] == 0, effect, 1)
            claims = 1.0 * (rng.random(size) < 0.05 * risk / risk.mean())
            loss = claims * rng.lognormal(8, 1, size)
            rows = Rows(inputs, x, loss, years, claims, None, rng.random(size))
            names.append(published(rows, settings))
        print(f"{size} policies, effect {effect}:", pd.Series(names).value_counts().to_dict())


if __name__ == "__main__":
    command, *given = sys.argv[1:] or ["overhead"]
    if command == "fremtpl2":
        fremtpl2(given)
    elif command == "memory":
        memory(int(given[0]) if given else 9, given[1:])
    elif command == "noise":
        changes = {"repeats": int(given[0]), "models": given[1:]} if given else {}
        noise(200, PremiumComparison(**changes))
    else:
        overhead(int(given[0]) if given else 0)
