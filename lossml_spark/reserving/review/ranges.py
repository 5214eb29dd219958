"""The bootstrap: the one part of a review that is heavy enough for executors."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from lossml_spark.core.fan_out import fan_out, task_slots
from lossml_spark.core.findings import progress
from lossml_spark.core.formatting import counted
from lossml_spark.core.session import get_spark
from lossml_spark.reserving.review.reviewed import Reviewed
from lossml_udfs.review.bootstrap import Ranges, Unit, bootstrap_ranges
from lossml_udfs.triangles.quantiles import QUANTILES

_CELLS_A_UNIT = 30_000_000  # about a second's work
_CELLS_ON_THE_DRIVER = 100_000_000  # less is done before executors could start on it


def bootstrap(reviews: Sequence[Reviewed], draws: int, seed: int) -> list[Ranges | None]:
    """The ranges of each batch."""
    if not draws:
        return [None] * len(reviews)
    units = []
    owners = []
    for number, own in enumerate(reviews):
        triangles = own.stack.cumulative[own.basis]
        tails = own.patterns[own.basis].tail
        covered = own.stack.covered(own.basis)
        size = max(_CELLS_A_UNIT // (triangles[0].size * draws), 1)
        for first in range(0, len(triangles), size):
            part = slice(first, first + size)
            units.append(Unit(triangles[part], tails[part], covered[part]))
            owners.append(number)

    work = partial(bootstrap_ranges, draws=draws, seed=seed, levels=list(QUANTILES.values()))
    if draws * sum(unit.triangles.size for unit in units) <= _CELLS_ON_THE_DRIVER:
        done = list(map(work, units))
    else:
        progress(f"Bootstrapping, with {counted(draws, 'draw')} each")
        spark = get_spark()
        done = fan_out(spark, units, work, most_tasks=4 * task_slots(spark))
    pieces = defaultdict(list)
    for number, ranges in zip(owners, done, strict=True):
        pieces[number].append(ranges)
    return [Ranges(*map(np.vstack, zip(*own, strict=True))) for own in pieces.values()]
