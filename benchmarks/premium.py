"""The premium job on real data.

python benchmarks/premium.py overhead [BOOTSTRAP]   the job against the same fits in a process pool
python benchmarks/premium.py fremtpl2 [worker | distributed]
"""

import multiprocessing
import os
import pickle
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from functools import partial

from harness import DATA, timed
from lossml_jobs.configuration import load
from lossml_spark import PremiumComparison, Warehouse, get_spark
from lossml_spark.premium.book import read_book
from lossml_spark.premium.estimator import compare
from lossml_spark.premium.on_workers import OnWorkers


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
    get_spark().range(1).count()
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
                return compare(job, book, InPool(shared, job).use(pool, rows))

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


if __name__ == "__main__":
    if sys.argv[1:2] == ["fremtpl2"]:
        fremtpl2(sys.argv[2:])
    else:
        overhead(int(sys.argv[2]) if sys.argv[2:] else 0)
