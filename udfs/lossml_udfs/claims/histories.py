"""Claims' features and yearly payments, as the regression for each development age.

A valuation predicts the payment of one age from those before it, on claims that have reached that
age and were reported before it. The study predicts all that is still to be paid.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from lossml_udfs.arrays import Bools, Floats, Ints
from lossml_udfs.claims.data import Data, distinct_cells

BATCHES = 30  # random lots of claims, dealt into folds and drawn for the bootstrap


@dataclass(frozen=True)
class Encoding:
    """One feature: as columns of the regression, and as a modifier's bin."""

    name: str
    levels: list[str] | None
    edges: list[float]

    @property
    def terms(self) -> list[str]:
        """The commonest level comes first and is the base, which an unseen level is taken for."""
        return (
            [self.name]
            if self.levels is None
            else [f"{self.name} = {level}" for level in self.levels[1:]]
        )

    def bins(self, values: pd.Series) -> Ints:
        if self.levels is None:
            return np.searchsorted(self.edges, values.to_numpy(float))
        return np.maximum(pd.Index(self.levels).get_indexer(values), 0)

    def columns(self, values: pd.Series) -> sparse.csr_array:
        if self.levels is None:
            return sparse.csr_array(values.to_numpy(float)[:, None])
        return sparse.eye_array(len(self.levels), format="csr")[self.bins(values)][:, 1:]

    def label(self, number: int) -> str:
        if self.levels is not None:
            return self.levels[number]
        bounds = [f"> {self.edges[number - 1]:g}"] if number else []
        return (
            " and ".join(bounds + [f"<= {edge:g}" for edge in self.edges[number : number + 1]])
            or "any"
        )


@dataclass(frozen=True)
class Standing:
    """Claims, or sums of them, as they stand: [constant, features, payments], by age and cell."""

    x: Floats
    age: Ints
    bins: Ints

    def summed(self) -> "Standing":
        keys, key = distinct_cells(np.column_stack([self.age, self.bins]).astype(np.uint8))
        members = sparse.csr_array((np.ones(len(key)), (key, np.arange(len(key)))))
        return Standing(members @ self.x, keys[:, 0].astype(int), keys[:, 1:])


@dataclass(frozen=True)
class Histories:
    """`x` is [constant, features, payments]; a payment after a claim's `age` is 0."""

    x: sparse.csr_array
    fixed: int  # the columns before the payments
    bins: Ints  # of every feature
    age: Ints
    delay: Ints
    batch: Ints
    whole_future: bool
    origin: Ints

    @classmethod
    def of(
        cls, rows: pd.DataFrame, encodings: Sequence[Encoding], whole_future: bool = False
    ) -> "Histories":
        """From the columns f0, f1, ..., paid, age, delay, batch and perhaps origin."""
        features = [(one, rows[f"f{i}"]) for i, one in enumerate(encodings)]
        fixed = [
            sparse.csr_array(np.ones((len(rows), 1))),
            *(one.columns(values) for one, values in features),
        ]
        x = sparse.hstack([*fixed, sparse.csr_array(np.stack(rows["paid"]))], format="csr")
        bins = np.column_stack([one.bins(values) for one, values in features]).astype(np.uint8)
        age, delay, batch = (rows[name].to_numpy(int) for name in ("age", "delay", "batch"))
        origin = rows["origin"].to_numpy(int) if "origin" in rows else np.zeros(len(rows), int)
        width = sum(part.shape[1] for part in fixed)
        return cls(x, width, bins, age, delay, batch, whole_future, origin)

    def only(self, rows: Bools) -> "Histories":
        names = ("x", "bins", "age", "delay", "batch", "origin")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def regression(self, age: int, copies: Ints) -> tuple[sparse.csr_array, Floats, Ints]:
        """x, y and the claim of each row, with each batch taken `copies` times."""
        takes_part = self.whole_future | ((self.age >= age) & (self.delay < age))
        claims = np.repeat(np.arange(len(self.age)), copies[self.batch] * takes_part)
        rows, first = self.x[claims], self.fixed + age
        return (
            rows[:, :first],
            rows[:, first : None if self.whole_future else first + 1].sum(axis=1),
            claims,
        )

    def data(self, age: int, modifiers: Sequence[int], copies: Ints) -> Data:
        x, y, claims = self.regression(age, copies)
        return Data.of_rows(x, y, self.bins[claims][:, modifiers])

    def standing(self, modifiers: Sequence[int]) -> Standing:
        return Standing(self.x.toarray(), self.age, self.bins[:, modifiers]).summed()


@dataclass(frozen=True)
class Sums:
    """All that squared loss needs of any number of claims, for one set of modifiers.

    The regression of age d takes the claims with delay < d <= age, and the first columns of x. So
    cross-products by (age of regression, batch, cell) hold it, and counts of what is not zero.
    """

    products: dict[tuple[int, ...], Floats]  # with the counts as a last row
    claims: Standing

    @classmethod
    def of(cls, histories: Histories, modifiers: Sequence[int], ages: Sequence[int]) -> "Sums":
        keys, key = distinct_cells(
            np.column_stack([histories.batch, histories.bins[:, modifiers]]).astype(np.uint8)
        )
        order, x, products = np.argsort(key, kind="stable"), histories.x.toarray(), {}
        for own, rows in zip(
            keys.tolist(), np.split(order, np.cumsum(np.bincount(key))[:-1]), strict=True
        ):
            reached, delay = histories.age[rows], histories.delay[rows]
            for age in ages:
                if len(
                    part := x[rows[(reached >= age) & (delay < age)], : histories.fixed + age + 1]
                ):
                    products[age, *own] = np.vstack([part.T @ part, np.count_nonzero(part, axis=0)])
        return cls(products, Standing(x, histories.age, histories.bins[:, modifiers]).summed())

    @classmethod
    def total(cls, parts: Iterable["Sums"]) -> "Sums":
        products: dict[tuple[int, ...], Floats] = {}
        standings = []
        for part in parts:
            standings.append(vars(part.claims).values())
            for key, sums in part.products.items():
                products[key] = products.get(key, 0) + sums
        return cls(products, Standing(*map(np.concatenate, zip(*standings, strict=True))).summed())

    def data(self, age: int, modifiers: Sequence[int], copies: Ints) -> Data:
        cells: dict[tuple[int, ...], Floats] = {}
        for (own_age, batch, *bins), sums in self.products.items():
            if own_age == age:
                cells[*bins,] = cells.get((*bins,), 0) + copies[batch] * sums
        order = sorted(cells)
        stacked = np.array([cells[bins] for bins in order])
        return Data.of_sums(stacked[:, :-1], stacked[:, -1], np.array(order, np.uint8))

    def standing(self, modifiers: Sequence[int]) -> Standing:
        return self.claims
