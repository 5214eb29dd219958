"""The loss near the present coefficients, from one pass.

Executors add up each record's score by the cells of each table, and its information by the cells
of each two tables. The size of those sums does not depend on the number of records.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.blocks import Block, Layer, log_rate
from lossml_udfs.rating_plan.responses import Response
from lossml_udfs.rating_plan.terms import Term

_TOTALS = 2


@dataclass(frozen=True)
class Expansion:
    """What executors are sent. `tables` are being fitted, and `offsets` are not."""

    response: Response
    intercept: float
    tables: Sequence[Layer]
    offsets: Sequence[Layer]

    def of_records(self, block: Block) -> tuple[Block, Floats, Floats, Floats]:
        """The records used, with their weights, scores and information."""
        block, total, weight = self.response.observed(block)
        layers = [*self.tables, *self.offsets]
        log_mean = self.intercept + log_rate(layers, block, self.response.takes_offset)
        return block, weight, *self.response.expand(total, weight, log_mean)

    def sums(self, block: Block) -> Floats:
        block, weight, score, information = self.of_records(block)
        tables = [(grid.cells(block), grid.size) for grid, _ in self.tables]
        totals = [score @ score, np.count_nonzero(weight), score.sum(), information.sum()]
        parts = [np.array(totals)]
        for cells, size in tables:
            parts += [np.bincount(cells, score, size), np.bincount(cells, information, size)]
        both = np.empty(len(block), np.intp)
        for (down, height), (across, width) in combinations(tables, 2):
            np.multiply(down, width, out=both)
            both += across
            parts.append(np.bincount(both, information, height * width))
        return np.concatenate(parts)


@dataclass(frozen=True)
class Quadratic:
    """The loss at b is about b' gram b / 2 - target' b, plus a constant.

    `squares` is the sum of the records' squared scores.
    """

    gram: Floats
    target: Floats
    squares: float
    records: float

    @classmethod
    def of(cls, sums: Floats, terms: Sequence[Term], at: Floats) -> "Quadratic":
        """From `Expansion.sums`. The first term is the intercept."""
        spans, used = column_spans(terms), _TOTALS

        def take(count: int) -> Floats:
            nonlocal used
            used += count
            return sums[used - count : used]

        gram, score = np.zeros((len(at), len(at))), np.zeros(len(at))
        for term, span in zip(terms, spans, strict=True):
            score[span] = take(term.grid.size) @ term.basis
            weighted = term.basis.T * take(term.grid.size)
            gram[span, span] = weighted @ term.basis
            gram[0, span] = gram[span, 0] = weighted.sum(axis=1)
        for (one, down), (other, across) in combinations(zip(terms[1:], spans[1:], strict=True), 2):
            crossed = take(one.grid.size * other.grid.size).reshape(one.grid.size, -1)
            gram[down, across] = np.linalg.multi_dot([one.basis.T, crossed, other.basis])
            gram[across, down] = gram[down, across].T
        return cls(gram, score + gram @ at, *sums[:_TOTALS])

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(*(own - vars(other)[name] for name, own in vars(self).items()))

    def value(self, coefficients: Floats) -> float:
        used = np.flatnonzero(coefficients)
        return float(coefficients[used] @ (self.gram[used] @ coefficients / 2 - self.target[used]))


def column_spans(terms: Sequence[Term]) -> list[slice]:
    ends = np.cumsum([term.width for term in terms])
    return [slice(end - term.width, end) for term, end in zip(terms, ends, strict=True)]
