"""A book as arrays, and its splits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Bools, Floats, Ints

TUNING_SHARE = 0.25
_LARGEST = float(np.finfo(np.float32).max)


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
    tariff: Floats | None  # for one unit of exposure
    draw: Floats  # the same for all of a policy's rows
    offset: Floats | None = None  # a factor of every model's premium
    prices: Floats | None = None  # a column for each competitor

    @classmethod
    def of(cls, table: pd.DataFrame, inputs: list[Input]) -> "Rows":
        """From a book's frame, which may lack a tariff, an offset and prices."""
        names = ("loss", "exposure", "claims", "tariff", "draw", "offset")
        given: dict[str, Any] = {
            name: table[name].to_numpy(float) if name in table else None for name in names
        }
        prices = table.filter(like="price").to_numpy(float)
        given["prices"] = prices if prices.size else None
        return cls(inputs, matrix(table, inputs), **given)

    def compact(self) -> "Rows":
        """With its features in single precision, to which XGBoost would round them anyway."""
        x = np.clip(self.x, -_LARGEST, _LARGEST).astype(np.float32)
        return replace(self, x=x, claims=self.claims.astype(np.float32))

    @classmethod
    def in_order(cls, parts: Sequence["Rows"]) -> "Rows":
        """All of the rows by their draws, in one order however they were parted."""

        def whole(name: str) -> Any:
            return np.concatenate([getattr(part, name) for part in parts])

        names, draws = list(parts[0].arrays()), whole("draw")
        order = np.argsort(draws)
        if (np.diff(draws[order]) == 0).any():
            order = np.lexsort([np.concatenate([part.hashes() for part in parts]), draws])
        return replace(parts[0], **{name: whole(name)[order] for name in names})

    def hashes(self) -> Ints:
        """Of each row's values, rounded: a sum's last digit depends on the order of its terms."""
        values = pd.DataFrame(np.column_stack(list(self.arrays().values())).astype(np.float32))
        return pd.util.hash_pandas_object(values, index=False).to_numpy()

    def arrays(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}

    def __len__(self) -> int:
        return len(self.loss)

    def __getitem__(self, which: Any) -> "Rows":
        return replace(self, **{name: own[which] for name, own in self.arrays().items()})

    def net_of_offset(self, power: float) -> "Rows":
        """Rows on which any premium has the deviance that it has here once times the offset.

        So no model needs to know of offsets.
        """
        if self.offset is None:
            return self
        scale = self.offset ** (1 - power)
        exposure = self.exposure * self.offset * scale
        return replace(self, loss=self.loss * scale, exposure=exposure, offset=None)

    def with_offset(self, premium: Floats) -> Floats:
        return premium if self.offset is None else premium * self.offset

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
        return _redrawn(self.draw, 2 * repeat + 1) < TUNING_SHARE


def _redrawn(draw: Floats, number: int) -> Floats:
    """Another uniform number for each draw, by the SplitMix64 hash."""
    z: Ints = (draw * 2.0**53).astype(np.uint64) + np.uint64(
        (number + 1) * 0x9E3779B97F4A7C15 % 2**64
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return (z ^ (z >> np.uint64(31))) / 2.0**64
