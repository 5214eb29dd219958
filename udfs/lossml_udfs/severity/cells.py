"""A book reduced to sums, by segment and by part of the data.

Part 0 is training data, parts from 1 are batches of validation data, and part -1 is test data.
The batches give a validation score its standard error, and they are dealt into any folds.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.family import Family
from lossml_udfs.severity.space import add_up

TRAIN_PART, TEST_PART = 0, -1
ENTRY_SCHEMA = "treatment int, segment int, part int, column int, value double"


@dataclass(frozen=True)
class Outliers:
    """What is done to training claims above an amount. Held-out claims are never touched."""

    action: str = "keep"
    above: float = 0.0

    def __str__(self) -> str:
        return "keep" if self.action == "keep" else f"{self.action} above {self.above:,.15g}"

    def apply(self, claims: pd.DataFrame) -> pd.DataFrame:
        if self.action == "keep":
            return claims
        large = claims["amount"] > self.above
        if self.action == "remove":
            return claims[~large]
        ceiling = np.maximum(self.above, claims["truncation"])
        return claims.assign(
            amount=claims["amount"].clip(upper=ceiling), censored=claims["censored"] | large
        )


def _numbered(rows: pd.DataFrame) -> tuple[Ints, Ints, Ints]:
    """Each row's cell, and each cell's segment and part."""
    segment, part = (rows[name].to_numpy(np.int64) for name in ("segment", "part"))
    cells, cell = np.unique(segment << 16 | (part - TEST_PART), return_inverse=True)
    return cell, cells >> 16, (cells & 0xFFFF) + TEST_PART


def entries(
    batches: Iterable[pd.DataFrame], family: Family, treatments: Sequence[Outliers]
) -> Iterator[pd.DataFrame]:
    """The sums of each batch of claims, as the entries of a sparse table."""
    for batch in batches:
        for number, treatment in enumerate(treatments):
            rows = treatment.apply(batch)
            cell, segment, part = _numbered(rows)
            sums = sparse.csr_array(add_up(cell, len(segment), family.sums(rows).tocsr()))
            sums = (sums if treatment.action == "keep" else sums[:, : family.fit_width]).tocoo()
            place = {
                "treatment": number,
                "segment": segment[sums.row],
                "part": part[sums.row],
                "column": sums.col,
            }
            yield pd.DataFrame(place).astype("int32").assign(value=sums.data)


@dataclass(frozen=True)
class Cells:
    segment: Ints
    part: Ints
    sums: sparse.csr_array

    @classmethod
    def of(cls, entries: pd.DataFrame, width: int) -> "Cells":
        row, segment, part = _numbered(entries)
        place = (row.astype(np.int32), entries["column"].to_numpy(np.int32))
        sums = sparse.csr_array(
            (entries["value"].to_numpy(float), place), shape=(len(segment), width)
        )
        return cls(segment, part, sums)

    def among(self, parts: Sequence[int]) -> "Cells":
        rows = np.flatnonzero(np.isin(self.part, parts))
        return Cells(self.segment[rows], self.part[rows], self.sums[rows])

    def by_segment(self, segments: int, width: int) -> Floats:
        return sparse.csr_array(add_up(self.segment, segments, self.sums[:, :width])).toarray()

    def by_cluster(self, label: Ints, clusters: int) -> Floats:
        width, sums = self.sums.shape[1], self.sums
        places = np.repeat(label.take(self.segment) * width, np.diff(sums.indptr)) + sums.indices
        return np.bincount(places, sums.data, clusters * width).reshape(clusters, width)

    def nll(self, terms: Floats, label: Ints) -> Floats:
        """Each cell's negative log-likelihood, where segment s has the terms of row `label[s]`."""
        sums, width = self.sums, terms.shape[1]
        row = np.repeat(np.arange(len(self.segment)), np.diff(sums.indptr))
        used = sums.indices < width
        row, column = row[used], sums.indices[used]
        own = terms.take(label.take(self.segment).take(row) * width + column)
        return np.bincount(row, sums.data[used] * own, len(self.segment))
