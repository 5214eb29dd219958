"""The shape of a tree: its splits, in the features' own values."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from lossml_udfs.arrays import Floats


@dataclass(frozen=True)
class Split:
    """Left go numbers up to `threshold`, or the listed `levels`; with neither, any number."""

    feature: int
    threshold: float | None
    levels: list[str] | None
    missing_left: bool


@dataclass(eq=False)
class Node:
    split: Split | None = None
    children: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """Parents before children, left before right."""
        yield self
        for child in self.children:
            yield from child.walk()

    def leaves(self) -> list["Node"]:
        return [node for node in self.walk() if node.split is None]

    def totals(self, by_leaf: Floats) -> dict["Node", Floats]:
        """Every node's total, from a row for each leaf."""
        totals = dict(zip(self.leaves(), by_leaf, strict=True))
        for node in reversed(list(self.walk())):
            if node.children:
                totals[node] = np.add(*(totals[child] for child in node.children))
        return totals

    def make_leaf(self) -> None:
        self.split, self.children = None, ()

    def to_dict(self) -> dict[str, Any]:
        if self.split is None:
            return {}
        return {"split": asdict(self.split), "children": [c.to_dict() for c in self.children]}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        if not state:
            return cls()
        return cls(Split(**state["split"]), tuple(map(cls.from_dict, state["children"])))
