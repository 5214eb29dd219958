"""The slope and the curvature of the log-likelihood of rows of sums, for any family."""

import numpy as np
from scipy import sparse

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.family import Family

_NUDGE = 1e-4


def slopes(family: Family, sums: Floats | sparse.csr_array, values: Floats) -> Floats:
    """For each row of sums, at its own row of values; or at the only one."""
    sums, found = sums[:, : family.fit_width], []
    for parameter, positive in enumerate(family.positive):
        nudge = np.zeros(values.shape)
        nudge[:, parameter] = _NUDGE * (values[:, parameter] if positive else 1)
        change = family.nll_terms(values - nudge) - family.nll_terms(values + nudge)
        found.append((sums * change).sum(axis=1) / (2 * nudge[:, parameter]))
    return np.column_stack(found)


def claim_covariance(family: Family, total: Floats) -> Floats:
    """The covariance of the one curve for these sums, times their claims."""
    sums = total[None, : family.fit_width]
    return family.steadied(sums).checked().covariance[0] * family.claims(sums).item()
