"""A group's experience as seven sums, and the estimates that follow (equations 3 to 8, and 15)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lossml_udfs.arrays import Floats

SUMS = ("exposure", "open", "settled", "amount", "amount_sq", "log", "log_sq")
EXPOSURE, OPEN, SETTLED, AMOUNT, AMOUNT_SQ, LOG, LOG_SQ = range(len(SUMS))


class Centre(NamedTuple):
    """Amounts and their logs are summed about these, so that squaring loses no precision."""

    amount: float
    log: float


def claim_sums(opened: Floats, settled: Floats, amount: Floats, centre: Centre) -> Floats:
    """The sums after exposure, for rows whose settled claims each cost `amount`."""
    amount = np.where(settled > 0, amount, centre.amount)
    raw, log = amount - centre.amount, np.log(amount) - centre.log
    return np.stack([opened, *(settled * x for x in (1, raw, raw**2, log, log**2))])


@dataclass(frozen=True)
class Experience:
    """Any array of groups; the last axis of `sums` is SUMS. What cannot be estimated is NaN."""

    sums: Floats
    centre: Centre

    def __getitem__(self, groups: Any) -> "Experience":
        return Experience(self.sums[groups], self.centre)

    def __add__(self, other: "Experience") -> "Experience":
        return Experience(self.sums + other.sums, self.centre)

    def total(self) -> "Experience":
        """All the groups as one."""
        return Experience(self.sums.sum(axis=0), self.centre)

    @property
    def exposure(self) -> Floats:
        return self.sums[..., EXPOSURE]

    @property
    def open(self) -> Floats:
        return self.sums[..., OPEN]

    @property
    def settled(self) -> Floats:
        return self.sums[..., SETTLED]

    @property
    def claims(self) -> Floats:
        return self.open + self.settled

    @property
    def paid(self) -> Floats:
        return self.sums[..., AMOUNT] + self.settled * self.centre.amount

    @property
    def frequency(self) -> Floats:
        return ratio(self.claims, self.exposure)

    @property
    def severity(self) -> Floats:
        return ratio(self.paid, self.settled)

    @property
    def pure_premium(self) -> Floats:
        return self.frequency * self.severity

    @property
    def severity_variance(self) -> Floats:
        return self._variance(AMOUNT, AMOUNT_SQ)

    @property
    def mu_log(self) -> Floats:
        return self.centre.log + ratio(self.sums[..., LOG], self.settled)

    @property
    def sigma_log(self) -> Floats:
        return np.sqrt(self._variance(LOG, LOG_SQ))

    @property
    def fse(self) -> Floats:
        """The fractional standard error of the pure premium (equation 15)."""
        spread = self.severity_variance / self.severity**2
        return np.sqrt(ratio(1.0, self.claims) + ratio(spread, self.settled))

    def log_squares(self, about: Floats) -> Floats:
        """The sum of (log s - about)² over settled claims."""
        shift = about - self.centre.log
        return self.sums[..., LOG_SQ] - 2 * shift * self.sums[..., LOG] + self.settled * shift**2

    def _variance(self, first: int, second: int) -> Floats:
        squares = self.sums[..., second] - ratio(self.sums[..., first] ** 2, self.settled)
        return ratio(np.maximum(squares, 0), self.settled - 1)


def ratio(above: Floats | float, below: Floats) -> Floats:
    """NaN unless the divisor is positive."""
    return above / np.where(below > 0, below, np.nan)
