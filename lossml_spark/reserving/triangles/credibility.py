"""The credibility model's fits: gather each triangle's evidence, its peers' included."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lossml_spark.core.fan_out import fan_out, task_slots
from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.formatting import counted, listing
from lossml_spark.core.session import get_spark
from lossml_spark.experience.triangles.triangles import Key, Triangles
from lossml_spark.reserving.triangles.cells import one_by_one
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_udfs.arrays import Ints
from lossml_udfs.credibility.forecast import Tail
from lossml_udfs.credibility.peers import FEWEST_PEERS, Peers, growth_table, peers_of, unlikeness
from lossml_udfs.credibility.ratios import Ratios
from lossml_udfs.credibility.reserve import CREDIBILITY, Evidence, fit
from lossml_udfs.review.stack import REPORTED
from lossml_udfs.triangles.reserve import Fitted
from lossml_udfs.triangles.triangle import Triangle

_CELLS_ON_THE_DRIVER = 50_000  # less is done before executors could start on it


def gather(
    triangles: Mapping[Key, Triangle], read: Triangles, settings: TriangleSettings
) -> dict[Key, Evidence]:
    as_of, years = read.grid.newest_origin, read.grid.periods.months / 12
    paid = {key: Ratios(own.as_of(as_of), years) for key, own in triangles.items()}
    reported = {}
    if settings.columns.reported:
        for key, own in one_by_one(read, REPORTED).items():
            if key in paid and isinstance(own, Triangle):
                reported[key] = Ratios(_beside(own, paid[key].triangle, as_of), years)
    by = _peer_keys(paid, settings, read.screening.findings)
    paid_peers, reported_peers = (_peers(own, by) for own in (paid, reported))
    return {
        key: Evidence(
            whole, as_of, paid[key], reported.get(key), paid_peers.get(key), reported_peers.get(key)
        )
        for key, whole in triangles.items()
    }


def fit_credibility(
    evidence: Mapping[Key, Evidence], settings: TriangleSettings
) -> dict[Key, dict[str, Fitted]]:
    tail = Tail(settings.tail or 1.0, settings.tail_error)
    work = partial(fit, tail=tail, discount=settings.discount)
    units = list(evidence.values())
    progress(f"Fitting {counted(len(units), 'triangle')}")
    if sum(unit.paid.weights.size for unit in units) <= _CELLS_ON_THE_DRIVER:
        done = list(map(work, units))
    else:
        spark = get_spark()
        done = fan_out(spark, units, work, most_tasks=2 * task_slots(spark))
    return {key: {CREDIBILITY: own} for key, own in zip(evidence, done, strict=True)}


def _beside(reported: Triangle, paid: Triangle, as_of: int) -> Triangle:
    """As it stood at the valuation, with the origins and ages of the paid triangle."""
    origins, ages = paid.values.shape
    is_later = reported.diagonal + reported.first_origin > as_of
    values = np.where(is_later, np.nan, reported.values)[:origins, :ages]
    share = reported.covered[origins - 1]
    return replace(reported, values=values, exposure=paid.exposure, newest_share=share)


def _peer_keys(
    paid: Mapping[Key, Ratios], settings: TriangleSettings, findings: Findings
) -> list[int] | None:
    """Which of the keys peers share: as given, or else the one that best tells patterns apart."""
    if settings.peers_by is False or (settings.peers_by is None and len(paid) < FEWEST_PEERS):
        return None
    if settings.peers_by is None:
        growth = growth_table(list(paid.values()))
        choices = [[], *([place] for place in range(len(settings.keys)))]
        by = min(choices, key=lambda own: unlikeness(growth, _groups(list(paid), own)))
    else:
        by = [settings.keys.index(name) for name in settings.peers_by]
    sizes = np.bincount(_groups(list(paid), by))
    names = listing(settings.keys[place] for place in by)
    findings.note(
        f"{counted(sizes[sizes >= FEWEST_PEERS].sum(), 'triangle')} of {len(paid):,} lean on the "
        f"pattern of {f'those with the same {names}' if by else 'all the others'}, which takes a "
        f"group of {FEWEST_PEERS}. Set peers_by to the keys that make a line, or to false."
    )
    return by


def _groups(keys: Sequence[Key], by: list[int]) -> Ints:
    return pd.factorize(pd.Series([tuple(key[place] for place in by) for key in keys]))[0]


def _peers(triangles: Mapping[Key, Ratios], by: list[int] | None) -> dict[Key, Peers]:
    if by is None or not triangles:
        return {}
    growth, groups = growth_table(list(triangles.values())), _groups(list(triangles), by)
    peers = [peers_of(growth[groups == group]) for group in range(groups.max() + 1)]
    return {key: peers[group] for key, group in zip(triangles, groups, strict=True)}
