"""From the selections, by name and label, to the choices of each batch of triangles.

A selection that meets nothing is an error: a mistyped origin must not pass for a decision.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.formatting import counted, in_words
from lossml_spark.experience.triangles.triangles import Batch, Key, Triangles
from lossml_spark.reserving.review.settings import (
    METHODS,
    WITH_EXPOSURE,
    ReviewSettings,
    Rules,
    Selection,
)
from lossml_udfs.review.pattern import PatternChoices
from lossml_udfs.review.stack import COUNT
from lossml_udfs.review.ultimates import EXPECTED_LOSS_RATIO, MUNICH, Choices

_SCOPE = {"segment", "basis", "origins", "reason"}


def with_choices(triangles: Triangles, settings: ReviewSettings) -> list[tuple[Batch, Choices]]:
    """Triangles stay in one batch as long as the same selections are for them."""
    selections = [_general(settings), *settings.selections]
    by_segment = defaultdict[tuple[int, ...], defaultdict[Key, list[int]]](
        lambda: defaultdict(list)
    )
    for number, selection in enumerate(selections):
        places = tuple(settings.keys.index(name) for name in selection.segment)
        by_segment[places][tuple(map(str, selection.segment.values()))].append(number)

    parts = []
    met: dict[int, list[Batch]] = {number: [] for number in range(len(selections))}
    for batch in triangles.batches:
        alike = defaultdict(list)
        for triangle, key in enumerate(batch.keys):
            found = [own.get(tuple(key[i] for i in at), []) for at, own in by_segment.items()]
            alike[tuple(sorted(n for numbers in found for n in numbers))].append(triangle)
        for numbers, members in alike.items():
            part = batch if len(alike) == 1 else batch.take(np.array(members))
            parts.append((part, [selections[number] for number in numbers]))
            for number in numbers:
                met[number].append(part)
    for number, selection in enumerate(selections):
        for fault in _faults(selection, met[number]):
            raise ConfigError(f"Selection {number}: {fault}." if number else f"{fault}.")
    return [(part, _choices(part, own, settings)) for part, own in parts]


def selection_rows(settings: ReviewSettings) -> pd.DataFrame:
    """A row for each thing that was selected. Number 0 is what the section itself says."""
    rows = []
    for number, selection in enumerate([_general(settings), *settings.selections]):
        scope = {
            "selection": number,
            "segment": in_words(selection.segment) if selection.segment else None,
            "basis": selection.basis,
            "origins": in_words(selection.origins) if selection.origins else None,
        }
        for name, value in selection.model_dump(exclude=_SCOPE, exclude_defaults=True).items():
            rows.append([*scope.values(), name, in_words(value), selection.reason])
    columns = ["selection", "segment", "basis", "origins", "setting", "value", "reason"]
    return pd.DataFrame(rows, columns=columns).astype({"selection": int})


def _general(settings: ReviewSettings) -> Selection:
    return Selection(**{name: getattr(settings, name) for name in Rules.model_fields})


def _origin(batch: Batch, label: object) -> int | None:
    number = batch.grid.periods.read(label)
    if number is None or number not in batch.origins:
        return None
    return number - batch.first_origin


def _step(batch: Batch, age: int) -> int | None:
    step, remainder = divmod(age - batch.grid.first_age, batch.grid.step)
    return step if remainder == 0 and 0 <= step < batch.stack.shape[2] - 1 else None


def _faults(selection: Selection, batches: list[Batch]) -> Iterator[str]:
    if not batches:
        yield f"no triangle that can be reviewed has {in_words(selection.segment)}"
    stack = batches[0].stack
    grid = batches[0].grid
    if selection.basis and selection.basis not in stack.cumulative:
        yield f"there is no {selection.basis} triangle: see columns.{selection.basis}"
    if selection.factors and not selection.basis and len(stack.bases) > 1:
        yield 'say whose factors these are: basis = "paid" or "reported"'
    if selection.ultimate is not None and (count := sum(len(b.keys) for b in batches)) > 1:
        yield f"an ultimate is for one triangle, and segment fits {counted(count, 'triangle')}"
    for label in [*(selection.origins or []), *(link.origin for link in selection.exclude)]:
        if all(_origin(batch, label) is None for batch in batches):
            example = grid.periods.label(batches[0].origins[-1])
            yield f"there is no origin {label}; they are written like {example}"
    for age in [*selection.factors, *(link.age for link in selection.exclude)]:
        if all(_step(batch, age) is None for batch in batches):
            yield (
                f"no factor leads from age {age}. Ages are in months: {grid.age(0)}, "
                f"{grid.age(1)} and so on, and what follows the last is the tail"
            )
    for link in selection.exclude:
        origin = grid.periods.read(link.origin)
        if link.age >= grid.age(grid.age_index(origin, grid.valuation.month)):
            yield f"origin {link.origin} has no link ratio from age {link.age} yet"
    if selection.loss_ratio is not None and stack.exposure is None:
        yield "loss_ratio needs columns.exposure"
    for name in selection.weights or {}:
        method = METHODS[name]
        if method.basis and method.basis not in stack.bases:
            yield f"weights: {name} needs columns.{method.basis}"
        if method.name == MUNICH and len(stack.bases) < 2:
            yield f"weights: {name} needs both columns.paid and columns.reported"
        if method.name in (*WITH_EXPOSURE, EXPECTED_LOSS_RATIO.name) and stack.exposure is None:
            yield f"weights: {name} needs columns.exposure"


def _choices(batch: Batch, selections: list[Selection], settings: ReviewSettings) -> Choices:
    patterns = dict.fromkeys(batch.values, PatternChoices(tail_steps=settings.tail_steps))
    loss_ratios = {}
    weights = {}
    ultimates = {}
    for selection in selections:
        for basis in [selection.basis] if selection.basis else patterns:
            patterns[basis] = _pattern(batch, basis, patterns[basis], selection)
        named = [_origin(batch, label) for label in selection.origins or []]
        for origin in range(len(batch.origins)):
            if selection.origins and origin not in named:
                continue
            if selection.loss_ratio is not None:
                loss_ratios[origin] = selection.loss_ratio
            if selection.weights is not None:
                weights[origin] = {METHODS[name]: own for name, own in selection.weights.items()}
            if selection.ultimate is not None:
                ultimates[origin] = selection.ultimate
    for origin, own in weights.items():
        if own.get(EXPECTED_LOSS_RATIO) and origin not in loss_ratios:
            raise ConfigError(
                f"weights: expected_loss_ratio needs a loss_ratio for {batch.name(0, origin)}."
            )
    return Choices(patterns, loss_ratios, weights, ultimates, settings.trend, settings.decay)


def _pattern(
    batch: Batch, basis: str, so_far: PatternChoices, selection: Selection
) -> PatternChoices:
    averaging: dict[str, Any] = selection.model_dump(
        include={"last", "without_high_low", "skip_zeros"}, exclude_none=True
    )
    if selection.average:
        averaging["simple"] = selection.average == "simple"
    chosen = replace(so_far, averaging=replace(so_far.averaging, **averaging))
    if basis == COUNT and selection.basis != COUNT:  # what is said of money is not said of counts
        return chosen
    links = [(_origin(batch, link.origin), _step(batch, link.age)) for link in selection.exclude]
    excluded = {(origin, step) for origin, step in links if origin is not None and step is not None}
    factors = dict(chosen.factors)
    for age, factor in selection.factors.items():
        if (step := _step(batch, age)) is not None:
            factors[step] = factor
    tail: Any = chosen.tail if selection.tail is None else selection.tail
    return replace(chosen, excluded=chosen.excluded | excluded, factors=factors, tail=tail)
