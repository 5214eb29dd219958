"""One batch of triangles under review, and the rows that its arrays make."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lossml_spark.experience.triangles.triangles import Batch
from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.review.links import ratio
from lossml_udfs.review.mack import prediction_error
from lossml_udfs.review.pattern import Pattern
from lossml_udfs.review.stack import Stack
from lossml_udfs.review.ultimates import SELECTED, Choices, Review, review, to_ultimate


@dataclass(frozen=True)
class Reviewed:
    batch: Batch
    choices: Choices
    key_names: list[str]

    @cached_property
    def review(self) -> Review:
        return review(self.stack, self.choices)

    def with_likely_tails(self) -> Review:
        """The same review, were each basis given the tail that its own factors suggest."""
        patterns = {
            basis: replace(own, tail="likely") for basis, own in self.choices.patterns.items()
        }
        return review(self.stack, replace(self.choices, patterns=patterns))

    @property
    def stack(self) -> Stack:
        return self.batch.stack

    @property
    def basis(self) -> str:
        """Paid if there is any: what the reserve, its errors and its backtest are measured on."""
        return self.stack.bases[0]

    @property
    def patterns(self) -> dict[str, Pattern]:
        return self.review.assumptions.patterns

    @cached_property
    def has_origin(self) -> Bools:
        """By triangle and origin: it has a cell, or an ultimate all the same."""
        return (self.stack.age[self.basis] >= 0) | ~np.isnan(self.review.ultimates[SELECTED])

    @cached_property
    def mack_errors(self) -> dict[str, Floats]:
        """Of the chain ladder on each basis, by origin and in total."""
        return {
            basis: self._errors(basis, self.stack.cumulative[basis]) for basis in self.stack.bases
        }

    @cached_property
    def selected_errors(self) -> Floats:
        return self._errors(self.basis, self._as_selected)

    @cached_property
    def one_year_errors(self) -> Floats:
        return self._errors(self.basis, self._as_selected, self.stack.steps_a_year)

    def with_total(self, values: Floats) -> Floats:
        """A total is NaN if the figure of any origin is."""
        total = np.where(self.has_origin, values, 0).sum(axis=1, keepdims=True)
        return np.hstack([values, total])

    def rows(self, columns: dict[str, Any], keep: Any = True) -> pd.DataFrame:
        """The keys, and then these columns. They broadcast, and the first axis is the triangle."""
        shape = np.broadcast_shapes(*map(np.shape, columns.values()))
        kept = np.broadcast_to(keep, shape)
        triangle = np.nonzero(kept)[0]
        keys = {name: own[triangle] for name, own in zip(self.key_names, self._keys, strict=True)}
        values = {name: np.broadcast_to(_array(own), shape)[kept] for name, own in columns.items()}
        return pd.DataFrame(keys | values, copy=False)

    def origin_rows(self, columns: dict[str, Any]) -> pd.DataFrame:
        """A row for each origin, and last for their total, whose origin is NaN."""
        keep = np.pad(self.has_origin, [(0, 0), (0, 1)], constant_values=True)
        return self.rows({"origin": np.append(self.batch.origins, np.nan), **columns}, keep)

    @cached_property
    def _keys(self) -> np.ndarray:
        return np.array(self.batch.keys, object).T

    @cached_property
    def _as_selected(self) -> Floats:
        """An origin with nothing yet would have no error: give it what its ultimate implies."""
        stack = self.stack
        is_empty = (stack.latest[self.basis] <= 0) & (self.review.reserve > 0)
        factor = to_ultimate(stack, self.basis, self.patterns[self.basis])
        implied = ratio(self.review.ultimates[SELECTED], factor)
        is_latest = np.arange(stack.shape[2]) == stack.age[self.basis][..., None]
        cumulative = stack.cumulative[self.basis]
        return np.where(is_empty[..., None] & is_latest, implied[..., None], cumulative)

    def _errors(self, basis: str, cumulative: Floats, horizon: int | None = None) -> Floats:
        covered = self.stack.covered(basis)
        return prediction_error(cumulative, self.patterns[basis], horizon, covered)


def _array(value: Any) -> np.ndarray:
    return np.array(value, object) if value is None or isinstance(value, str) else np.asarray(value)
