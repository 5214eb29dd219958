"""The chosen scenario's tables: segments, clusters, and how they fit each split."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lossml_spark.severity.universe import Universe
from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.cells import Cells
from lossml_udfs.severity.family import ACTUAL, GUARDS, VOLUME, Estimates, Family
from lossml_udfs.severity.poisson import Poisson
from lossml_udfs.severity.validation import Outcome


@dataclass(frozen=True)
class Curves:
    """Each segment's own estimate, and the cluster whose centre it is rated at."""

    family: Family
    estimates: Estimates
    centres: Floats
    label: Ints

    def table(self, confidence: float) -> pd.DataFrame:
        names, z = self.family.parameters, ndtri((1 + confidence) / 2)
        table = {
            "cluster": self.label + 1,
            **dict(zip(names, self.centres[self.label].T, strict=True)),
        }
        own = zip(
            names,
            self.family.positive,
            self.estimates.values.T,
            self.estimates.errors.T,
            strict=True,
        )
        for name, positive, value, error in own:
            # On the log scale, so that an interval cannot pass below zero.
            ends = [
                value * np.exp(s * error / value) if positive else value + s * error
                for s in (-z, z)
            ]
            table |= {
                f"segment_{name}": value,
                f"segment_{name}_low": ends[0],
                f"segment_{name}_high": ends[1],
            }
        return pd.DataFrame(table | {"guard": np.array(GUARDS, object)[self.estimates.guard]})


def own_columns(family: str) -> set[str]:
    """The columns of the results, which no key or feature may be called."""
    names = ("frequency",) if family == "poisson" else ("mu", "sigma")
    estimates = {f"segment_{name}{end}" for name in names for end in ("", "_low", "_high")}
    return {
        "claims",
        "cluster",
        "guard",
        "run_id",
        *names,
        *estimates,
        *(["exposure"] * (family == "poisson")),
    }


def volumes(family: Family, sums: Floats) -> dict[str, Floats]:
    if isinstance(family, Poisson):
        return {"exposure": sums[:, VOLUME], "claims": np.rint(sums[:, ACTUAL]).astype(int)}
    return {"claims": np.rint(sums[:, VOLUME]).astype(int)}


def segment_table(
    universe: Universe, curves: Curves, cells: Cells, confidence: float
) -> pd.DataFrame:
    features = universe.features.drop(columns=universe.keys.columns, errors="ignore")
    seen = pd.DataFrame(volumes(curves.family, cells.by_segment(len(universe), ACTUAL + 1)))
    return pd.concat([universe.keys, features, seen, curves.table(confidence)], axis=1)


def cluster_table(segments: pd.DataFrame, curves: Curves) -> pd.DataFrame:
    numbers = pd.RangeIndex(1, len(curves.centres) + 1, name="cluster")
    amounts = ["exposure", "claims"] if isinstance(curves.family, Poisson) else ["claims"]
    sizes = segments[["cluster", *amounts]].assign(segments=1).groupby("cluster").sum()
    table = sizes[["segments", *amounts]].reindex(numbers, fill_value=0).reset_index()
    return table.assign(**dict(zip(curves.family.parameters, curves.centres.T, strict=True)))


def fit_by_cluster(
    curves: Curves, cells: Cells, curve: Floats, prior: Floats
) -> tuple[pd.DataFrame, dict[str, float]]:
    """One split's figures by cluster, and in all. A mean is a claim's LEV, or else a frequency."""
    family, clusters = curves.family, len(curves.centres)
    outcome = Outcome.of(family, cells, curves.centres, curves.label)
    flat = Outcome.of(family, cells, np.tile(curve, (clusters, 1)), curves.label)
    by_cell = cells.nll(family.nll_terms(prior), np.arange(len(prior)))
    prior_nll = np.bincount(curves.label[cells.segment], by_cell, clusters)
    volume = np.where(outcome.volume > 0, outcome.volume, np.nan)
    actual, expected = outcome.actual / volume, outcome.expected / volume
    mean = "frequency" if isinstance(family, Poisson) else "lev"
    table = {
        "cluster": np.arange(1, clusters + 1),
        **volumes(family, np.column_stack([outcome.volume, outcome.actual])),
        "nll": outcome.nll,
        "prior_nll": prior_nll,
        "nll_change": outcome.nll - prior_nll,
        f"actual_{mean}": actual,
        f"expected_{mean}": expected,
        "actual_lift": actual * outcome.volume.sum() / (outcome.actual.sum() or np.nan) - 1,
        "expected_lift": expected * outcome.volume.sum() / flat.expected.sum() - 1,
    }
    figures = {
        "claims": table["claims"].sum(),
        "nll": outcome.nll.sum(),
        "one_curve_nll": flat.nll.sum(),
        "prior_nll": prior_nll.sum(),
        "mse": outcome.mse,
        "reversals": outcome.reversals,
        "actual_to_expected": outcome.actual.sum() / outcome.expected.sum(),
    }
    return pd.DataFrame(table), figures
