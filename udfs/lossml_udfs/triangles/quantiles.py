"""The quantiles that are stored for each reserve. Reading them needs no sampler."""

import numpy as np
from scipy.special import ndtri

QUANTILES = {
    "p05": 0.05,
    "p25": 0.25,
    "p50": 0.5,
    "p75": 0.75,
    "p90": 0.9,
    "p95": 0.95,
    "p99": 0.99,
    "p99_5": 0.995,
}
NORMAL_SCORES = ndtri((np.arange(4000) + 0.5) / 4000)  # equally likely, in place of draws
