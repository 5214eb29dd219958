"""The sums behind a plan's evidence: by table, by prediction, and by change in premium."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.blocks import Block, Grid, Layer, log_rate
from lossml_udfs.rating_plan.booster import Booster
from lossml_udfs.rating_plan.responses import FREQUENCY, Response

Pieces = Iterator[tuple[Hashable, Floats]]
BY_ROW = ("exposure", "claims", "actual", "squares", "expected", "premium", "priced", "priced_rate")
_STEPS, _WIDEST = 1000, 10  # steps to a unit of a log ratio, and how far they reach


@dataclass(frozen=True)
class Contender:
    """Tables; or a booster for each part; or the current premium, at a `loss_ratio`."""

    rate: Sequence[Layer] = ()
    frequency: Sequence[Layer] | None = None
    boosters: Sequence[Booster] = ()
    loss_ratio: float | None = None

    def predict(self, block: Block) -> tuple[Floats, Floats | None]:
        """Each record's rate, which is NaN where there is none; and its frequency."""
        if self.loss_ratio and block.premium is not None:
            is_priced = (block.premium > 0) & (block.exposure > 0)
            return self.loss_ratio * block.premium / np.where(
                is_priced, block.exposure, np.nan
            ), None
        if self.boosters:
            parts = {own.response.name: np.exp(own.log_rate(block)) for own in self.boosters}
            return np.prod(list(parts.values()), axis=0), parts.get("frequency")
        frequency = np.exp(log_rate(self.frequency, block)) if self.frequency else None
        return np.exp(log_rate(self.rate, block)), frequency


def expected(block: Block, rates: Mapping[str, Sequence[Layer]]) -> Pieces:
    for key, layers in rates.items():
        yield key, np.array(block.exposure @ np.exp(log_rate(layers, block)))


def by_row(block: Block, target: Response, rate: Sequence[Layer], grids: Sequence[Grid]) -> Pieces:
    """BY_ROW for each cell of each grid. `priced` is the exposure that has a current premium."""
    _, actual, exposure = target.observed(block)
    claims, rates = block.column("claims"), np.exp(log_rate(rate, block))
    squares = actual**2 / np.where(claims > 0, claims, 1)
    of_claims = [own[: len(block.claimed["claims"])] for own in (claims, actual, squares)]
    values = [exposure, *of_claims, exposure * rates]
    if block.premium is not None:
        priced = exposure * (block.premium != 0)
        values += [block.premium, priced, priced * rates]
    for place, grid in enumerate(grids):
        cells = grid.cells(block)
        yield place, np.array([np.bincount(cells[: len(own)], own, grid.size) for own in values])


def compared(
    block: Block, target: Response, mean: float, contenders: Mapping[str, Contender]
) -> Pieces:
    """Each contender's deviance, its gap to the first's, and the sums for lift and double lift."""
    _, actual, exposure = target.observed(block)
    predicted = {name: own.predict(block) for name, own in contenders.items()}
    used = (exposure > 0) & np.isfinite([rate for rate, _ in predicted.values()]).all(axis=0)
    actual, exposure, claims = actual[used], exposure[used], block.column("claims")[used]
    rates = {name: rate[used] for name, (rate, _) in predicted.items()}
    first = next(iter(rates.values()))
    yardstick = target.deviance(actual, exposure, first)
    yield "exposure", np.array([exposure.sum(), block.exposure.sum()])
    for name, rate in rates.items():
        deviance = target.deviance(actual, exposure, rate)
        yield ("deviance", name), np.array([deviance.sum(), ((deviance - yardstick) ** 2).sum()])
        if (frequency := predicted[name][1]) is not None:
            counts = FREQUENCY.deviance(claims, exposure, frequency[used])
            yield ("frequency_deviance", name), np.array(counts.sum())
        sums = [np.ones(len(rate)), exposure, actual, exposure * rate]
        yield ("lift", name), _by_ratio(rate / mean, sums)
        if rate is not first:
            yield ("double_lift", name), _by_ratio(first / rate, [*sums, exposure * first])


def by_change(block: Block, rate: Sequence[Layer], scale: float, fixed: float) -> Pieces:
    """Records, exposure, current premium and scale × rate + fixed, by the ratio of those two."""
    if block.premium is not None:
        new = block.exposure * (scale * np.exp(log_rate(rate, block)) + fixed)
        used = (block.premium > 0) & (new > 0)
        sums = [np.ones(used.sum()), block.exposure[used], block.premium[used], new[used]]
        yield "changes", _by_ratio(new[used] / block.premium[used], sums)


def _by_ratio(ratios: Floats, sums: Sequence[Floats]) -> Floats:
    steps = np.floor((np.log(ratios).clip(-_WIDEST, _WIDEST) + _WIDEST) * _STEPS).astype(int)
    return np.array([np.bincount(steps, own, 2 * _WIDEST * _STEPS + 1) for own in sums])
