"""The experience of each leaf in each split."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossml_udfs.risk_tree.experience import SUMS, Centre, Experience
from lossml_udfs.risk_tree.passes import TOTALS

TRAIN, VALIDATION, TEST = range(3)


@dataclass(frozen=True)
class Tally:
    """`cells` has a row for each split, leaf and narrow band of log amounts."""

    cells: pd.DataFrame
    leaves: int
    centre: Centre

    def totals(self, splits: Sequence[int] = (TRAIN, VALIDATION, TEST)) -> pd.DataFrame:
        """A row for each leaf."""
        chosen = self.cells[self.cells["split"].isin(splits)]
        return chosen.groupby("leaf")[[*TOTALS]].sum().reindex(range(self.leaves), fill_value=0.0)

    def experience(self, splits: Sequence[int] = (TRAIN, VALIDATION, TEST)) -> Experience:
        return Experience(self.totals(splits)[list(SUMS)].to_numpy(float), self.centre)

    def regrouped(self, leaf_of: Sequence[int]) -> "Tally":
        """The tally of a pruned tree, given the new leaf of each old one."""
        cells = self.cells.assign(leaf=np.asarray(leaf_of)[self.cells["leaf"]])
        return Tally(cells, max(leaf_of) + 1, self.centre)
