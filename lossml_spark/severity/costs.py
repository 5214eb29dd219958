"""Limit factors, layer costs and deductible credits, from the curves that price the clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lossml_spark.core.errors import ConfigError
from lossml_spark.severity.settings import Layer, Loads
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing.kaplan_meier import KaplanMeier
from lossml_udfs.severity.pricing.prices import Prices

_ROUND_LIMITS = np.array(
    [float(f"{step}e{power}") for power in range(-2, 16) for step in (1, 2, 5)]
)
_LEAST_AT_TOP = 10  # claims that reach the highest default limit
_BASE_SHARE = 0.16  # of losses above the default base limit
_CHART_POINTS = 80


def default_limits(prices: Prices, base: float | None) -> list[float]:
    """Round limits above any truncation, from about the 85th percentile to where claims run out."""
    book = prices.book
    limits = _ROUND_LIMITS[max(book.floor, base or 0) < _ROUND_LIMITS]
    limits = limits[: max(np.count_nonzero(book.reaching(limits) >= _LEAST_AT_TOP), 2)]
    if base:
        return [base, *limits.tolist()]
    usual = KaplanMeier.of(book, book.floor).exceeded_by(np.array([_BASE_SHARE]))
    first = min(np.abs(np.log(limits / np.maximum(usual, 1e-9))).argmin(), len(limits) - 3)
    return limits[max(first, 0) :].tolist()


@dataclass(frozen=True)
class Costs:
    """Each table is for one cluster, by its index, or for the book, by None."""

    prices: Prices
    confidence: float
    loads: Loads | None

    def factors(self, cluster: int | None, limits: Floats, base: float) -> pd.DataFrame:
        amounts, (at_limit, at_base) = _picks(limits, np.full(len(limits), base))
        expected, observed = (
            self.prices.expected(cluster, amounts),
            self.prices.observed(cluster, amounts),
        )
        # The excess over the base is what is uncertain, and its error is nearer normal in logs.
        excess, error = expected.ratios(at_limit - at_base, at_base)
        ends = np.maximum(1 + self._interval(excess, error), 0)
        table = {
            "limit": limits,
            "base_limit": base,
            "lev": expected.ratios(at_limit)[0],
            "ilf": 1 + excess,
            "ilf_low": ends.min(axis=0),
            "ilf_high": ends.max(axis=0),
            "observed_lev": observed.ratios(at_limit)[0],
            "observed_ilf": observed.ratios(at_limit, at_base)[0],
            "claims_reaching": self.prices.sample(cluster).reaching(limits).astype(int),
        }
        if self.loads:
            loaded = self._loaded(cluster, amounts, self.loads)
            table |= {
                "loaded_lev": at_limit @ loaded,
                "loaded_ilf": at_limit @ loaded / (at_base @ loaded),
            }
        return pd.DataFrame(table)

    def layers(self, cluster: int | None, layers: Sequence[Layer]) -> pd.DataFrame:
        attachments, widths = np.array([(own.attachment, own.limit) for own in layers], float).T
        self._refuse_unseen("An attachment", attachments)
        amounts, (top, bottom) = _picks(attachments + widths, attachments)
        cost, error = self.prices.expected(cluster, amounts).ratios(top - bottom)
        low, high = self._interval(cost, error)
        table = {
            "attachment": attachments,
            "limit": widths,
            "share_reaching": self.prices.above(cluster, attachments),
            "cost": cost,
            "cost_low": low,
            "cost_high": high,
            "observed_cost": self.prices.observed(cluster, amounts).ratios(top - bottom)[0],
            "claims_reaching": self.prices.sample(cluster).reaching(attachments).astype(int),
        }
        if self.loads:
            loaded = self._loaded(cluster, amounts, self.loads)
            # The expense of a claim falls on the layer that starts at the ground.
            table["loaded_cost"] = (top - bottom) @ np.where(amounts > 0, loaded, 0)
        return pd.DataFrame(table)

    def credits(self, cluster: int | None, deductibles: Floats, limit: float) -> pd.DataFrame:
        """The share of the cost up to `limit` that each deductible removes."""
        self._refuse_unseen("A deductible", deductibles)
        if deductibles.max() >= limit:
            raise ConfigError(
                f"A deductible of {deductibles.max():,.15g} is not below the base limit of "
                f"{limit:,.15g}, of whose cost its credit is a share: set a higher base_limit."
            )
        ends = np.broadcast_arrays(deductibles, self.prices.condition, limit)
        amounts, (own, bottom, top) = _picks(*ends)
        expected = self.prices.expected(cluster, amounts)
        odds, error = expected.ratios(own - bottom, top - own)
        low, high = self._interval(odds, error)
        table = {
            "deductible": deductibles,
            "base_deductible": self.prices.condition,
            "limit": limit,
            "credit": odds / (1 + odds),
            "credit_low": low / (1 + low),
            "credit_high": high / (1 + high),
            "observed_credit": self.prices.observed(cluster, amounts).ratios(
                own - bottom, top - bottom
            )[0],
        }
        if self.loads:
            loaded = self._loaded(cluster, amounts, self.loads)
            expense = self.loads.expense_per_claim * (1 + self.loads.expense_share)
            table["loaded_credit"] = (own - bottom) @ loaded / ((top - bottom) @ loaded + expense)
        return pd.DataFrame(table)

    def _interval(self, values: Floats, log_errors: Floats) -> Floats:
        reach = np.minimum(ndtri((1 + self.confidence) / 2) * log_errors, 50)
        return values * np.exp([-reach, reach])

    def _loaded(self, cluster: int | None, amounts: Floats, loads: Loads) -> Floats:
        with_risk = self.prices.limited_mean(cluster, amounts, 1 / (1 + loads.risk))
        return (with_risk + loads.expense_per_claim) * (1 + loads.expense_share)

    def _refuse_unseen(self, what: str, amounts: Floats) -> None:
        if amounts.min() < self.prices.condition:
            raise ConfigError(
                f"{what} of {amounts.min():,.15g} cannot be priced: the claims show nothing "
                f"below their truncation point of {self.prices.condition:,.15g}."
            )


def _picks(*wanted: Floats) -> tuple[Floats, list[Floats]]:
    """All these amounts in order, and for each array the matrix that picks its own from them."""
    amounts = np.unique(np.concatenate(wanted))
    return amounts, [(own[:, None] == amounts).astype(float) for own in wanted]


def curve_table(prices: Prices) -> pd.DataFrame:
    rows = [
        (
            cluster,
            curve.name,
            piece.shape.name,
            piece.start,
            end if end < np.inf else np.nan,
            name,
            float(value),
        )
        for cluster, curve in enumerate(prices.curves, 1)
        for piece, end in curve.spans
        for name, value in piece.shape.parameters(piece.values).items()
    ]
    columns = ["cluster", "curve", "piece", "from_amount", "to_amount", "parameter", "value"]
    return pd.DataFrame(rows, columns=columns)


def survival_table(prices: Prices, centres: Floats) -> pd.DataFrame:
    """The book's survival, and its mean excess with losses capped at the largest claim."""
    book = prices.book
    seen = KaplanMeier.of(book, book.floor)
    largest = np.append(book.exact.at, book.censored.at).max()
    least = max(seen.exceeded_by(np.array([0.95])).item(), largest * 1e-9)
    amounts = np.geomspace(min(least, largest / 2), largest, _CHART_POINTS + 1)
    amounts[-1] = largest
    share_seen = prices.above(None, np.array([book.floor]))
    curves = {"observed": (share_seen * seen.above(amounts), prices.observed(None, amounts).values)}
    for name, own in (("priced", prices), ("lognormal", prices.with_lognormals(centres))):
        curves[name] = own.above(None, amounts), own.limited_mean(None, amounts)
    table = {"amount": amounts, "claims_reaching": book.reaching(amounts).astype(int)}
    for name, (above, means) in curves.items():
        table[f"{name}_survival"] = above
        table[f"{name}_mean_excess"] = (means[-1] - means) / np.where(above > 1e-12, above, np.nan)
    return pd.DataFrame(table)[:-1]
