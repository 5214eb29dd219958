"""A book as arrays, and its splits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Bools, Floats, Ints

_TUNING_SHARE = 0.25


@dataclass(frozen=True)
class Input:
    """One feature. In a matrix a level is its place in `levels`, or NaN if it is unseen.

    A missing level is the empty text, and a missing number is NaN.
    """

    name: str
    levels: list[str] | None
    log: bool

    def code(self, values: pd.Series) -> Floats:
        if self.levels is not None:
            place = pd.Index(self.levels).get_indexer(values.fillna(""))
            return np.where(place < 0, np.nan, place)
        numbers = values.to_numpy(float)
        numbers = np.log(np.where(numbers > 0, numbers, np.nan)) if self.log else numbers
        return np.where(np.isfinite(numbers), numbers, np.nan)


def matrix(table: pd.DataFrame, inputs: list[Input]) -> Floats:
    """From the columns f0, f1, ..."""
    return np.column_stack([one.code(table[f"f{i}"]) for i, one in enumerate(inputs)])


@dataclass(frozen=True)
class Rows:
    inputs: list[Input]
    x: Floats
    loss: Floats
    exposure: Floats
    claims: Floats
    tariff: Floats  # for one unit of exposure
    draw: Floats  # the same for all of a policy's rows

    @classmethod
    def of(cls, table: pd.DataFrame, inputs: list[Input]) -> "Rows":
        names = ("loss", "exposure", "claims", "tariff", "draw")
        return cls(inputs, matrix(table, inputs), *(table[name].to_numpy(float) for name in names))

    def __len__(self) -> int:
        return len(self.loss)

    def __getitem__(self, which: Any) -> "Rows":
        return replace(self, **{k: v[which] for k, v in vars(self).items() if k != "inputs"})

    @property
    def rate(self) -> Floats:
        return self.loss / self.exposure

    @property
    def mean(self) -> float:
        return float(self.loss.sum() / self.exposure.sum())

    @property
    def rows_a_loss(self) -> float:
        """Sets the size of a leaf, which should hold a few losses however rare they are."""
        return len(self) / max(int(np.count_nonzero(self.loss)), 1)

    def is_test(self, repeat: int, share: float) -> Bools:
        return _redrawn(self.draw, 2 * repeat) < share

    def is_held_out(self, repeat: int) -> Bools:
        """The part of the training data that tunes a model and stops it early."""
        return _redrawn(self.draw, 2 * repeat + 1) < _TUNING_SHARE


def _redrawn(draw: Floats, number: int) -> Floats:
    """Another uniform number for each draw, by the SplitMix64 hash."""
    z: Ints = (draw * 2.0**53).astype(np.uint64) + np.uint64(
        (number + 1) * 0x9E3779B97F4A7C15 % 2**64
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return (z ^ (z >> np.uint64(31))) / 2.0**64
