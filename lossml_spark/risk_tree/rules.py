"""A tree in words, as a rating table and as SQL."""

import json
from collections.abc import Callable, Iterator, Sequence
from math import isfinite, nan
from typing import NamedTuple

import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.core.frames import sql_text
from lossml_spark.experience.dialects import TrainedFeature, number_literal
from lossml_udfs.risk_tree.regions import Levels, Range, Region, regions
from lossml_udfs.risk_tree.tree import Node, Split


def rules(root: Node, features: Sequence[TrainedFeature]) -> list[str]:
    """A rule for each leaf. It speaks of missing values only where the training data had some."""
    return [
        " and ".join(_condition(features[i], part) for i, part in region.items()) or "all risks"
        for region in regions(root)
    ]


class Branch(NamedTuple):
    """`parent` is a place in the outline. Only a leaf has a `group_id`."""

    depth: int
    parent: int
    condition: str
    group_id: int | None


def outline(root: Node, features: Sequence[TrainedFeature]) -> list[Branch]:
    group_ids = {leaf: group for group, leaf in enumerate(root.leaves(), 1)}
    branches: list[Branch] = []

    def visit(node: Node, depth: int, parent: int, condition: str) -> None:
        place = len(branches)
        branches.append(Branch(depth, parent, condition, group_ids.get(node)))
        if node.split:
            sides = rules(Node(node.split, (Node(), Node())), features)
            for words, child in zip(sides, node.children, strict=True):
                visit(child, depth + 1, place, words)

    visit(root, 0, 0, "All risks")
    return branches


def _condition(feature: TrainedFeature, part: Range | Levels) -> str:
    if not part.has_values:
        return f"{feature.name} is missing"
    words = _range(feature.name, part) if isinstance(part, Range) else _levels(feature.name, part)
    if words is None:
        return f"{feature.name} is not missing"
    return f"({words} or missing)" if part.missing and feature.had_missing else words


def _range(name: str, part: Range) -> str | None:
    low, high = (repr(bound).removesuffix(".0") for bound in (part.low, part.high))
    if isfinite(part.low):
        return f"{low} < {name} <= {high}" if isfinite(part.high) else f"{name} > {low}"
    return f"{name} <= {high}" if isfinite(part.high) else None


def _levels(name: str, part: Levels) -> str | None:
    shown = [json.dumps(level, ensure_ascii=False) for level in sorted(part.listed)]
    if len(shown) > 1:
        return f"{name} {'not in' if part.excluding else 'in'} ({', '.join(shown)})"
    return f"{name} {'is not' if part.excluding else 'is'} {shown[0]}" if shown else None


def conditions(root: Node, features: Sequence[TrainedFeature]) -> pd.DataFrame:
    """A row for each group and each feature that it depends on."""

    def rows(region: Region) -> Iterator[tuple[object, ...]]:
        for i, part in region.items():
            bounds, listed = (nan, nan), [None, None]
            if isinstance(part, Levels):
                listed[part.excluding] = json.dumps(sorted(part.listed), ensure_ascii=False)  # type: ignore[call-overload]
            elif part.has_values:
                bounds = (
                    part.low if isfinite(part.low) else nan,
                    part.high if isfinite(part.high) else nan,
                )
            feature = features[i]
            yield (
                feature.name,
                _condition(feature, part),
                *bounds,
                *listed,
                part.has_values,
                part.missing,
            )

    table = [
        (group, *row)
        for group, region in enumerate(regions(root), 1)
        for row in list(rows(region)) or [(None, "all risks", nan, nan, None, None, True, True)]
    ]
    columns = (
        "group_id feature condition above up_to levels except_levels takes_values takes_missing"
    )
    return pd.DataFrame(table, columns=columns.split())


def case_sql(root: Node, operands: Sequence[str], text: Callable[[str], str] = sql_text) -> str:
    """One CASE expression for the group id. An operand is null where its feature is missing."""
    group_ids = {leaf: group for group, leaf in enumerate(root.leaves(), 1)}

    def test(split: Split) -> str:
        operand, tests = operands[split.feature], []
        if split.levels:
            tests.append(f"{operand} IN ({', '.join(map(text, split.levels))})")
        elif split.threshold is not None:
            tests.append(f"{operand} <= {number_literal(split.threshold)}")
        elif split.levels is None:
            tests.append(f"{operand} IS NOT NULL")
        return " OR ".join([*tests, f"{operand} IS NULL"] if split.missing_left else tests)

    def case(node: Node, indent: str) -> str:
        if node.split is None:
            return str(group_ids[node])
        left, right = (case(child, indent + "  ") for child in node.children)
        lines = ["CASE", f"  WHEN {test(node.split)} THEN {left}", f"  ELSE {right}", "END"]
        return f"\n{indent}".join(lines)

    return case(root, "")


def group_id(root: Node, columns: Sequence[str]) -> Column:
    """The CASE as a Spark column.

    Compiled whole, a tree of some dozens of leaves is a method too long for the JVM to optimise.
    Inside a lambda Spark walks it instead, which is ten times faster.
    """
    return F.expr(f"transform(array(0), _ -> {case_sql(root, columns)})[0]")
