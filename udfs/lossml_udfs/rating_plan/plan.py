"""A plan: a base rate times a factor from each table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.axes import Axis
from lossml_udfs.rating_plan.blocks import WHOLE, Grid, Layer


@dataclass(frozen=True)
class FactorTable:
    """`relativity` is what is charged. `severity` is the part of it that severity accounts for."""

    axes: tuple[Axis, ...]
    relativity: Floats
    severity: Floats

    @property
    def features(self) -> tuple[str, ...]:
        return tuple(axis.feature for axis in self.axes)

    @property
    def name(self) -> str:
        return " x ".join(self.features)

    def grid(self, codes: Mapping[str, Axis]) -> Grid:
        """`codes` are the book's own axes, which must be at least as fine as the table's."""
        maps = {own.feature: own.rows(codes[own.feature].examples()) for own in self.axes}
        return Grid({name: rows.astype(int) for name, rows in maps.items()}, self.relativity.shape)

    def layer(self, codes: Mapping[str, Axis], response: str) -> Layer:
        return self.grid(codes), _log_part(response, self.relativity, self.severity).ravel()


@dataclass(frozen=True)
class Plan:
    """The rate is a pure premium or, in a plan of frequency alone, a frequency.

    Frequency is the rate over severity, so it carries whatever is changed by hand.
    """

    base_rate: float
    base_severity: float
    tables: tuple[FactorTable, ...]

    def layers(self, codes: Mapping[str, Axis], response: str = "pure_premium") -> list[Layer]:
        base = _log_part(response, np.array([self.base_rate]), np.array([self.base_severity]))
        return [(WHOLE, base), *(table.layer(codes, response) for table in self.tables)]

    @property
    def distinct_factors(self) -> int:
        return sum(len(np.unique(table.relativity)) for table in self.tables)


def _log_part(response: str, rate: Floats, severity: Floats) -> Floats:
    return np.log({"frequency": rate / severity, "severity": severity}.get(response, rate))
