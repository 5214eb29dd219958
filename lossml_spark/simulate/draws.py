"""Random numbers that depend only on a seed, a name and a row's id, never on partitioning."""

from dataclasses import dataclass
from math import pi

from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.evaluation.splits import uniform


@dataclass(frozen=True)
class Draws:
    seed: int
    key: tuple[str, ...]

    def uniform(self, name: str) -> Column:
        return uniform(F.lit(f"{self.seed} {name}"), *map(F.col, self.key))

    def whole(self, name: str, low: int, high: int) -> Column:
        """From `low` to `high`, inclusive."""
        return (low + F.floor(self.uniform(name) * (high - low + 1))).cast("int")

    def one_of(self, name: str, choices: list[object]) -> Column:
        return F.array(*map(F.lit, choices))[self.whole(name, 0, len(choices) - 1)]

    def normal(self, name: str) -> Column:
        radius = F.sqrt(-2 * F.log(self.uniform(f"{name} radius")))
        return radius * F.cos(2 * pi * self.uniform(f"{name} angle"))

    def poisson(self, name: str, mean: Column, most: int = 6) -> Column:
        """For a small mean: counts above `most` are cut to it."""
        # Compare the draw with each partial sum of the series for exp(mean).
        target, term, total = self.uniform(name) * F.exp(mean), F.lit(1.0), F.lit(1.0)
        count = F.when(target <= total, 0)
        for n in range(1, most):
            term = term * mean / n
            total = total + term
            count = count.when(target <= total, n)
        return count.otherwise(most)
