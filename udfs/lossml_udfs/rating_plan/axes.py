"""The rows that a feature's values fall into."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Ints
from lossml_udfs.risk_tree.bins import NumberBins

ANY, OTHER, MISSING = "(any)", "(other)", "(missing)"


@dataclass(frozen=True)
class Bands:
    """A row for each band of a number, and a last one for missing. An edge ends its band."""

    feature: str
    edges: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.edges) + 2

    def rows(self, values: pd.Series) -> Ints:
        return NumberBins(np.array(self.edges)).codes(values.to_numpy(float))

    def examples(self) -> pd.Series:
        """A value in each row."""
        return pd.Series([*self.edges, np.inf, np.nan])

    def labels(self) -> list[str]:
        """
        >>> Bands("age", (25.0, 60.5)).labels()
        ['up to 25', 'over 25 to 60.5', 'over 60.5', '(missing)']
        """
        ends = [repr(edge).removesuffix(".0") for edge in self.edges]
        if not ends:
            return [ANY, MISSING]
        between = [f"over {low} to {high}" for low, high in pairwise(ends)]
        return [f"up to {ends[0]}", *between, f"over {ends[-1]}", MISSING]


@dataclass(frozen=True)
class Levels:
    """A row for each level, then one for all other levels, and a last one for missing."""

    feature: str
    levels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.levels) + 2

    def rows(self, values: pd.Series) -> Ints:
        places = {level: place for place, level in enumerate(self.levels)}
        codes, found = pd.factorize(values)
        rows = [places.get(level, len(places)) for level in found]
        return np.array([*rows, len(self) - 1], np.min_scalar_type(len(self)))[codes]

    def examples(self) -> pd.Series:
        return pd.Series([*self.levels, "", None], dtype=object)  # no level is blank

    def labels(self) -> list[str]:
        return [*self.levels, OTHER, MISSING]


Axis = Bands | Levels
