"""What a part of a plan predicts. Each is a Tweedie model with a log link."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import xlogy

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.blocks import Block


@dataclass(frozen=True)
class Response:
    """`open_cost` is what a claim with no amount adds to a pure premium's loss."""

    name: Literal["frequency", "severity", "pure_premium"]
    power: float
    open_cost: float = 0.0

    @property
    def takes_offset(self) -> bool:
        return self.name != "severity"

    def observed(self, block: Block) -> tuple[Block, Floats, Floats]:
        """The records that bear on it, with each one's total and weight."""
        if self.name == "severity":
            return block.with_claims(), block.claimed["loss"], block.claimed["valued"]
        if self.name == "frequency":
            return block, block.column("claims"), block.exposure
        unvalued = block.column("claims") - block.column("valued")
        return block, block.column("loss") + self.open_cost * unvalued, block.exposure

    def expand(self, total: Floats, weight: Floats, log_mean: Floats) -> tuple[Floats, Floats]:
        """Each record's score and observed information."""
        power = self.power
        actual = total if power == 1 else total * np.exp((1 - power) * log_mean)
        expected = weight if power == 2 else weight * np.exp((2 - power) * log_mean)
        return actual - expected, (power - 1) * actual + (2 - power) * expected

    def deviance(self, total: Floats, weight: Floats, mean: Floats) -> Floats:
        """Of each record, whose weight must be above 0.

        >>> FREQUENCY.deviance(np.array([0.0, 2.0]), np.ones(2), np.array([0.5, 2.0])).tolist()
        [1.0, 0.0]
        """
        power, ratio = self.power, total / weight / mean
        if power == 1:
            unit = xlogy(ratio, ratio) - ratio + 1
        elif power == 2:
            unit = ratio - 1 - np.log(ratio)
        else:
            unit = (ratio ** (2 - power) - ratio) / (1 - power)
            unit -= (ratio ** (2 - power) - 1) / (2 - power)
        return 2 * weight * mean ** (2 - power) * unit


FREQUENCY, SEVERITY = Response("frequency", 1.0), Response("severity", 2.0)
