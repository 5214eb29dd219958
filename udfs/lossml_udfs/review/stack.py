"""Triangles of one shape, stacked so that each method runs on all of them at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.review.links import latest, latest_age

PAID = "paid"
REPORTED = "reported"
COUNT = "claim_count"


@dataclass(frozen=True)
class Stack:
    """`cumulative` is by triangle, origin and age for each basis; `exposure` lacks the age."""

    cumulative: Mapping[str, Floats]
    exposure: Floats | None = None
    origin_months: int = 12
    step_months: int = 12
    # Where the last origin's period is not over: by basis and triangle, the share of its ultimate
    # that belongs to the part that is.
    newest_share: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.cumulative.values())).shape

    @property
    def bases(self) -> list[str]:
        """Those that are money. The first one is what a reserve is measured from."""
        return [basis for basis in (PAID, REPORTED) if basis in self.cumulative]

    @property
    def steps_a_year(self) -> int:
        return 12 // self.step_months

    @property
    def years(self) -> Floats:
        """When each origin starts, in years after the first."""
        return np.arange(self.shape[1]) * self.origin_months / 12

    @cached_property
    def diagonal(self) -> Ints:
        """Each cell's valuation, in steps after that of the first cell."""
        starts = np.arange(self.shape[1]) * (self.origin_months // self.step_months)
        return starts[:, None] + np.arange(self.shape[2])

    @cached_property
    def age(self) -> dict[str, Ints]:
        return {basis: latest_age(cells) for basis, cells in self.cumulative.items()}

    @cached_property
    def latest(self) -> dict[str, Floats]:
        return {basis: latest(cells) for basis, cells in self.cumulative.items()}

    def covered(self, basis: str) -> Floats:
        """The share of each origin's ultimate that is reserved for."""
        shares = np.ones(self.shape[:2])
        shares[:, -1] = self.newest_share.get(basis, 1.0)
        return shares

    def take(self, triangles: Ints) -> "Stack":
        return replace(
            self,
            cumulative={basis: cells[triangles] for basis, cells in self.cumulative.items()},
            exposure=None if self.exposure is None else self.exposure[triangles],
            newest_share={basis: share[triangles] for basis, share in self.newest_share.items()},
        )

    def first_origins(self, origins: int) -> "Stack":
        return replace(
            self,
            cumulative={basis: cells[:, :origins] for basis, cells in self.cumulative.items()},
            exposure=None if self.exposure is None else self.exposure[:, :origins],
            newest_share=self.newest_share if origins >= self.shape[1] else {},
        )

    def until(self, diagonal: int) -> "Stack":
        """As it stood on that diagonal: without the cells, origins and ages that came later."""
        seen = self.diagonal <= diagonal
        cumulative = {
            basis: np.where(seen, cells, np.nan)[..., : diagonal + 1]
            for basis, cells in self.cumulative.items()
        }
        return replace(self, cumulative=cumulative).first_origins(int(seen[:, 0].sum()))
