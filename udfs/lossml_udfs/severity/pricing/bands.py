"""Claims counted in bands of amount, where piles at fixed settlements can do no harm.

Real books have such piles. A density would be rewarded for a spike there, which prices nothing.
"""

from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing.curve import Curve
from lossml_udfs.severity.pricing.sample import Points, Sample

_FEW = 0.1  # of the claims at risk


@dataclass(frozen=True)
class Bands:
    """Each includes its lower edge. `ended / exposed` is the hazard summed across a band."""

    edges: Floats
    ended: Floats
    exposed: Floats

    @classmethod
    def of(cls, sample: Sample, edges: Floats) -> "Bands":
        def total(amounts: Floats, values: Floats) -> Floats:
            return np.diff(np.append(0, np.cumsum(values))[np.searchsorted(amounts, edges)])

        exact, widths = sample.exact, np.diff(edges)
        ended = total(exact.at, exact.count)
        spans = np.unique(np.concatenate([edges, *(points.at for points in vars(sample).values())]))
        middles = (spans[1:] + spans[:-1]) / 2
        exposed = total(middles, sample.at_risk(middles) * np.diff(spans)) / widths
        # Kaplan-Meier's fall across a band is exact, piles and all, if its claims stay in view.
        others = Points.joined([sample.censored, sample.entered])
        inside = others.below(edges[1:]) - others.below(edges[:-1], inclusive=True)
        is_steady = inside <= _FEW * sample.at_risk(edges[:-1])
        left = sample.at_risk(exact.at) - exact.count
        fall = total(exact.at, np.log1p(exact.count / np.maximum(left, 0.5)))
        is_outlasted = is_steady & (ended > 0) & (total(exact.at, left < 0.5) == 0)
        exposed[is_outlasted] = ended[is_outlasted] / fall[is_outlasted]
        return cls(edges, ended, exposed)

    def nll(self, curve: Curve) -> float:
        """Of the counts, but for a constant that is the same for every curve."""
        hazard = np.maximum(-np.diff(curve.log_survival(self.edges)), 1e-300)
        return float(self.exposed @ hazard - self.ended @ np.log(hazard))
