"""The Tweedie GLM, and the GAM with penalised splines."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy
from scipy import linalg, sparse

from lossml_udfs.arrays import Floats
from lossml_udfs.premium.credibility import credibility_constant, is_thin
from lossml_udfs.premium.model import Model, Setting, Task
from lossml_udfs.premium.newton import Blocks, solve
from lossml_udfs.premium.rows import Rows
from lossml_udfs.premium.tweedie import best_dispersion

# In claims' worth of evidence: too little to matter, but a level with no loss stays above zero.
RIDGE = 0.1
_KNOTS = 9
_LEFT_OUT = 1e9  # as a ridge
_MIDDLE_POWER = 1.5


@dataclass(frozen=True)
class Term:
    """One feature's columns.

    A number is held to its training range; if missing it takes the mean, and its last column marks
    it. A level that training lacked takes each level's share of the exposure.
    """

    shares: list[float] | None  # of the levels
    knots: list[float]  # with only the two ends, the term is linear
    mean: float = 0.0
    deviation: float = 1.0
    ridge: float = RIDGE

    @classmethod
    def of(cls, values: Floats, exposure: Floats, levels: list[str] | None, smooth: bool) -> "Term":
        values = values.astype(float)
        if levels is not None:
            seen = ~np.isnan(values)
            shares = np.bincount(values[seen].astype(int), exposure[seen], len(levels))
            return cls((shares / (shares.sum() or 1)).tolist(), [])
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        distinct = np.unique(known)
        knots = distinct[[0, -1]]
        if smooth and len(distinct) > 4:
            spread = np.linspace(0, 1, min(_KNOTS, len(distinct)))
            # Quantiles of the rows alone would pile up on a value that many of them share.
            knots = (np.quantile(known, spread) + np.quantile(distinct, spread)) / 2
        return cls(None, [*map(float, knots)], float(known.mean()), float(known.std()) or 1.0)

    @property
    def width(self) -> int:
        if self.shares is not None:
            return len(self.shares)
        return 2 if len(self.knots) == 2 else len(self.knots) + 4

    @property
    def is_weighted(self) -> bool:
        """Whether its levels are drawn together by credibility."""
        return self.ridge > RIDGE

    def columns(self, values: Floats) -> sparse.csr_array:
        values, missing = values.astype(float), np.isnan(values)
        if self.shares is not None:
            code = np.nan_to_num(values, nan=len(self.shares)).astype(int)
            code[np.append(self.shares, 0)[code] == 0] = len(self.shares)
            rows = sparse.eye_array(len(self.shares))
            return sparse.vstack([rows, sparse.csr_array([self.shares])], format="csr")[code]
        held = np.clip(np.where(missing, self.mean, values), self.knots[0], self.knots[-1])
        parts = [sparse.csr_array(((held - self.mean) / self.deviation)[:, None])]
        if len(self.knots) > 2:
            parts.append(
                scipy.interpolate.BSpline.design_matrix(held, np.pad(self.knots, 3, "edge"), 3)
            )
        return sparse.hstack([*parts, sparse.csr_array(missing[:, None] * 1.0)], format="csr")

    def penalty(self, smoothing: float) -> Floats:
        """Splines are drawn toward the straight line, by their second differences."""
        if self.shares is not None or len(self.knots) == 2:
            return self.ridge * np.eye(self.width)
        bends = np.diff(np.eye(len(self.knots) + 2), 2, axis=0)
        return self.ridge * np.eye(self.width) + np.pad(smoothing * bends.T @ bends, 1)


def design(terms: Sequence[Term], x: Floats) -> sparse.csr_array:
    return sparse.hstack(
        [term.columns(v) for term, v in zip(terms, x.T, strict=True)], format="csr"
    )


def with_ones(terms: Sequence[Term], x: Floats) -> sparse.csr_array:
    return sparse.hstack([sparse.csr_array(np.ones((len(x), 1))), design(terms, x)], format="csr")


def places(terms: Sequence[Term]) -> list[slice]:
    """Of each term's columns, after the intercept's."""
    ends = 1 + np.cumsum([term.width for term in terms])
    return [slice(end - term.width, end) for term, end in zip(terms, ends, strict=True)]


def penalty(terms: Sequence[Term], smoothing: float) -> Floats:
    return linalg.block_diag(0.0, *(term.penalty(smoothing) for term in terms))


class _Fitter:
    """Fits to one book, each of which starts from the last."""

    def __init__(self, rows: Rows, terms: list[Term], smoothing: float) -> None:
        self._rows, self._smoothing = rows, smoothing
        self._losses = int(np.count_nonzero(rows.loss))
        self.blocks = Blocks(rows.x, lambda x: with_ones(terms, x))
        self._last = np.zeros(places(terms)[-1].stop)

    def coefficients(self, terms: list[Term], power: float) -> Floats:
        """The intercept is first."""
        net = self._rows.net_of_offset(power)
        # In units of the mean and of one loss, so that a penalty means the same in any book.
        rate, weight = net.rate / net.mean, net.exposure * self._losses / net.exposure.sum()
        penalties = penalty(terms, self._smoothing)
        self._last = solve(self.blocks, rate, weight, power, penalties, self._last)
        return np.append(self._last[0] + np.log(net.mean), self._last[1:])

    def with_credibility(self, terms: list[Term], power: float) -> list[Term]:
        """A feature with thin levels gets the ridge that gives each level its credibility."""
        thin = [i for i, term in enumerate(terms) if is_thin(term.shares, self._losses)]
        if not thin:
            return terms
        terms = [replace(t, ridge=_LEFT_OUT) if i in thin else t for i, t in enumerate(terms)]
        net = self._rows.net_of_offset(power)
        fitted = np.exp(self.blocks @ self.coefficients(terms, power))
        weight = net.exposure * self._losses / net.exposure.sum()
        information = weight * (fitted / net.mean) ** (2 - power)
        miss = information * (net.rate / fitted - 1)
        for i in thin:
            constant = credibility_constant(net.x[:, i], miss, information)
            terms[i] = replace(terms[i], ridge=max(constant, RIDGE))
        return terms


@dataclass(frozen=True)
class Glm(Model):
    terms: list[Term]
    coefficients: Floats
    intercept: float

    smooth: ClassVar[bool] = False

    @classmethod
    def terms_of(cls, rows: Rows) -> list[Term]:
        return [
            Term.of(v, rows.exposure, one.levels, cls.smooth)
            for v, one in zip(rows.x.T, rows.inputs, strict=True)
        ]

    @classmethod
    def fit(cls, rows: Rows, setting: Setting, task: Task) -> Self:
        terms = cls.terms_of(rows)
        fitter = _Fitter(rows, terms, setting.get("smoothing", 0.0))
        terms = fitter.with_credibility(terms, task.power)
        coefficients = fitter.coefficients(terms, task.power)
        return cls(terms, coefficients[1:], float(coefficients[0]))

    @classmethod
    def profile(cls, rows: Rows, powers: Sequence[float]) -> list[tuple[float, float, float]]:
        """Each power, with its likeliest dispersion and log-likelihood (equations 19 and 20)."""
        terms = cls.terms_of(rows)
        fitter = _Fitter(rows, terms, 0.0)
        terms = fitter.with_credibility(terms, _MIDDLE_POWER)
        points = []
        for power in powers:
            fitted = rows.with_offset(np.exp(fitter.blocks @ fitter.coefficients(terms, power)))
            points.append((power, *best_dispersion(rows.rate, fitted, rows.exposure, power)))
        return points

    def predict(self, x: Floats) -> Floats:
        columns = Blocks(x, lambda block: design(self.terms, block))
        return np.exp(columns @ self.coefficients + self.intercept)

    def effects(self, x: Floats) -> Floats:
        """Each term's part in the log of the premium."""
        coefficients = np.append(self.intercept, self.coefficients)
        each = zip(self.terms, x.T, places(self.terms), strict=True)
        return np.column_stack([term.columns(v) @ coefficients[own] for term, v, own in each])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"coefficients": self.coefficients.tolist()}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        terms = [Term(**term) for term in state["terms"]]
        return cls(terms, np.array(state["coefficients"]), state["intercept"])


class Gam(Glm):
    smooth = True
    grid = tuple({"smoothing": smoothing} for smoothing in (1.0, 10.0, 100.0, 1000.0))
