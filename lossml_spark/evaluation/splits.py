"""Training, validation and test data, by a hash: row order and partitioning cannot matter."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator
from pyspark.sql import Column, Window
from pyspark.sql import functions as F

from lossml_spark.core.settings import Settings, Share
from lossml_spark.sources.screening import RejectShare

Seed = Annotated[int, Field(ge=0, lt=2**30)]
SPLITS = ("train", "validation", "test")


def uniform(*key: Column) -> Column:
    """A number in (0, 1) that depends only on the key."""
    return (F.shiftrightunsigned(F.xxhash64(*key), 12) + 0.5) / 2**52


def draw(seed: int, key: Sequence[Column]) -> Column:
    """The number that decides the split of the rows with this key."""
    return uniform(F.lit(seed), *key)


def row_identity(values: Sequence[Column]) -> list[Column]:
    """A key for rows that have none. Equal rows are numbered, so they do not move as one."""
    content = F.xxhash64(*values, *(value.isNull() for value in values))
    return [content, F.row_number().over(Window.partitionBy(content).orderBy(content))]


class SplitSettings(Settings):
    """The settings that every estimator shares."""

    validation_share: Share = 0.2
    test_share: Share = 0.1
    seed: Seed = 0
    max_reject_share: RejectShare = None

    @model_validator(mode="after")
    def _leave_training_data(self) -> Self:
        if self.validation_share + self.test_share >= 1:
            raise ValueError("validation_share and test_share leave no training data")
        return self

    @property
    def train_share(self) -> float:
        return 1 - self.validation_share - self.test_share

    def split(self, draw: Column) -> Column:
        """The index in SPLITS of a row with this draw."""
        if self.train_share == 1:  # and so Spark need not hash the rows
            return F.lit(0)
        return F.when(draw < self.train_share, 0).when(draw < 1 - self.test_share, 1).otherwise(2)
