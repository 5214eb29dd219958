"""The relativities of the GLM and the GAM, as fitted to the whole book."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing
from lossml_spark.core.settings import suggestion
from lossml_spark.premium.book import Book
from lossml_udfs.premium.credibility import THIN_LOSSES
from lossml_udfs.premium.linear import Glm
from lossml_udfs.premium.relativities import Scale, Tabulation
from lossml_udfs.premium.rows import Input
from lossml_udfs.premium.study import Fit


@dataclass(frozen=True)
class Relativities:
    """`bases` has each feature's base level, as a matrix codes it."""

    table: pd.DataFrame
    bases: list[float]

    def rebased(self, factor: float) -> "Relativities":
        """With the base rate, which is the first row, multiplied as the premiums are."""
        table = self.table.copy()
        table.loc[0, ["relativity", "lower", "upper"]] *= factor
        return Relativities(table, self.bases)


def scales_of(book: Book, base_levels: Mapping[str, Any]) -> list[Scale]:
    names = [one.name for one in book.inputs]
    for name in base_levels:
        if name not in names:
            raise ConfigError(f"base_levels: {name!r} is not a feature. {suggestion(name, names)}")
    return [
        Scale.of(one, values, _coded(one, base_levels.get(one.name)))
        for one, values in zip(book.inputs, book.sample.T, strict=True)
    ]


def _coded(one: Input, given: Any) -> float | None:
    if given is None:
        return None
    text = str(given).lower() if isinstance(given, bool) else str(given)
    value = pd.Series([text])
    (code,) = one.code(pd.to_numeric(value, errors="coerce") if one.levels is None else value)
    if np.isnan(code):
        hint = suggestion(text, one.levels) if one.levels else "Give a number that it can take."
        raise ConfigError(f"base_levels: {one.name} has no level {text!r}. {hint}")
    return float(code)


def tabulate(book: Book, scales: Sequence[Scale], fit: Fit, model: Glm) -> Relativities:
    """`book` has the rows that the model was fitted to."""
    scales = [scale.reaching(term) for scale, term in zip(scales, model.terms, strict=True)]
    tabulation = Tabulation(model, fit.setting.get("smoothing", 0.0), fit.task.power, scales)
    return Relativities(*tabulation.table(book.total(lambda: tabulation.sums)))


def note_credibility(findings: Findings, table: pd.DataFrame) -> None:
    if weighted := list(table.dropna(subset="credibility")["feature"].unique()):
        findings.note(
            f"The relativities of {listing(weighted)} are weighted by credibility, since some "
            f"levels have the exposure for under {THIN_LOSSES} losses."
        )
