"""What the booster learns from: rows, grouped into cells that share their binned modifiers."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from lossml_udfs.arrays import Floats, Ints


def distinct_cells(bins: Ints) -> tuple[Ints, Ints]:
    """The distinct rows of bins, in order, and the cell of each row."""
    key = np.zeros(len(bins), np.int64)
    for number, column in enumerate(bins.T, 1):
        key = key << 8 | column
        key = (
            np.unique(key, return_inverse=True)[1]
            if number % 4 == 0 < bins.shape[1] - number
            else key
        )
    _, first, cell = np.unique(key, return_index=True, return_inverse=True)
    return np.ascontiguousarray(bins[first]), cell


@dataclass(frozen=True)
class Data:
    """Rows are in the order of their cells. Column 0 of `x` is the constant."""

    x: sparse.csr_array
    y: Floats
    cell: Ints
    bins: Ints  # by cell and modifier
    counts: Floats | None = None  # by cell and column, where the rows only stand for claims

    @classmethod
    def of_rows(cls, x: sparse.csr_array, y: Floats, bins: Ints) -> "Data":
        cells, cell = distinct_cells(bins)
        order = np.argsort(cell, kind="stable")
        return cls(x[order], y[order], cell[order], cells)

    @classmethod
    def of_sums(cls, products: Floats, counts: Floats, bins: Ints) -> "Data":
        """A few rows for each cell with the same cross-products of [x, y] as all of its claims.

        Under squared loss the booster cannot tell them from the claims.
        """
        size = np.sqrt(np.einsum("cii->ci", products))
        unit = np.where(size > 0, size, 1)
        values, vectors = np.linalg.eigh(products / unit[:, :, None] / unit[:, None, :])
        rows = (
            np.sqrt(np.maximum(values, 0))[:, :, None]
            * vectors.transpose(0, 2, 1)
            * size[:, None, :]
        )
        cell, kept = np.nonzero(values > 1e-13)
        return cls(
            sparse.csr_array(rows[cell, kept, :-1]), rows[cell, kept, -1], cell, bins, counts
        )

    def condensed(self) -> "Data":
        """As sums, where the cells are few enough for that to be smaller."""
        if self.counts is not None or 2 * len(self.bins) * self.x.shape[1] ** 2 > self.x.nnz:
            return self
        both = sparse.hstack([self.x, sparse.csr_array(self.y[:, None])], format="csr")
        ends = np.searchsorted(self.cell, np.arange(len(self.bins) + 1))
        parts = [both[first:end] for first, end in pairwise(ends)]
        products = np.array([(part.T @ part).toarray() for part in parts])
        counts = np.array([np.bincount(part.indices, minlength=both.shape[1]) for part in parts])
        return Data.of_sums(products, counts, self.bins)

    @cached_property
    def columns(self) -> tuple[Ints | Floats, ...]:
        """Each column's entries that are not zero, and the cells that they are in.

        A claim where x is zero says nothing of its coefficient, so that tree does not see it.
        """
        x = sparse.csc_array(self.x)
        column, cell = np.repeat(np.arange(x.shape[1]), np.diff(x.indptr)), self.cell[x.indices]
        is_first = (np.diff(cell, prepend=-1) != 0) | (np.diff(column, prepend=-1) != 0)
        firsts = np.flatnonzero(is_first)
        cell_starts = np.searchsorted(firsts, x.indptr)
        places = np.cumsum(is_first) - 1 - cell_starts[column]
        counts = (
            np.diff(firsts, append=x.nnz)
            if self.counts is None
            else self.counts[cell[firsts], column[firsts]]
        )
        whole = (
            part.astype(np.int64)
            for part in (x.indptr, x.indices, places, cell_starts, cell[firsts])
        )
        starts, rows, places, cell_starts, cells = whole
        return starts, rows, x.data, places, cell_starts, cells, counts.astype(float), self.bins

    def linear_fit(self) -> Floats:
        """Least squares; where columns repeat one another, they share the effect."""
        products = (self.x.T @ self.x).toarray()
        unit = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1))
        inverse = np.linalg.pinv(products / np.outer(unit, unit), 1e-10, hermitian=True)
        return inverse @ (self.x.T @ self.y / unit) / unit
