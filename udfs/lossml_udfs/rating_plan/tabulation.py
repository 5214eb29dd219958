"""From fitted parts to the tables that are filed: capped, rounded, merged, and with intervals."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.rating_plan.axes import Axis, Bands, Levels
from lossml_udfs.rating_plan.blocks import Block, Grid, Layer, log_rate
from lossml_udfs.rating_plan.design import Design
from lossml_udfs.rating_plan.fitting import Part
from lossml_udfs.rating_plan.plan import FactorTable
from lossml_udfs.rating_plan.quadratics import column_spans
from lossml_udfs.rating_plan.tuning import DROPPED

_DIGITS = 12  # beyond these, factors differ only by rounding error


def tabulate(
    design: Design,
    parts: Sequence[Part],
    features: Sequence[str],
    most_change: float | None = None,
    decimals: int | None = None,
) -> list[FactorTable]:
    """A table for each of these features, and each pair of them, unless its factors are all 1.

    A two-way table keeps the one-way tables of its levels, which say what levels are known.
    """
    fitted = [layer for part in parts for layer in part.layers()]
    severity = [
        own
        for part in parts
        if part.response.name == "severity"
        for own in [*part.layers(), *design.current("severity")]
    ]
    layers = {"fitted": fitted, "severity": severity, "current": design.current("pure_premium")}
    keys = [
        tuple(name for name in features if name in grid.maps)
        for grid, _ in [*fitted, *layers["current"]]
        if grid.maps and set(grid.maps) <= set(features)
    ]
    tables, used = {}, set[tuple[str, ...]]()
    for key in dict.fromkeys(keys):
        rows, logs = _on_one_grid(key, layers)
        current = np.exp(logs["current"])
        relativity = _as_filed(current * np.exp(logs["fitted"]), current, most_change, decimals)
        severities = _as_filed(np.exp(logs["severity"]), current, None, decimals)
        if (relativity != 1).any() or (severities != 1).any():
            used |= {key, *((name,) for name in key if name not in design.hand.edges)}
        tables[key] = _merged(design, rows, relativity, severities)
    return [table for key, table in tables.items() if key in used]


def _on_one_grid(
    features: Sequence[str], layers: Mapping[str, Sequence[Layer]]
) -> tuple[dict[str, Ints], dict[str, Floats]]:
    """Each code's row in a grid that all these features' layers fit, and their sums on it."""
    own = {
        kind: [layer for layer in given if set(layer[0].maps) == set(features)]
        for kind, given in layers.items()
    }
    rows, examples = {}, []
    for name in features:
        cells = np.column_stack([grid.maps[name] for given in own.values() for grid, _ in given])
        _, first, row = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        rows[name] = row.ravel()
        examples.append(first)
    mesh = np.meshgrid(*examples, indexing="ij")
    codes = {name: codes.ravel() for name, codes in zip(features, mesh, strict=True)}
    block = Block(0, codes, np.ones(mesh[0].size), {})
    return rows, {
        kind: log_rate(given, block).reshape(mesh[0].shape) for kind, given in own.items()
    }


def _as_filed(
    factors: Floats, current: Floats, most_change: float | None, decimals: int | None
) -> Floats:
    """Rounding never takes a factor past its cap, or to 0."""
    scale = 10.0 ** (decimals or _DIGITS)
    units = np.rint(factors * scale)
    if most_change is not None:
        low = np.ceil((current * (1 - most_change) * scale).round(6))
        high = np.floor((current * (1 + most_change) * scale).round(6))
        units = np.where(low <= high, units.clip(low, high), np.rint(current * scale))
    return units.clip(1) / scale


def _merged(
    design: Design, rows: Mapping[str, Ints], relativity: Floats, severity: Floats
) -> FactorTable:
    """Join bands that have the same factors. A two-way table lists only levels that stand out."""
    axes: list[Axis] = []
    for place, (name, row) in enumerate(rows.items()):
        slices = np.moveaxis(np.stack([relativity, severity], axis=-1), place, 0)
        _, kinds = np.unique(slices.reshape(len(slices), -1), axis=0, return_inverse=True)
        kind, axis = kinds.ravel()[row], design.axes[name]
        if isinstance(axis, Levels):
            is_listed = (kind[:-2] != kind[-2]) | (len(rows) == 1)
            axes.append(Levels(name, tuple(np.array(axis.levels, object)[is_listed])))
        elif name in design.hand.banded and len(rows) == 1:
            axes.append(Bands(name, design.hand.edges[name]))
        else:
            axes.append(Bands(name, tuple(np.array(axis.edges)[kind[:-2] != kind[1:-1]].tolist())))
    kept = np.ix_(*(rows[a.feature][design.axes[a.feature].rows(a.examples())] for a in axes))
    return FactorTable(tuple(axes), relativity[kept], severity[kept])


def outline(design: Design, grid: Grid) -> FactorTable:
    """A table of ones with the grid's rows."""
    cells = np.arange(float(grid.size)).reshape(grid.shape)
    axes = _merged(design, grid.maps, cells, cells).axes
    return FactorTable(axes, *np.ones((2, *map(len, axes))))


def log_errors(
    design: Design, parts: Sequence[Part], tables: Sequence[FactorTable]
) -> list[Floats]:
    """The standard error of each row's log factor, against that of the base's row.

    A table that kept the current plan's factors has the error of its own experience. One that
    was given, and not fitted, has none.
    """
    choices = [own for part in parts for own in zip(part.terms, part.choices, strict=True)]
    fitted = {term.features for term, _ in choices}
    unmoved = fitted - {term.features for term, choice in choices if choice != DROPPED}
    unmoved &= {table.features for table in tables}
    variances = [
        np.full(own.relativity.size, 0 if own.features in fitted else np.nan, float)
        for own in tables
    ]
    for part in parts:
        covariance, columns = part.covariance(unmoved), np.arange(len(part.coefficients))
        for table, variance in zip(tables, variances, strict=True):
            rows, contrasts, used = table.grid(design.axes).maps, [], columns[:0]
            for term, span in zip(part.terms, column_spans(part.terms), strict=True):
                if term.features == table.features:
                    shares = [
                        design.experience.shares(n, rows[n], term.grid.maps[n])
                        for n in term.features
                    ]
                    contrasts.append(reduce(np.kron, shares) @ term.basis)
                    used = np.append(used, columns[span])
            if contrasts:
                base = [rows[name][design.bases[name]] for name in table.features]
                contrast = np.hstack(contrasts)
                contrast -= contrast[np.ravel_multi_index(base, table.relativity.shape)]
                variance += (contrast @ covariance[np.ix_(used, used)] * contrast).sum(axis=1)
    return [np.sqrt(variance.clip(0)) for variance in variances]
