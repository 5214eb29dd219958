"""Poisson claim counts over an exposure (the monograph's Appendix I)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import gammaln, xlogy

from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.severity.family import ACTUAL, VOLUME, Estimates, Family


@dataclass(frozen=True)
class Poisson(Family):
    """Rows have exposure and count. Evidence is the claims expected at the book's frequency."""

    book_frequency: float

    parameters = ("frequency",)
    positive = (True,)

    @property
    def fit_width(self) -> int:
        return 3

    @property
    def width(self) -> int:
        return 3

    def sums(self, rows: pd.DataFrame) -> sparse.coo_array:
        exposure, count = rows["exposure"].to_numpy(float), rows["count"].to_numpy(float)
        constant = gammaln(count + 1) - xlogy(count, exposure)
        return sparse.coo_array(np.column_stack([exposure, count, constant]))

    def claims(self, sums: Floats) -> Floats:
        return sums[:, VOLUME] * self.book_frequency

    def fit(self, sums: Floats, start: Floats | None = None) -> Estimates:
        exposure = np.where(sums[:, ACTUAL] > 0, sums[:, VOLUME], np.nan)
        frequency = sums[:, ACTUAL] / exposure
        return Estimates.of(frequency[:, None], (frequency / exposure)[:, None, None])

    def well_determined(self, fits: Estimates) -> Bools:
        return fits.errors[:, 0] <= fits.values[:, 0] / 2

    def sharpness(self, values: Floats, curve: Floats) -> Floats:
        return np.sqrt(values / curve)

    def prior_sums(self, values: Floats, claims: float) -> Floats:
        """A gamma prior; the fit is then the appendix's posterior mean."""
        return np.column_stack([claims / values[:, 0], np.tile([claims, 0], (len(values), 1))])

    def nll_terms(self, values: Floats) -> Floats:
        return np.hstack([values, -np.log(values), np.ones_like(values)])

    def expected_terms(self, values: Floats) -> Floats:
        return values * np.array([1, 0, 0])

    def moments(self, values: Floats) -> Floats:
        return values

    def pooled(self, moments: Floats, claims: Floats) -> Floats:
        return moments

    def mean(self, values: Floats) -> Floats:
        return values[:, 0]
