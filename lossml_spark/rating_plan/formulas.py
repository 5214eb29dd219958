"""A plan as SQL. Scoring and the exports share these expressions."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from lossml_spark.experience.dialects import number_literal as number
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.axes import Axis, Bands
from lossml_udfs.rating_plan.plan import Plan

Listed = Mapping[str, Mapping[str, str]]  # by feature and level: its spellings, as SQL
_SHORT_LIST = 24


@dataclass(frozen=True)
class Renewal:
    """What caps a renewal's change: see `Dislocation`. `columns` are premium, and any exposure."""

    columns: list[str]
    level: float
    off_balance: float


def factor_sql(
    axes: Sequence[Axis], factors: Floats, operands: Mapping[str, str], listed: Listed
) -> str:
    """A table's factor. An operand is null where its feature is missing."""
    if not axes or (factors == factors.flat[0]).all():
        return number(factors.flat[0])
    axis, operand = axes[0], operands[axes[0].feature]
    *rows, missing = (factor_sql(axes[1:], row, operands, listed) for row in factors)
    if isinstance(axis, Bands):
        banded = _halved(operand, axis.edges, rows)
        return f"CASE WHEN {operand} IS NULL THEN {missing} ELSE {banded} END"
    groups: dict[str, list[str]] = {}
    for level, row in zip(axis.levels, rows, strict=False):
        if row != rows[-1]:
            groups.setdefault(row, []).append(listed[axis.feature][level])
    cases = [f"WHEN {operand} IN ({', '.join(own)}) THEN {row} " for row, own in groups.items()]
    return f"CASE WHEN {operand} IS NULL THEN {missing} {''.join(cases)}ELSE {rows[-1]} END"


def _halved(operand: str, edges: Sequence[float], rows: Sequence[str]) -> str:
    """A binary search that ends in short lists, since some databases nest only ten CASEs."""
    if len(edges) > _SHORT_LIST:
        middle = len(edges) // 2
        low = _halved(operand, edges[:middle], rows[: middle + 1])
        high = _halved(operand, edges[middle + 1 :], rows[middle + 1 :])
        return f"CASE WHEN {operand} <= {number(edges[middle])} THEN {low} ELSE {high} END"
    cases = [
        f"WHEN {operand} <= {number(e)} THEN {row} " for e, row in zip(edges, rows, strict=False)
    ]
    return f"CASE {''.join(cases)}ELSE {rows[-1]} END" if cases else rows[-1]


def fallback_sql(operands: Mapping[str, str], listed: Listed, text: Callable[[str], str]) -> str:
    """Names a row's first missing or unseen value."""
    cases = []
    for name, levels in listed.items():
        cases.append(f"WHEN {operands[name]} IS NULL THEN {text(f'{name} is missing')} ")
        if levels:
            words = text(f"{name} has an unseen level")
            cases.append(
                f"WHEN {operands[name]} NOT IN ({', '.join(levels.values())}) THEN {words} "
            )
    return f"CASE {''.join(cases)}END" if cases else "NULLIF('', '')"


def factor_names(plan: Plan) -> list[str]:
    """Names that Delta takes, and that differ in more than letter case."""
    names: dict[str, str] = {}
    for table in plan.tables:
        name = "factor_" + re.sub(r"\W+", "_", table.name)
        while name.lower() in names:
            name += "_"
        names[name.lower()] = name
    return list(names.values())


def rate_sql(
    plan: Plan,
    settings: PlanSettings,
    factors: Sequence[str],
    severities: Sequence[str],
    operands: Mapping[str, str],
    renewal: Renewal | None,
) -> dict[str, str]:
    """The rates and premiums for a unit of exposure, from each table's factor and severity."""
    offset = [
        f"CASE WHEN {operands[name]} > 0 THEN {operands[name]} END"
        for name in [settings.offset]
        if name
    ]
    rate = " * ".join([number(plan.base_rate), *factors, *offset])
    severity = " * ".join([number(plan.base_severity), *severities])
    columns = dict.fromkeys(["frequency", "severity", "pure_premium"], "NULLIF(0e0, 0e0)")
    columns["frequency" if settings.model == "frequency" else "pure_premium"] = rate
    if settings.model == "frequency_severity":
        columns |= {"frequency": f"{rate} / ({severity})", "severity": severity}
    if settings.has_expenses:
        scale, fixed = map(number, settings.loadings)
        rate = columns["indicated_premium"] = f"({rate} * {scale} + {fixed})"
    if renewal and (most := settings.max_premium_change):
        premium, *exposure = (operands[name] for name in renewal.columns)
        current = f"{premium} / NULLIF({exposure[0]}, 0)" if exposure else premium
        low, high = (f"{current} * {number(1 + change)}" for change in (-most, most))
        new = f"{rate} * {number(renewal.level * renewal.off_balance)}"
        columns["capped_premium"] = (
            f"CASE WHEN COALESCE({current}, 0) <= 0 THEN {rate} * {number(renewal.level)} "
            f"WHEN {new} < {low} THEN {low} WHEN {new} > {high} THEN {high} ELSE {new} END"
        )
    return columns
