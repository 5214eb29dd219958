"""The plain booster: a scikit-learn tree on the claims themselves for every step."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import huber
from sklearn.tree import DecisionTreeRegressor


def fitted_values(x, y, modifiers, rules, stages):
    """Under squared loss. A claim where a column is zero takes no part in that column's tree."""
    fitted = x @ np.linalg.lstsq(x, y, rcond=None)[0]
    rng = np.random.default_rng(rules.seed)
    parts = [
        (rows := np.flatnonzero(column), column[rows], modifiers[rows].astype(np.float32))
        for column in x.T
    ]
    for _ in range(stages):
        residual = y - fitted
        for j in rng.permutation(x.shape[1]):
            rows, column, z = parts[j]
            if not rows.size:
                continue
            left = y[rows] - fitted[rows] if rules.mini_updates else residual[rows]
            tree = DecisionTreeRegressor(
                max_depth=rules.max_depth, min_samples_leaf=rules.min_leaf, random_state=0
            )
            tree.fit(z, left * column)
            if rules.line_search == "leaf":
                leaf = tree.apply(z)
                step = np.bincount(leaf, left * column)[leaf] / np.bincount(leaf, column**2)[leaf]
            else:
                step = tree.predict(z)
                step *= (step * column) @ left / max(np.sum((step * column) ** 2), 1e-300)
            fitted[rows] += rules.learning_rate * step * column
    return fitted


def robust_fitted_values(x, y, modifiers, rules, stages):
    """Under the absolute or the Huber loss, with each step found by a general minimiser."""
    fitted = x @ np.linalg.lstsq(x, y, rcond=None)[0]
    rng = np.random.default_rng(rules.seed)
    delta = np.quantile(np.abs(y - fitted), 0.9) if rules.loss == "huber" else 1e-12

    def best_step(left, direction):
        found = minimize_scalar(
            lambda s: huber(delta, left - s * direction).sum() / delta, tol=1e-12
        )
        return found.x * direction

    for j in np.concatenate([rng.permutation(x.shape[1]) for _ in range(stages)]):
        left = y - fitted
        tree = DecisionTreeRegressor(max_depth=rules.max_depth, min_samples_leaf=rules.min_leaf)
        tree.fit(modifiers, np.clip(left / delta, -1, 1) * x[:, j])
        if rules.line_search == "global":
            fitted += rules.learning_rate * best_step(left, tree.predict(modifiers) * x[:, j])
            continue
        leaf = tree.apply(modifiers)
        for own in leaf == np.unique(leaf)[:, None]:
            fitted[own] += rules.learning_rate * best_step(left[own], x[own, j])
    return fitted
