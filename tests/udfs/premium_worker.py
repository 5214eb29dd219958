"""Do what a Python worker does for each premium model, and print the peak memory in MB.

It is printed after a tiny book, which loads the libraries, and after one of the given size. Both
are simulated. Fits are cut to their first steps, since later ones take no more memory.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pyspark.worker  # noqa: F401

from lossml_udfs.premium import lightgbm_trees, newton, xgboost_trees
from lossml_udfs.premium.model import Task
from lossml_udfs.premium.rows import Input, Rows
from lossml_udfs.premium.study import MODELS, Fit, Study


def simulated(size, features):
    rng, levels = np.random.default_rng(0), features // 3
    inputs = [
        Input(f"f{i}", [*"abcdefghij"] if i < levels else None, False) for i in range(features)
    ]
    x = rng.random((size, features), np.float32)
    x[:, :levels] = np.floor(10 * x[:, :levels])
    claims = (rng.random(size) < 0.03 + 0.06 * x[:, -1]).astype(np.float32)
    loss = claims * rng.lognormal(7, 1, size)
    return Rows(inputs, x, loss, np.ones(size), claims, None, np.sort(rng.random(size)))


def peak_after(size, features):
    message = pickle.dumps(simulated(size, features))
    copies = [bytearray(message), message]  # Arrow's and pandas's
    book, study, task = pickle.loads(copies[1]), Study(0.3, False), Task(1.5, 0, 0)
    for name, kind in MODELS.items():
        _, setting = study.tune(Fit(name, kind.grid[-1], task), book)
        study.final(Fit(name, setting, task), book)
    # getrusage would give the parent's peak, if that was greater.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


if __name__ == "__main__":
    size, features, shrunk = map(int, sys.argv[1:])
    lightgbm_trees.MOST_ROUNDS = xgboost_trees.MOST_ROUNDS = lightgbm_trees._FOREST_TREES = 1
    newton._CLOSE_ENOUGH = np.inf
    newton._BLOCK_VALUES //= shrunk
    newton._KEPT_VALUES //= shrunk
    print(peak_after(1000, features), peak_after(size // shrunk, features))
