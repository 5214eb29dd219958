"""What every regression learns from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.severity.family import Estimates, Family


@dataclass(frozen=True)
class Segments:
    """Weighted, standardised features and a priori parameters, a row for each segment."""

    points: Floats
    prior: Floats

    def __getitem__(self, rows: slice | Bools) -> "Segments":
        return Segments(self.points[rows], self.prior[rows])


@dataclass(frozen=True)
class Training:
    """The segments that have training claims."""

    family: Family
    segments: Segments
    sums: Floats
    curve: Floats  # one fit to them all
    min_effective_claims: float
    # Posteriors from the Monte Carlo update, by the number of prior claims.
    simulated: Mapping[float, Floats] = field(default_factory=dict)

    @property
    def claims(self) -> Floats:
        return self.family.claims(self.sums)

    def posterior(self, prior_claims: float) -> Estimates:
        maximum = self.family.posterior(self.sums, self.segments.prior, prior_claims)
        return replace(maximum, values=self.simulated.get(prior_claims, maximum.values))
