"""A GLM's or a GAM's relativities to base levels, with their standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.premium import linear
from lossml_udfs.premium.newton import weighted_square
from lossml_udfs.premium.rows import Input, Rows

BASE_RATE, MISSING = "(base rate)", "(missing)"
PER_UNIT, PER_LOG_UNIT = "(per unit)", "(per unit of its log)"
Z_95 = 1.959963984540054
_MOST_VALUES = 101


@dataclass(frozen=True)
class Scale:
    """The values of one feature that its table lists, as a matrix codes them."""

    input: Input
    values: Floats
    base: float | None  # None for the level with the most exposure

    @classmethod
    def of(cls, one: Input, sample: Floats, base: float | None) -> "Scale":
        """A number's base is its median, unless one is given."""
        if one.levels is not None:
            return cls(one, np.arange(len(one.levels), dtype=float), base)
        known = np.sort(sample[~np.isnan(sample)]) if np.isfinite(sample).any() else np.zeros(1)
        base = float(known[len(known) // 2]) if base is None else base
        if len(np.unique(known)) > _MOST_VALUES:
            known = np.quantile(known, np.linspace(0, 1, _MOST_VALUES), method="nearest")
        return cls(one, np.unique(np.append(known, base)), base)

    def reaching(self, term: linear.Term) -> "Scale":
        """With the ends of the range that a number is held to, which a sample may have missed."""
        ends = [
            end
            for end in term.knots[:1] + term.knots[-1:]
            if np.float32(end) not in self.values.astype(np.float32)
        ]
        return replace(self, values=np.unique(np.append(self.values, ends)))

    def place(self, x: Floats) -> Ints:
        """The nearest listed value. What is missing comes after the last."""
        nearest = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)
        return np.where(np.isnan(x), len(self.values), nearest)

    def labels(self) -> dict[str, Any]:
        if self.input.levels is not None:
            levels = [level or MISSING for level in self.input.levels]
            return {"level": [*levels, MISSING], "value": np.nan}
        numbers = np.exp(self.values) if self.input.log else self.values
        levels = [f"{number:.12g}" for number in numbers]
        return {"level": [*levels, MISSING], "value": [*map(float, levels), np.nan]}


@dataclass(frozen=True)
class Tabulation:
    """Its `sums` add up over any partition of the rows that the model was fitted to."""

    model: linear.Glm
    smoothing: float
    power: float
    scales: Sequence[Scale]

    def sums(self, rows: Rows) -> dict[str, Floats]:
        net, rate = rows.net_of_offset(self.power), self.model.predict(rows.x)
        information = net.exposure * rate ** (2 - self.power)
        miss = information * (net.rate / rate - 1)
        totals = [net.loss, net.exposure, rows.loss > 0, miss**2, np.ones(len(rows))]
        sums = {
            "totals": np.sum(totals, axis=1),
            "information": weighted_square(linear.with_ones(self.model.terms, rows.x), information),
        }
        for i, scale in enumerate(self.scales):
            place, size = scale.place(rows.x[:, i]), len(scale.values) + 1
            each = (rows.exposure, rows.claims, information)
            sums[f"f{i}"] = np.array([np.bincount(place, own, size) for own in each])
        return sums

    def table(self, sums: dict[str, Floats]) -> tuple[pd.DataFrame, list[float]]:
        """The base rate and each feature's relativities; and the base levels, as coded."""
        loss, exposure, losses, scatter, count = sums["totals"]
        # The information of one claim's worth, which is the unit of the penalties.
        unit = exposure * (loss / exposure) ** (2 - self.power) / losses
        information, terms = sums["information"], self.model.terms
        inverse = linalg.inv(information + unit * linear.penalty(terms, self.smoothing))
        spare = count - np.vdot(inverse, information)
        dispersion = scatter / information[0, 0] * count / spare if spare >= 1 else np.nan
        coefficients = np.append(self.model.intercept, self.model.coefficients)

        def estimates(contrasts: Floats, own: slice) -> dict[str, Floats]:
            effect = contrasts @ coefficients[own]
            variance = dispersion * np.sum(contrasts @ inverse[own, own] * contrasts, axis=1)
            error = np.sqrt(np.maximum(variance, 0))
            return {
                "relativity": np.exp(effect),
                "standard_error": error,
                "lower": np.exp(effect - Z_95 * error),
                "upper": np.exp(effect + Z_95 * error),
            }

        tables, bases = [], []
        for i, (scale, term) in enumerate(zip(self.scales, terms, strict=True)):
            years, claims, size = sums[f"f{i}"]
            base = float(scale.values[years[:-1].argmax()]) if scale.base is None else scale.base
            values, own = np.append(scale.values, np.nan), linear.places(terms)[i]
            contrasts = term.columns(values).toarray() - term.columns(np.array([base])).toarray()
            credibility = size / (size + unit * term.ridge) if term.is_weighted else np.nan
            table = pd.DataFrame(
                {"feature": scale.input.name, **scale.labels(), "is_base": values == base}
                | {"exposure": years, "claims": claims, **estimates(contrasts, own)}
                | {"credibility": credibility}
            )
            tables.append(table if years[-1] else table[:-1])
            if term.shares is None and not self.model.smooth:
                slope = estimates(np.array([[1 / term.deviation, 0]]), own)
                step = PER_LOG_UNIT if scale.input.log else PER_UNIT
                names = {"feature": scale.input.name, "level": step, "is_base": False}
                tables.append(pd.DataFrame(names | slope))
            bases.append(base)
        years, claims, _ = sums["f0"].sum(axis=1)
        first = {"feature": BASE_RATE, "level": "", "value": np.nan, "is_base": False}
        rate = estimates(linear.with_ones(terms, np.array([bases])).toarray(), slice(None))
        whole = pd.DataFrame(first | {"exposure": years, "claims": claims} | rate)
        return pd.concat([whole, *tables], ignore_index=True), bases
