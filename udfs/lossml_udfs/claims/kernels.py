"""The booster's inner loops, compiled by numba: a search grows millions of small trees.

A tree is rows of (modifier, threshold, first child, value); a leaf has no modifier, -1.
"""

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.compiled import njit_cached

SQUARED, ABSOLUTE, HUBER = range(3)
MODIFIER, THRESHOLD, CHILD, VALUE = range(4)


@njit_cached
def grow(
    bins: Ints,
    cells: Ints,
    totals: Floats,
    counts: Floats,
    depth: int,
    least: float,
    tree: Floats,
    leaf: Ints,
) -> int:
    """Fit least squares to each cell's total over its count. Fill `tree` and `leaf`."""
    order = np.arange(len(cells))
    spans = np.zeros((len(tree), 3), np.int64)  # first, end and depth
    spans[0, 1] = len(cells)
    sums = np.zeros((bins.shape[1], 256, 2))
    low, high = np.zeros(bins.shape[1], np.int64), np.zeros(bins.shape[1], np.int64)
    node, nodes = 0, 1
    while node < nodes:
        first, end, level = spans[node]
        may_split = level < depth and end - first > 1
        total = count = 0.0
        low[:], high[:] = 255, 0
        for i in order[first:end]:
            total, count, leaf[i] = total + totals[i], count + counts[i], node
            for m in range(bins.shape[1] if may_split else 0):
                b = bins[cells[i], m]
                sums[m, b, 0] += totals[i]
                sums[m, b, 1] += counts[i]
                low[m], high[m] = min(low[m], b), max(high[m], b)

        best, modifier, threshold = total**2 / count * (1 + 1e-12), -1, 0.0
        for m in range(bins.shape[1]):
            left_total = left_count = 0.0
            before = 0
            for b in range(low[m], high[m] + 1):
                if sums[m, b, 1] > 0:
                    if least <= left_count <= count - least:
                        fit = left_total**2 / left_count + (total - left_total) ** 2 / (
                            count - left_count
                        )
                        if fit > best * (1 + 1e-9):
                            best, modifier, threshold = fit, m, (before + b) / 2
                    left_total, left_count, before = (
                        left_total + sums[m, b, 0],
                        left_count + sums[m, b, 1],
                        b,
                    )
                    sums[m, b, 0] = sums[m, b, 1] = 0

        tree[node, MODIFIER], tree[node, THRESHOLD] = modifier, threshold
        tree[node, CHILD], tree[node, VALUE] = nodes, total / count
        if modifier >= 0:
            middle = first
            for place in range(first, end):
                if bins[cells[order[place]], modifier] <= threshold:
                    order[place], order[middle] = order[middle], order[place]
                    middle += 1
            spans[nodes], spans[nodes + 1] = (first, middle, level + 1), (middle, end, level + 1)
            nodes += 2
        node += 1
    return nodes


@njit_cached
def value_at(nodes: Floats, root: int, bins: Ints, cell: int) -> float:
    node = root
    while nodes[node, MODIFIER] >= 0:
        goes_right = bins[cell, int(nodes[node, MODIFIER])] > nodes[node, THRESHOLD]
        node = root + int(nodes[node, CHILD]) + goes_right
    return nodes[node, VALUE]


@njit_cached
def add_trees(nodes: Floats, roots: Ints, owners: Ints, bins: Ints, coefficients: Floats) -> None:
    for tree in range(len(roots)):
        for cell in range(len(bins)):
            coefficients[cell, owners[tree]] += value_at(nodes, roots[tree], bins, cell)


@njit_cached
def robust_step(residual: Floats, direction: Floats, loss: int, delta: float) -> float:
    """The multiple of the direction that minimises the absolute or the Huber loss."""
    moving = direction != 0
    if not moving.any():
        return 0.0
    ratio, weight = residual[moving] / direction[moving], np.abs(direction[moving])
    if loss == ABSOLUTE:
        order = np.argsort(ratio)
        return ratio[order[np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)]]
    step = 0.0
    for _ in range(50):
        pull = weight**2 * delta / np.maximum(np.abs(ratio - step) * weight, delta)
        before, step = step, np.sum(pull * ratio) / pull.sum()
        if abs(step - before) <= 1e-6 * abs(step):
            break
    return step


@njit_cached
def _line_search(
    tree: Floats, leaf: Ints, x: Floats, residual: Floats, by_leaf: bool, loss: int, delta: float
) -> None:
    """Scale the leaves, each alone or all together. `leaf` and the others are by entry."""
    along, length = np.zeros(len(tree)), np.zeros(len(tree))
    for i in range(len(x)):
        along[leaf[i]] += residual[i] * x[i]
        length[leaf[i]] += x[i] * x[i]
    values = tree[:, VALUE]
    if not by_leaf:
        squared = np.sum(along * values) / max(np.sum(length * values**2), 1e-300)
        values *= (
            squared if loss == SQUARED else robust_step(residual, x * values[leaf], loss, delta)
        )
        return
    for node in np.flatnonzero(length > 0):
        if loss == SQUARED:
            values[node] = along[node] / length[node]
        else:
            values[node] = robust_step(residual[leaf == node], x[leaf == node], loss, delta)


@njit_cached
def stage(
    order: Ints, columns: tuple, residual: Floats, rules: tuple, nodes: Floats, roots: Ints
) -> int:
    """Add a tree to each coefficient in `order`, and update the residuals. Count the nodes."""
    starts, rows, values, places, cell_starts, cells, counts, bins = columns
    depth, least, rate, by_leaf, mini_updates, loss, delta = rules
    seen, used = residual if mini_updates else residual.copy(), 0
    for turn, j in enumerate(order):
        own, own_cells = slice(starts[j], starts[j + 1]), slice(cell_starts[j], cell_starts[j + 1])
        row, x, place = rows[own], values[own], places[own]
        totals, left = np.zeros(len(cells[own_cells])), np.empty(len(x))
        for i in range(len(x)):
            r = left[i] = seen[row[i]]
            gradient = (
                r
                if loss == SQUARED
                else np.sign(r)
                if loss == ABSOLUTE
                else min(max(r, -delta), delta)
            )
            totals[place[i]] += gradient * x[i]
        leaf, room = np.empty(len(totals), np.int64), nodes[used : used + 2 ** (depth + 1)]
        tree = room[
            : grow(bins, cells[own_cells], totals, counts[own_cells], depth, least, room, leaf)
        ]
        entry_leaf = leaf[place]
        _line_search(tree, entry_leaf, x, left, by_leaf, loss, delta)
        tree[:, VALUE] *= rate
        for i in range(len(x)):
            residual[row[i]] -= tree[entry_leaf[i], VALUE] * x[i]
        roots[turn], used = used, used + len(tree)
    return used


@njit_cached
def follow(order: Ints, columns: tuple, residual: Floats, nodes: Floats, roots: Ints) -> None:
    """Apply a stage's trees to the residuals of other data."""
    starts, rows, values, places, cell_starts, cells, _, bins = columns
    for turn, j in enumerate(order):
        place, step = -1, 0.0
        for i in range(starts[j], starts[j + 1]):
            if places[i] != place:
                place = places[i]
                step = value_at(nodes, roots[turn], bins, cells[cell_starts[j] + place])
            residual[rows[i]] -= step * values[i]
