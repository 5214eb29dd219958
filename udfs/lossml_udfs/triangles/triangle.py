"""One loss triangle. NaN is a cell that was not given, which is not the same as zero."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lossml_udfs.arrays import Bools, Floats, Ints

_LEAST_CELLS, _MOST_PERIODS = 6, 120


class HopelessError(ValueError):
    """This triangle, or this distribution for it, cannot be fitted."""


@dataclass(frozen=True)
class Triangle:
    """Origins run down `values` from the period `first_origin`, and lags across from the first."""

    values: Floats
    is_cumulative: bool
    first_origin: int = 0
    exposure: Floats | None = None
    newest_future: float = 1.0  # the share of the last origin's future that is for past accidents
    newest_share: float = 1.0  # and the share of its ultimate

    @cached_property
    def increments(self) -> Floats:
        """Across a gap in a cumulative row there is no increment."""
        return np.diff(self.values, prepend=0.0, axis=1) if self.is_cumulative else self.values

    @cached_property
    def cumulative(self) -> Floats:
        return self.values if self.is_cumulative else np.cumsum(self.values, axis=1)

    @cached_property
    def diagonal(self) -> Ints:
        """Each cell's calendar period, counted from the first."""
        return np.add.outer(*map(np.arange, self.values.shape))

    @cached_property
    def diagonals(self) -> int:
        """The calendar periods up to the last one with a cell."""
        return int(self.diagonal[~np.isnan(self.values)].max()) + 1

    @cached_property
    def latest(self) -> Ints:
        """Each origin's last given lag, or -1."""
        return np.where(np.isnan(self.values), -1, np.arange(self.values.shape[1])).max(axis=1)

    @cached_property
    def future(self) -> Bools:
        """The cells to reserve for. An origin with no cell at all is not part of the triangle."""
        return (np.arange(self.values.shape[1]) > self.latest[:, None]) & (
            self.latest[:, None] >= 0
        )

    @property
    def reserved(self) -> Floats:
        """By origin, the share of its future payments that is reserved for."""
        return np.append(np.ones(len(self.values) - 1), self.newest_future)

    @property
    def covered(self) -> Floats:
        """By origin, the share of its ultimate that is reserved for."""
        return np.append(np.ones(len(self.values) - 1), self.newest_share)

    def as_of(self, period: int | None) -> "Triangle":
        """Without later diagonals, and without the last origins and lags if they are then empty."""
        hidden = self.diagonal + self.first_origin > (np.inf if period is None else period)
        values = np.where(hidden, np.nan, self.values)
        if np.isnan(values).all():
            raise HopelessError("it has no cell on or before as_of")
        origins, lags = np.argwhere(~np.isnan(values)).max(axis=0) + 1
        exposure = None if self.exposure is None else self.exposure[:origins]
        seen = replace(self, values=values[:origins, :lags], exposure=exposure)
        return seen if origins == len(values) else replace(seen, newest_future=1, newest_share=1)

    def outcome(self, seen: "Triangle") -> tuple[Bools, float]:
        """The future cells of `seen` whose payments this triangle knows, and their total."""
        origins, lags = seen.values.shape
        known = replace(self, values=self.values[:origins, :lags])
        if not np.nan_to_num(known.values[seen.future]).any():  # zeros that only fill the square
            return np.zeros_like(seen.future), 0.0
        if not self.is_cumulative:
            cells = seen.future & ~np.isnan(known.values)
            return cells, float(known.values[cells].sum())
        rows = np.flatnonzero(seen.latest >= 0)
        paid = known.values[rows, known.latest[rows]] - seen.values[rows, seen.latest[rows]]
        return seen.future & ~known.future, float(paid.sum())

    def check(self) -> None:
        paid = self.increments[~np.isnan(self.increments)]
        if max(self.values.shape) > _MOST_PERIODS:
            raise HopelessError(
                f"it spans {max(self.values.shape):,} periods, and may span {_MOST_PERIODS}"
            )
        if len(paid) < _LEAST_CELLS or min(self.values.shape) < 2:
            raise HopelessError(
                f"it needs {_LEAST_CELLS} increments, over two origins and two lags"
            )
        if not paid.sum() > 0:
            raise HopelessError("its payments do not add up to more than 0")
        if not self.future.any():
            beyond = self.values[self.diagonal >= len(self.values)]
            filler = " (zeros count as payments)" if beyond.size and not beyond.any() else ""
            raise HopelessError(
                f"no cell is left to forecast{filler}: set as_of to its last diagonal"
            )
        if self.exposure is not None and not (self.exposure[self.latest >= 0] > 0).all():
            raise HopelessError("an origin's exposure is missing or not above 0")
