"""How well clusters' curves fit claims: likelihood, mean square error and reversals."""

from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.cells import Cells
from lossml_udfs.severity.family import ACTUAL, VOLUME, Family


@dataclass(frozen=True)
class Outcome:
    """By cluster. Expected totals allow for each claim's own truncation and limit."""

    volume: Floats
    actual: Floats
    expected: Floats
    nll: Floats

    @classmethod
    def of(cls, family: Family, cells: Cells, centres: Floats, label: Ints) -> "Outcome":
        sums = cells.by_cluster(label, len(centres))
        # Pairs of a truncation and a limit that no claim has may be out of a curve's range.
        with np.errstate(over="ignore", invalid="ignore"):
            expected = np.where(sums != 0, sums * family.expected_terms(centres), 0).sum(axis=1)
        nll = (sums[:, : family.fit_width] * family.nll_terms(centres)).sum(axis=1)
        return cls(sums[:, VOLUME], sums[:, ACTUAL], expected, nll)

    @property
    def mse(self) -> float:
        actual, expected = self._means()
        return float(np.mean((actual - expected) ** 2)) if actual.size else 0.0

    @property
    def reversals(self) -> int:
        """How often the actual mean falls from one cluster to the next dearer one."""
        actual, expected = self._means()
        return int(np.count_nonzero(np.diff(actual[np.argsort(expected)]) < 0))

    def _means(self) -> tuple[Floats, Floats]:
        seen = self.volume > 0
        return self.actual[seen] / self.volume[seen], self.expected[seen] / self.volume[seen]


def standard_error(batch_differences: Floats) -> Floats:
    """Of the total difference between two scores, from its scatter over equal random batches."""
    return np.std(batch_differences, axis=-1, ddof=1) * np.sqrt(batch_differences.shape[-1])
