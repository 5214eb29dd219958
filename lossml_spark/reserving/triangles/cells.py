"""A table's triangles as the model takes them: one by one, and as wide in age as in origin."""

from collections.abc import Iterator

import numpy as np

from lossml_spark.experience.triangles.periods import NAMES
from lossml_spark.experience.triangles.triangles import Batch, Key, Triangles
from lossml_udfs.review.links import ratio
from lossml_udfs.review.pattern import fit_pattern
from lossml_udfs.review.stack import PAID
from lossml_udfs.triangles.triangle import Triangle


def one_by_one(triangles: Triangles, basis: str = PAID) -> dict[Key, Triangle | str]:
    """By key: the triangle, or why there is none."""
    grid = triangles.grid
    if grid.step < grid.periods.months:
        triangles.screening.findings.note(
            f"Development is taken by the {NAMES[grid.periods.months]}, as the origins are."
        )
    found = [pair for batch in triangles.batches for pair in _triangles(batch, basis)]
    return dict(sorted([*found, *triangles.unusable.items()], key=lambda pair: pair[0]))


def _triangles(batch: Batch, basis: str) -> Iterator[tuple[Key, Triangle | str]]:
    steps = batch.grid.periods.months // batch.grid.step
    values = batch.values[basis]
    ends = np.arange(batch.diagonal % steps, values.shape[2], steps)
    if not len(ends):
        yield from ((key, "it has no cell at the valuation's ages") for key in batch.keys)
        return
    if batch.is_cumulative:
        values = values[..., ends]
    else:
        values = np.add.reduceat(values[..., : ends[-1] + 1], np.append(0, ends[:-1] + 1), axis=2)

    stack = batch.stack
    factor = fit_pattern(stack.cumulative[basis]).from_age(stack.age[basis])[:, -1]
    share = stack.covered(basis)[:, -1]
    future = ratio(share * factor - 1, factor - 1, otherwise=1.0).clip(0, 1)
    for i, key in enumerate(batch.keys):
        exposure = None if batch.exposure is None else batch.exposure[i]
        newest = future[i], share[i]
        yield key, Triangle(values[i], batch.is_cumulative, batch.first_origin, exposure, *newest)
