"""ProbE from the paper's equations, on the records themselves."""

from itertools import combinations

import numpy as np


def summary(rows):
    amounts = rows["amount"][rows["settled"] > 0].to_numpy()
    return rows["exposure"].sum(), len(amounts) + rows["open"].sum(), amounts


def score(rows, book_sigma, fitted_on=None):
    """Equation 9, summed."""
    exposure, claims, amounts = summary(rows if fitted_on is None else fitted_on)
    if claims == 0:
        return 0.0
    frequency, mu = claims / exposure, np.log(amounts).mean() if len(amounts) else 0.0
    sigma = max(np.log(amounts).std(ddof=1), book_sigma / 10) if len(amounts) > 1 else book_sigma
    exposure, claims, amounts = summary(rows)
    squares = np.sum((np.log(amounts) - mu) ** 2)
    return frequency * exposure + claims * np.log(sigma / frequency) + squares / (2 * sigma**2)


def fse(rows):
    """Equation 15."""
    _, claims, amounts = summary(rows)
    if len(amounts) < 2:
        return np.inf
    return np.sqrt(1 / claims + amounts.var(ddof=1) / amounts.mean() ** 2 / len(amounts))


def chaid(rows, feature, max_fse, book_sigma):
    """The two sides that merging ends with, or None if either is not credible."""
    column = rows[feature]
    values = sorted(column.dropna().unique())
    groups = [({i}, rows[column == value]) for i, value in enumerate(values)]
    groups += [(set(), rows[column.isna()])] if column.isna().any() else []

    def joined(a, b):
        return a[0] | b[0], rows.loc[a[1].index.union(b[1].index)]

    def may_merge(a, b):
        return (
            column.dtype == object
            or not a[0]
            or not b[0]
            or any(abs(i - j) == 1 for i in a[0] for j in b[0])
        )

    while len(groups) > 2:
        weak = [fse(group[1]) > max_fse for group in groups]
        own = [score(group[1], book_sigma) for group in groups]
        costs = {
            (i, j): score(joined(groups[i], groups[j])[1], book_sigma) - own[i] - own[j]
            for i, j in combinations(range(len(groups)), 2)
            if may_merge(groups[i], groups[j]) and (weak[i] or weak[j] or not any(weak))
        }
        i, j = next(pair for pair, cost in costs.items() if cost <= min(costs.values()) + 1e-6)
        groups[i] = joined(groups[i], groups.pop(j))
    sides = [group[1] for group in groups]
    return sides if len(sides) == 2 and all(fse(side) <= max_fse for side in sides) else None


def grow(rows, features, max_fse, book_sigma=None):
    """The leaves, each as the set of its rows' labels."""
    book_sigma = book_sigma or np.log(summary(rows)[2]).std(ddof=1)
    splits = [sides for f in features if (sides := chaid(rows, f, max_fse, book_sigma))]
    best = min(splits, key=lambda sides: sum(score(s, book_sigma) for s in sides), default=None)
    if best is None or sum(score(s, book_sigma) for s in best) >= score(rows, book_sigma):
        return {frozenset(rows.index)}
    return set.union(*(grow(side, features, max_fse, book_sigma) for side in best))


def leaf_of(root, values):
    """The number, from 1, of the leaf that a risk reaches. None is missing."""
    node = root
    while node.split:
        split, value = node.split, values[node.split.feature]
        if value is None or value != value:
            left = split.missing_left
        elif split.levels is not None:
            left = value in split.levels
        else:
            left = split.threshold is None or value <= split.threshold
        node = node.children[0 if left else 1]
    return root.leaves().index(node) + 1
