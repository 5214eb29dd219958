"""Reserves from the past alone: each age's payment is predicted from those before it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.claims import booster
from lossml_udfs.claims.booster import Ensemble, Rules
from lossml_udfs.claims.data import distinct_cells
from lossml_udfs.claims.histories import BATCHES, Histories, Standing, Sums

Claims = Histories | Sums
EVERY_BATCH = np.ones(BATCHES, int)


def stages_for(
    claims: Claims, age: int, modifiers: Sequence[int], copies: Ints, rules: Rules
) -> int:
    """Stop early on every fifth of the batches in use."""
    if not rules.patience:
        return rules.stages
    held_out = copies * (np.cumsum(copies > 0) % 5 == 0)
    training = claims.data(age, modifiers, copies - held_out)
    return booster.best_stages(training, claims.data(age, modifiers, held_out), rules)


@dataclass(frozen=True)
class Chain:
    """The models of ages 1, 2, ..."""

    models: Sequence[Ensemble]

    def terms(self, claims: Standing) -> Floats:
        """Each claim's reserve, as a term for each column of its x.

        Given the modifiers every step is linear. So, working back from the last age, what a
        predicted payment adds to the reserve passes to the columns that predict it.
        """
        keys, key = distinct_cells(np.column_stack([claims.age, claims.bins]).astype(np.uint8))
        reached, (cells, cell) = keys[:, :1].astype(int), distinct_cells(keys[:, 1:])
        fixed = len(self.models[0].start) - 1
        worth = np.zeros((len(keys), claims.x.shape[1]))
        for age in range(len(self.models), 0, -1):
            passed = (reached < age) * (1 + worth[:, fixed + age, None])
            worth[:, : fixed + age] += passed * self.models[age - 1].coefficients(cells)[cell]
        return claims.x * worth[key]


@dataclass(frozen=True)
class Valuation:
    modifiers: Sequence[int]
    rules: Rules

    def fit(self, age: int, claims: Claims) -> tuple[int, Ensemble]:
        stages = stages_for(claims, age, self.modifiers, EVERY_BATCH, self.rules)
        return stages, booster.fit(
            claims.data(age, self.modifiers, EVERY_BATCH), self.rules, stages
        )

    def totals(self, unit: tuple[int, Sequence[int]], claims: Claims) -> Floats:
        """The reserve by age reached, given each age's stages. Sample 0 is not resampled."""
        sample, stages = unit
        drawn = np.random.default_rng([self.rules.seed, sample]).multinomial(
            BATCHES, EVERY_BATCH / BATCHES
        )
        copies = drawn if sample else EVERY_BATCH
        fits = [
            booster.fit(claims.data(a, self.modifiers, copies), self.rules, n)
            for a, n in enumerate(stages, 1)
        ]
        standing = claims.standing(self.modifiers)
        return np.bincount(standing.age, Chain(fits).terms(standing).sum(axis=1), len(stages) + 1)

    def common_cells(self, most: int, claims: Claims) -> Ints:
        standing = claims.standing(self.modifiers)
        cells, cell = distinct_cells(standing.bins)
        return cells[
            np.sort(np.argsort(-np.bincount(cell, standing.x[:, 0]), kind="stable")[:most])
        ]
