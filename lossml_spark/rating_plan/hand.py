"""The actuary's settings, checked against the book's features and put in the numerics' terms."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, in_words, listing
from lossml_spark.core.settings import suggestion
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_udfs.arrays import Floats
from lossml_udfs.rating_plan.axes import Axis, Bands, Levels
from lossml_udfs.rating_plan.design import MOST_OWN_LEVELS, Hand
from lossml_udfs.rating_plan.plan import FactorTable
from lossml_udfs.risk_tree.bins import equiprobable_edges

# The driver holds a dozen matrices of the square of these.
_MOST_BINS, _MOST_CELLS = 1200, 2500
_SIGNS = {"increasing": 1, "decreasing": -1}


class Profile(NamedTuple):
    """`numbers` and `exposure` are of a sample. `levels` are all that there are, with x and y."""

    rated: Sequence[str]
    numbers: Mapping[str, Floats]
    exposure: Floats
    levels: Mapping[str, pd.DataFrame]


def fixed_tables(settings: PlanSettings) -> list[FactorTable]:
    return [
        FactorTable(
            (Levels(name, tuple(factors)),),
            np.array([*factors.values(), 1.0, 1.0]),
            np.ones(len(factors) + 2),
        )
        for name, factors in settings.fixed.items()
    ]


def hand_and_axes(
    profile: Profile,
    settings: PlanSettings,
    current: Sequence[FactorTable],
    edited: Sequence[FactorTable],
    findings: Findings,
) -> tuple[Hand, dict[str, Axis]]:
    """The axes are fine enough for the fit, and for every table that was given."""
    _check_names(profile, settings, current)
    fixed = fixed_tables(settings)
    given = [*current, *edited, *fixed]
    edges = {
        name: tuple(settings.bands.get(name) or _with_given(name, own, current))
        for name, own in _fine_edges(profile, settings.bins).items()
    }
    axes: dict[str, Axis] = {
        name: Bands(name, _with_given(name, edges.get(name, ()), given)) for name in profile.numbers
    }
    places, fitted = {}, [*profile.rated, *settings.controls]
    for name, found in profile.levels.items():
        axes[name] = Levels(name, _with_given(name, found.index, given))
        if name in settings.territories:
            places[name] = found.reindex(axes[name].examples()).to_numpy(float)
            if not np.isfinite(places[name]).all(axis=1).any():
                raise ConfigError(f"territories: no level of {name} has both of its coordinates.")
        elif name in fitted and len(found) > MOST_OWN_LEVELS:
            findings.warn(
                "many_levels",
                len(found),
                f"{name} has {counted(len(found), 'level')}, and only the {MOST_OWN_LEVELS} "
                "largest are fitted. The others keep the base's or the current factor, whatever "
                "their experience: group them, or give their coordinates in territories.",
            )
    _check_fixed(profile, settings)
    cells = sum(len(edges[n]) if n in edges else min(len(axes[n]), MOST_OWN_LEVELS) for n in fitted)
    if cells > _MOST_CELLS:
        raise ConfigError(
            f"The features have {cells:,} bins and levels in all, and a plan can have "
            f"{_MOST_CELLS:,}: lower bins, or leave out a feature of many levels."
        )
    hand = Hand(
        profile.rated,
        edges,
        list(settings.bands),
        {name: _base(name, own, profile) for name, own in settings.base_levels.items()},
        {name: _SIGNS[way] for name, way in settings.monotone.items()},
        settings.controls,
        places,
        fixed,
        [table for table in current if table.name not in settings.fixed],
    )
    return hand, axes


def _fine_edges(profile: Profile, bins: int) -> dict[str, list[float]]:
    """Every value has a bin of its own where there are few enough, since a spike may matter."""
    numbers = {name: profile.numbers[name] for name in profile.rated if name in profile.numbers}
    distinct = {name: len(np.unique(values)) for name, values in numbers.items()}
    while True:
        counts = {name: own if own <= 2 * bins else bins for name, own in distinct.items()}
        if sum(counts.values()) <= _MOST_BINS or bins == 2:
            break
        bins -= 1
    return {
        name: equiprobable_edges(values, profile.exposure, counts[name]).tolist()
        for name, values in numbers.items()
    }


def _with_given(name: str, own: Collection, tables: Sequence[FactorTable]) -> tuple:
    """A feature's edges or levels, with those that these tables have."""
    axes = [axis for table in tables for axis in table.axes if axis.feature == name]
    more = [axis.edges if isinstance(axis, Bands) else axis.levels for axis in axes]
    return tuple(sorted(set(own).union(*more)))


def _check_names(profile: Profile, settings: PlanSettings, current: Sequence[FactorTable]) -> None:
    numbers = [name for name in profile.rated if name in profile.numbers]
    priced = [
        name for table in current for name in table.features if table.name not in settings.fixed
    ]
    for setting, names, allowed, kind in (
        ("monotone", settings.monotone, numbers, "a numeric feature"),
        ("bands", settings.bands, numbers, "a numeric feature"),
        ("base_levels", settings.base_levels, [*profile.rated, *settings.controls], "a feature"),
        ("territories", settings.territories, profile.rated, "a feature"),
        ("current_plan", priced, profile.rated, "among the features, but it has a table"),
    ):
        for name in names:
            if name not in allowed:
                raise ConfigError(f"{setting}: {name!r} is not {kind}. {suggestion(name, allowed)}")


def _check_fixed(profile: Profile, settings: PlanSettings) -> None:
    for name, factors in settings.fixed.items():
        if unlisted := sorted(set(profile.levels[name].index) - set(factors)):
            raise ConfigError(f"fixed: {name} has no factor for {listing(map(repr, unlisted))}.")


def _base(name: str, given: str | bool | float, profile: Profile) -> str | float:
    if name in profile.numbers:
        if isinstance(given, str):
            raise ConfigError(f"base_levels: {name} is a number, and {given!r} is not.")
        return float(given)
    level, levels = in_words(given), profile.levels[name].index
    if level not in levels:
        raise ConfigError(
            f"base_levels: {name} has no level {level!r}. {suggestion(level, levels)}"
        )
    return level
