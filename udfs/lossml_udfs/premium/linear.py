"""The Tweedie GLM, and the GAM with penalised splines, fitted by glum."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from lossml_udfs.arrays import Floats
from lossml_udfs.premium.model import Model, Setting, Task
from lossml_udfs.premium.rows import Rows
from lossml_udfs.premium.tweedie import best_dispersion

# In claims' worth of evidence: too little to matter, but a level with no loss stays above zero.
RIDGE = 0.1
_KNOTS = 9
_DENSE_CELLS = 2**22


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

    @classmethod
    def of(cls, values: Floats, exposure: Floats, levels: list[str] | None, smooth: bool) -> "Term":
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

    def columns(self, values: Floats) -> sparse.csr_array:
        missing = np.isnan(values)
        if self.shares is not None:
            code = np.nan_to_num(values, nan=len(self.shares)).astype(int)
            code[np.append(self.shares, 0)[code] == 0] = len(self.shares)
            rows = sparse.eye_array(len(self.shares))
            return sparse.vstack([rows, sparse.csr_array([self.shares])], format="csr")[code]
        held = np.clip(np.where(missing, self.mean, values), self.knots[0], self.knots[-1])
        parts = [sparse.csr_array(((held - self.mean) / self.deviation)[:, None])]
        if len(self.knots) > 2:
            parts.append(BSpline.design_matrix(held, np.pad(self.knots, 3, "edge"), 3))
        return sparse.hstack([*parts, sparse.csr_array(missing[:, None] * 1.0)], format="csr")

    def penalty(self, smoothing: float) -> Floats:
        """Splines are drawn toward the straight line, by their second differences."""
        if self.shares is not None or len(self.knots) == 2:
            return RIDGE * np.eye(2 if self.shares is None else len(self.shares))
        bends = np.diff(np.eye(len(self.knots) + 2), 2, axis=0)
        return RIDGE * np.eye(len(self.knots) + 4) + np.pad(smoothing * bends.T @ bends, 1)


def design(terms: Sequence[Term], x: Floats) -> sparse.csr_array:
    return sparse.hstack(
        [term.columns(v) for term, v in zip(terms, x.T, strict=True)], format="csr"
    )


@dataclass(frozen=True)
class Glm(Model):
    terms: list[Term]
    coefficients: Floats
    intercept: float

    packages = ("glum",)
    smooth: ClassVar[bool] = False

    @classmethod
    def terms_of(cls, rows: Rows) -> list[Term]:
        return [
            Term.of(v, rows.exposure, one.levels, cls.smooth)
            for v, one in zip(rows.x.T, rows.inputs, strict=True)
        ]

    @classmethod
    def fit(cls, rows: Rows, setting: Setting, task: Task) -> Self:
        return next(cls._path(rows, setting.get("smoothing", 0.0), [task.power]))[0]

    @classmethod
    def profile(cls, rows: Rows, powers: Sequence[float]) -> list[tuple[float, float, float]]:
        """Each power, with its likeliest dispersion and log-likelihood (equations 19 and 20)."""
        return [
            (power, *best_dispersion(rows.rate, fitted, rows.exposure, power))
            for power, (_, fitted) in zip(powers, cls._path(rows, 0.0, powers), strict=True)
        ]

    @classmethod
    def _path(
        cls, rows: Rows, smoothing: float, powers: Sequence[float]
    ) -> Iterator[tuple[Self, Floats]]:
        """Fits for several powers, each starting from the last, with their fitted values."""
        from glum import GeneralizedLinearRegressor, TweedieDistribution

        terms, start = cls.terms_of(rows), None
        columns = sparse.csc_matrix(design(terms, rows.x))
        columns = columns.toarray() if np.prod(columns.shape) <= _DENSE_CELLS else columns
        penalty = sparse.block_diag([term.penalty(smoothing) for term in terms]).toarray()
        for power in powers:
            learner = GeneralizedLinearRegressor(
                family=TweedieDistribution(power),
                link="log",
                alpha=1 / np.count_nonzero(rows.loss),
                P2=penalty,
                start_params=start,
                gradient_tol=1e-7,
            )
            # In units of the mean, so that the penalty means the same in any currency.
            learner.fit(columns, rows.rate / rows.mean, sample_weight=rows.exposure)
            start = np.append(learner.intercept_, learner.coef_)
            model = cls(terms, learner.coef_.copy(), float(learner.intercept_ + np.log(rows.mean)))
            yield model, np.exp(columns @ model.coefficients + model.intercept)

    def predict(self, x: Floats) -> Floats:
        return np.exp(design(self.terms, x) @ self.coefficients + self.intercept)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"coefficients": self.coefficients.tolist()}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        terms = [Term(**term) for term in state["terms"]]
        return cls(terms, np.array(state["coefficients"]), state["intercept"])


class Gam(Glm):
    smooth = True
    grid = tuple({"smoothing": smoothing} for smoothing in (1.0, 10.0, 100.0, 1000.0))
