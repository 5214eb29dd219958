"""The values of each feature that reach a leaf."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

from lossml_udfs.risk_tree.tree import Node, Split


@dataclass(frozen=True)
class Range:
    """Numbers above `low` and up to `high`."""

    low: float = -inf
    high: float = inf
    missing: bool = True

    @property
    def has_values(self) -> bool:
        return self.low < self.high

    def narrowed(self, split: Split, left: bool) -> "Range":
        threshold = inf if split.threshold is None else split.threshold
        low, high = (
            (self.low, min(self.high, threshold)) if left else (max(self.low, threshold), self.high)
        )
        return Range(low, high, self.missing and split.missing_left == left)

    def meets(self, other: "Range") -> bool:
        return max(self.low, other.low) < min(self.high, other.high) or (
            self.missing and other.missing
        )


@dataclass(frozen=True)
class Levels:
    """The `listed` levels or, if `excluding`, every other level, seen before or not."""

    listed: frozenset[str] = frozenset()
    excluding: bool = True
    missing: bool = True

    @property
    def has_values(self) -> bool:
        return self.excluding or bool(self.listed)

    def narrowed(self, split: Split, left: bool) -> "Levels":
        return self.overlap(
            Levels(frozenset(split.levels or ()), not left, split.missing_left == left)
        )

    def meets(self, other: "Levels") -> bool:
        common = self.overlap(other)
        return common.has_values or common.missing

    def overlap(self, other: "Levels") -> "Levels":
        if self.excluding and not other.excluding:
            return other.overlap(self)
        if self.excluding:
            listed = self.listed | other.listed
        else:
            listed = self.listed - other.listed if other.excluding else self.listed & other.listed
        return replace(self, listed=listed, missing=self.missing and other.missing)


Region = dict[int, Range | Levels]  # by feature, in the order that the tree first asks of them


def regions(node: Node, above: Region | None = None) -> Iterator[Region]:
    """One for each leaf, in order."""
    region = above or {}
    if node.split is None:
        yield region
        return
    split = node.split
    so_far = region.get(split.feature, Range() if split.levels is None else Levels())
    for child, left in zip(node.children, (True, False), strict=True):
        yield from regions(child, region | {split.feature: so_far.narrowed(split, left)})
