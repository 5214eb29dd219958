"""Venter's model and Mack's errors, a cell at a time. Parameters are arrays by name."""

import numpy as np
from scipy import stats
from scipy.special import expit

SHRUNK = ("rows", "columns", "exposure_columns")
SHRINKAGE = {"laplace": stats.laplace, "normal": stats.norm, "cauchy": stats.cauchy}
PRIORS = {
    "constant": stats.norm(0, 10),
    "exposure_constant": stats.norm(-3, 1.5),
    "log_dispersion": stats.norm(-2, 4),
    "power": stats.norm(1.2, 0.5),
    "speed": stats.norm(),
    "calendar": stats.norm(),
    "logit_weight": stats.logistic(),
    "logit_scale": stats.logistic(),
}


def level(slope_changes, period):
    """Changes add up to slopes, and slopes to a level, which is 0 at first."""
    return sum(np.sum(slope_changes[: step + 1]) for step in range(period))


def means(named, exposure, lags):
    found = np.zeros((len(exposure), lags))
    for origin, lag in np.ndindex(found.shape):
        log = named["constant"][0] + level(named["rows"], origin) + level(named["columns"], lag)
        if "speed" in named:
            log += 0.45 * named["speed"][0] * (origin / (len(exposure) - 1) - 0.5) * np.log(1 + lag)
        if "calendar" in named:  # the rows and columns already hold its first slope
            log += 0.07 * level(named["calendar"], origin + lag - 1)
        found[origin, lag] = np.exp(log)
        if "exposure_constant" in named:
            own = named["exposure_constant"][0] + level(named["exposure_columns"], lag)
            found[origin, lag] += np.exp(own)
    return found * exposure[:, None]


def log_likelihood(named, paid, exposure):
    """Normal-k if the power is free, and otherwise gamma."""
    mean = means(named, exposure, paid.shape[1])
    variance = np.exp(named["log_dispersion"]) * mean ** named.get("power", 1)
    if "power" in named:
        return np.nansum(stats.norm.logpdf(paid, mean, np.sqrt(variance)))
    return np.nansum(stats.gamma.logpdf(paid, mean**2 / variance, scale=variance / mean))


def log_prior(named, shrinkage, scale=None):
    scale = scale or np.exp(-5 + 4.8 * expit(named["logit_scale"][0]))
    return sum(
        SHRINKAGE[shrinkage].logpdf(values, scale=scale).sum()
        if name in SHRUNK
        else PRIORS[name].logpdf(values).sum()
        for name, values in named.items()
    )


def mack(paid):
    """Each origin's reserve and standard error (theorem 3), for a full cumulative triangle."""
    size, square = len(paid), paid.copy()
    factors, variances, volumes = [], [], []
    for lag in range(size - 1):
        before, after = paid[: size - 1 - lag, lag], paid[: size - 1 - lag, lag + 1]
        volumes.append(before.sum())
        factors.append(after.sum() / before.sum())
        if len(before) > 1:
            variances.append(before @ (after / before - factors[-1]) ** 2 / (len(before) - 1))
        elif lag > 1:
            variances.append(min(variances[-1] ** 2 / variances[-2], *variances[-2:]))
        else:
            variances.append(variances[-1])
        square[size - 1 - lag :, lag + 1] = square[size - 1 - lag :, lag] * factors[-1]
    relative = [
        sum(
            variances[lag] / factors[lag] ** 2 * (1 / square[origin, lag] + 1 / volumes[lag])
            for lag in range(size - 1 - origin, size - 1)
        )
        for origin in range(size)
    ]
    return square[:, -1] - np.diag(paid[:, ::-1]), square[:, -1] * np.sqrt(relative)
