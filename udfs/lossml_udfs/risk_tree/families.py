"""The score of a group (equation 10): Poisson claim counts, and a family for their amounts.

A group with under two settled claims takes the book's spread. Books repeat fixed settlements, and a
spread of zero would score minus infinity, so no group's sigma falls under a tenth of the book's.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import digamma, gammaincinv, gammaln, ndtri, xlogy

from lossml_udfs.arrays import Floats
from lossml_udfs.risk_tree.experience import Experience

_SIGMA_FLOOR = 0.1
_LEAST_BOOK_SIGMA = 0.01
_LEAST_EXPOSURE = 1e-6  # a record of no days can hold a claim


class Family(ABC):
    """A severity family with two parameters."""

    def __init__(self, book: Experience) -> None:
        self._book = book

    @abstractmethod
    def fit(self, groups: Experience) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def severity_score(self, groups: Experience, fitted: tuple[Floats, Floats]) -> Floats:
        """Negative log-likelihood of the log amounts; an open claim scores its expected value."""

    @abstractmethod
    def log_quantile(self, fitted: tuple[Floats, Floats], probability: Floats) -> Floats: ...

    def score(self, groups: Experience, fitted_on: Experience | None = None) -> Floats:
        """Lower is better. The parameters come from `fitted_on`, or from the groups themselves."""
        fitted_on = groups if fitted_on is None else fitted_on
        frequency = fitted_on.claims / np.maximum(fitted_on.exposure, _LEAST_EXPOSURE)
        counts = frequency * groups.exposure - xlogy(groups.claims, frequency)
        return counts + self.severity_score(groups, self.fit(fitted_on))


class Lognormal(Family):
    def fit(self, groups: Experience) -> tuple[Floats, Floats]:
        """mu and sigma."""
        usual = np.fmax(self._book.sigma_log, _LEAST_BOOK_SIGMA)
        sigma = np.where(groups.settled > 1, np.fmax(groups.sigma_log, _SIGMA_FLOOR * usual), usual)
        return np.where(groups.settled > 0, groups.mu_log, self._book.mu_log), sigma

    def severity_score(self, groups: Experience, fitted: tuple[Floats, Floats]) -> Floats:
        mu, sigma = fitted
        return groups.claims * np.log(sigma) + groups.log_squares(mu) / (2 * sigma**2)

    def log_quantile(self, fitted: tuple[Floats, Floats], probability: Floats) -> Floats:
        mu, sigma = fitted
        return mu + sigma * ndtri(probability)


class Gamma(Family):
    def fit(self, groups: Experience) -> tuple[Floats, Floats]:
        """The mean and the shape."""
        usual = np.fmax(_log_gap(self._book), _LEAST_BOOK_SIGMA**2 / 2)
        gap = np.where(
            groups.settled > 1, np.fmax(_log_gap(groups), _SIGMA_FLOOR**2 * usual), usual
        )
        # Solve log(shape) - digamma(shape) = gap. The start is within 1.5%, and the left side is
        # nearly a power of the shape, so each pass gains a digit.
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        for _ in range(4):
            shape = shape * ((np.log(shape) - digamma(shape)) / gap) ** 0.93
        return np.where(groups.settled > 0, groups.severity, self._book.severity), shape

    def severity_score(self, groups: Experience, fitted: tuple[Floats, Floats]) -> Floats:
        mean, shape = fitted
        scale = mean / shape
        logs = groups.settled * (np.nan_to_num(groups.mu_log) - np.log(scale))
        settled = groups.paid / scale - shape * logs + groups.settled * gammaln(shape)
        return settled + groups.open * (gammaln(shape) + shape - shape * digamma(shape))

    def log_quantile(self, fitted: tuple[Floats, Floats], probability: Floats) -> Floats:
        mean, shape = fitted
        return np.log(mean / shape * gammaincinv(shape, probability))


def _log_gap(groups: Experience) -> Floats:
    return np.log(groups.severity) - groups.mu_log


FAMILIES: dict[str, type[Lognormal | Gamma]] = {"lognormal": Lognormal, "gamma": Gamma}
