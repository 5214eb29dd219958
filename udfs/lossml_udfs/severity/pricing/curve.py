"""A severity curve in pieces, with its limited means and their errors.

Every cost is an area under one survival curve. So factors rise at a falling rate, and layers add.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing.shapes import SHAPES, Shape

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL, _DEPTH = 0.2, 30.0  # in logs: a panel's width, and how far below a limit they start
_NUDGE = 1e-4


@dataclass(frozen=True)
class Piece:
    shape: Shape
    values: Floats
    covariance: Floats

    @property
    def start(self) -> float:
        return self.shape.knots[0]


@dataclass(frozen=True)
class Curve:
    """Each piece gives the hazard from its start to the next one's. No loss is below the first."""

    pieces: tuple[Piece, ...]

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Curve":
        pieces = [
            Piece(
                SHAPES[p["shape"]](tuple(p["knots"])),
                np.array(p["values"]),
                np.array(p["covariance"]),
            )
            for p in state["pieces"]
        ]
        return cls(tuple(pieces))

    def to_dict(self) -> dict[str, Any]:
        pieces = [
            {
                "shape": piece.shape.name,
                "knots": list(piece.shape.knots),
                "values": piece.values.tolist(),
                "covariance": piece.covariance.tolist(),
            }
            for piece in self.pieces
        ]
        return {"pieces": pieces}

    @property
    def name(self) -> str:
        return "_".join(piece.shape.name for piece in self.pieces)

    @property
    def spans(self) -> list[tuple[Piece, float]]:
        """Each piece, and where it ends."""
        return list(zip(self.pieces, [*(p.start for p in self.pieces[1:]), np.inf], strict=True))

    def from_the_ground_up(self) -> "Curve":
        """A lognormal, carried on below the amounts that it was fitted to."""
        first, *rest = self.pieces
        return Curve((replace(first, shape=replace(first.shape, knots=(0.0,))), *rest))

    def above(self, amounts: Floats) -> Floats:
        """The share of losses that exceed each amount."""
        return np.exp(self.log_survival(amounts))

    def log_survival(self, amounts: Floats) -> Floats:
        return self._log_survival(self._values[None], amounts)[0]

    def limited_mean(self, limits: Floats, power: float = 1.0) -> Floats:
        """A `power` of survival below 1 is Wang's proportional hazards load."""
        return self._areas(self._values[None], limits, power)[0]

    def covariance(self, limits: Floats, power: float = 1.0) -> Floats:
        """Of the limited means, from that of every piece's parameters."""
        nudges = _NUDGE * np.eye(len(self._values))
        up, down = (self._areas(self._values + s * nudges, limits, power) for s in (1, -1))
        slopes = (up - down) / (2 * _NUDGE)
        return slopes.T @ block_diag(*(piece.covariance for piece in self.pieces)) @ slopes

    @property
    def _values(self) -> Floats:
        return np.concatenate([piece.values for piece in self.pieces])

    def _log_survival(self, values: Floats, amounts: Floats) -> Floats:
        total, first = np.zeros((len(values), len(amounts))), 0
        for piece, end in self.spans:
            own = values[:, first : first + len(piece.values)]
            logs = piece.shape.log_survival(own, np.clip(np.append(0, amounts), piece.start, end))
            total += logs[:, 1:] - logs[:, :1]
            first += len(piece.values)
        return total

    def _areas(self, values: Floats, limits: Floats, power: float) -> Floats:
        """Gauss-Legendre panels that end at every knot and limit."""
        start, top = self.pieces[0].start, np.log(limits.max())
        lowest = np.log(limits[limits > 0].min()) - _DEPTH
        steps = start + np.exp(_PANEL * np.arange(lowest // _PANEL, top / _PANEL))
        knots = [knot for piece in self.pieces for knot in piece.shape.knots]
        edges = np.unique(np.concatenate([[0], steps, knots, limits]))
        half = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + half * (1 + _NODES)
        heights = np.exp(power * self._log_survival(values, nodes.ravel()))
        panels = (heights.reshape(-1, *nodes.shape) * half) @ _WEIGHTS
        areas = np.column_stack([np.zeros(len(values)), np.cumsum(panels, axis=1)])
        return areas[:, np.searchsorted(edges, limits)]
