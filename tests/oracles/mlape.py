"""MLAPE's fits from the monograph's formulas, claim by claim."""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import lognorm, norm


def nll(claims, mu, sigma, weights=1.0):
    curve = lognorm(sigma, scale=np.exp(mu))
    own = np.where(
        claims["censored"], curve.logsf(claims["amount"]), curve.logpdf(claims["amount"])
    )
    return -np.sum(weights * (own - curve.logsf(claims["truncation"])))


def capped_mean(mu, sigma, truncation, limit):
    """E[min(X, limit) | X > truncation]."""
    low, high = ((np.log(bound) - mu) / sigma for bound in (truncation, limit))
    between = np.exp(mu + sigma**2 / 2) * (norm.cdf(high - sigma) - norm.cdf(low - sigma))
    return (between + limit * norm.sf(high)) / norm.sf(low)


def fit(claims, weights=1.0, penalty=lambda mu, sigma: 0.0):
    logs = np.log(claims["amount"])
    found = minimize(
        lambda x: nll(claims, x[0], np.exp(x[1]), weights) + penalty(x[0], np.exp(x[1])),
        [logs.mean(), np.log(logs.std())],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-11},
    )
    return np.array([found.x[0], np.exp(found.x[1])])


def covariance(claims, fitted, weights=1.0, step=1e-3):
    """The inverse of the likelihood's curvature, by differences."""

    def bend(a, b):
        ends = [nll(claims, *(fitted + move), weights) for move in (a + b, -a - b, a - b, b - a)]
        return (ends[0] + ends[1] - ends[2] - ends[3]) / (4 * step**2)

    return np.linalg.inv([[bend(a, b) for a in step * np.eye(2)] for b in step * np.eye(2)])


def knn_weights(points, probe, k):
    """Decay by distance; claims tied at the k-th share what is left of k."""
    distance = np.linalg.norm(points - probe, axis=1).round(9)
    radius = np.sort(distance)[min(k, len(distance)) - 1]
    share = (min(k, len(distance)) - np.sum(distance < radius)) / np.sum(distance == radius)
    return np.select([distance < radius, distance == radius], [1, share]) * norm.sf(distance) / 0.5


def normal_gamma(logs, m0, s0, n0):
    """m_q, and the posterior mean of the variance, b_q / (a_q - 1), as a deviation."""
    q, mean = len(logs), np.mean(logs)
    a = n0 / 2 + 1 + q / 2
    b = n0 * s0**2 / 2 + np.sum((logs - mean) ** 2) / 2 + n0 * q / (n0 + q) * (mean - m0) ** 2 / 2
    return np.array([(n0 * m0 + q * mean) / (n0 + q), np.sqrt(b / (a - 1))])


def rvm(basis, target, steps=20_000):
    """The monograph's re-estimation of every alpha at once. Gives the weights and the noise."""
    alpha, beta = np.ones(basis.shape[1]), 1 / target.var()
    for _ in range(steps):
        covariance = np.linalg.inv(np.diag(alpha) + beta * basis.T @ basis)
        weights = beta * covariance @ basis.T @ target
        gamma = np.maximum(1 - alpha * np.diag(covariance), 1e-15)
        before, alpha = alpha, np.minimum(gamma / np.maximum(weights**2, 1e-300), 1e12)
        beta = (len(target) - gamma.sum()) / np.sum((target - basis @ weights) ** 2)
        if np.allclose(before, alpha, rtol=1e-10):
            break
    return weights, 1 / beta
