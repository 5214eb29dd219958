"""What MLAPE needs of a distribution.

A family turns claims into sums that add up, so a segment, a neighbourhood and a cluster are each
one row of sums. Column 0 is the volume and column 1 the actual total. The first `fit_width`
columns are all that fitting and the likelihood need; the rest give the expected total.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from lossml_udfs.arrays import Bools, Floats, Ints

VOLUME, ACTUAL = 0, 1
GUARDS = (None, "flattened", "prior")  # what was done for a remote segment
GUARD_PRIOR_CLAIMS = 10.0


class FitError(ArithmeticError):
    """A fit did not converge."""


@dataclass(frozen=True)
class Estimates:
    """Parameters by row, with their covariance and a code from GUARDS. NaN where a fit failed."""

    values: Floats
    covariance: Floats
    guard: Ints

    @classmethod
    def of(cls, values: Floats, covariance: Floats) -> "Estimates":
        return cls(values, covariance, np.zeros(len(values), np.int8))

    @classmethod
    def joined(cls, parts: Sequence["Estimates"]) -> "Estimates":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __getitem__(self, rows: Any) -> "Estimates":
        return Estimates(self.values[rows], self.covariance[rows], self.guard[rows])

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.einsum("nii->ni", self.covariance))

    def checked(self) -> "Estimates":
        if failed := np.count_nonzero(~np.isfinite(self.values + self.errors).all(axis=1)):
            raise FitError(f"the fit did not converge for {failed} of {len(self.values)} segments")
        return self


class Family(ABC):
    parameters: ClassVar[tuple[str, ...]]
    positive: ClassVar[tuple[bool, ...]]

    @property
    @abstractmethod
    def fit_width(self) -> int: ...

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def sums(self, rows: pd.DataFrame) -> sparse.coo_array:
        """Each row's own sums."""

    @abstractmethod
    def claims(self, sums: Floats) -> Floats:
        """How much evidence each row of sums holds, counted in claims."""

    @abstractmethod
    def fit(self, sums: Floats, start: Floats | None = None) -> Estimates:
        """Maximum likelihood for every row."""

    @abstractmethod
    def well_determined(self, fits: Estimates) -> Bools: ...

    @abstractmethod
    def sharpness(self, values: Floats, curve: Floats) -> Floats:
        """How many times smaller each parameter's error is than at `curve`; in logs if positive."""

    @abstractmethod
    def prior_sums(self, values: Floats, claims: float) -> Floats:
        """The conjugate prior, as the sums of this many imaginary claims."""

    @abstractmethod
    def nll_terms(self, values: Floats) -> Floats:
        """What each of the first `fit_width` sums adds to the negative log-likelihood."""

    @abstractmethod
    def expected_terms(self, values: Floats) -> Floats:
        """What each sum adds to the expected total."""

    @abstractmethod
    def moments(self, values: Floats) -> Floats:
        """What is averaged over a cluster's segments to pool them."""

    @abstractmethod
    def pooled(self, moments: Floats, claims: Floats) -> Floats:
        """A cluster's centre, from its average moments."""

    @abstractmethod
    def mean(self, values: Floats) -> Floats: ...

    def rough_curve(self, sums: Floats) -> Floats:
        """Parameters that suit the claims as they are seen; NaN where there are none."""
        return self.fit(sums).values

    def steadying(self, sums: Floats, claims: float = GUARD_PRIOR_CLAIMS) -> Floats:
        """What to add to one row of sums: claims of the rough curve, if it is ill determined."""
        fit, rough = self.fit(sums), self.rough_curve(sums)
        is_sound = self.well_determined(fit).all() or np.allclose(fit.values, rough)
        if is_sound or np.isnan(rough).any():
            return np.zeros(sums.shape)
        return self.prior_sums(rough, claims)

    def steadied(self, sums: Floats, claims: float = GUARD_PRIOR_CLAIMS) -> Estimates:
        """One curve for one row of sums."""
        prior = self.steadying(sums, claims)
        fit = self.fit(sums + prior)
        fit.guard[:] = GUARDS.index("prior") if prior.any() else 0
        return fit

    def posterior(self, sums: Floats, prior: Floats, prior_claims: float) -> Estimates:
        """The maximum of the prior times the likelihood."""
        return self.fit(sums + self.prior_sums(prior, prior_claims), prior).checked()
