"""The distribution of the reserve over several triangles, which are correlated as stated."""

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.settings import suggestion
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_udfs.arrays import Floats
from lossml_udfs.credibility.shape import columns


def total_rows(reserves: pd.DataFrame, settings: TriangleSettings) -> pd.DataFrame:
    """From each triangle's keys, mean, sd, discounted and discounted_sd."""
    summed = [key for key in settings.keys if key not in settings.total_by]
    names = pd.Series([", ".join(own) for own in reserves[summed].to_numpy()], reserves.index)
    named, excess = _pairs(settings, set(names))
    bases = {False: ("mean", "sd"), True: ("discounted", "discounted_sd")}
    groups = reserves.groupby(settings.total_by) if settings.total_by else [((), reserves)]
    rows = []
    for key, own in groups:
        for is_discounted in sorted({False, any(settings.discount)}):
            means, deviations = (own[column] for column in bases[is_discounted])
            of_named = deviations.groupby(names).sum().reindex(named, fill_value=0).to_numpy()
            variance = settings.correlation * deviations.sum() ** 2
            variance += (1 - settings.correlation) * (deviations**2).sum()
            variance += of_named @ excess @ of_named
            if variance < -1e-9 * (deviations**2).sum():
                raise _impossible()
            rows.append((*key, is_discounted, means.count(), means.sum(), max(variance, 0) ** 0.5))
    table = pd.DataFrame(
        rows, columns=[*settings.total_by, "discounted", "triangles", "mean", "sd"]
    )
    return table.assign(**columns(table["mean"].to_numpy(), table["sd"].to_numpy()))


def _pairs(settings: TriangleSettings, known: set[str]) -> tuple[list[str], Floats]:
    """The triangles that `correlations` names, and how far each pair is above `correlation`."""
    given = settings.correlations
    named = sorted({*given, *(name for own in given.values() for name in own)})
    for name in named:
        if name not in known:
            raise ConfigError(
                f"correlations: no triangle is named {name!r}. {suggestion(name, sorted(known))}"
            )
    excess = np.zeros((len(named), len(named)))
    for first, others in given.items():
        for second, value in others.items():
            if first == second or given.get(second, {}).get(first, value) != value:
                raise ConfigError(f"correlations: give {first} and {second} one value, as a pair.")
            pair = named.index(first), named.index(second)
            excess[pair] = excess[pair[::-1]] = value - settings.correlation
    matrix = excess + settings.correlation + (1 - settings.correlation) * np.eye(len(named))
    if named and np.linalg.eigvalsh(matrix).min() < -1e-9:
        raise _impossible()
    return named, excess


def _impossible() -> ConfigError:
    return ConfigError(
        "correlations: no set of reserves can have these, with `correlation` for the other pairs "
        "(the matrix is not positive semi-definite). Bring the extreme ones closer."
    )
