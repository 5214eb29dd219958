"""How well a tree does: held-out metrics, lift, Q-Q data and the importance of features."""

import numpy as np
import pandas as pd

from lossml_spark.evaluation.ranking import Evaluation
from lossml_spark.evaluation.splits import SPLITS
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.risk_tree.tally import TEST, TRAIN, VALIDATION, Tally
from lossml_spark.risk_tree.training import Trained, directions
from lossml_udfs.arrays import Floats
from lossml_udfs.risk_tree.calibration import calibrate
from lossml_udfs.risk_tree.experience import Experience
from lossml_udfs.risk_tree.families import FAMILIES

# No split is judged by rates that have seen it, apart from the training data itself.
_RATED_ON = {TRAIN: [TRAIN], VALIDATION: [TRAIN], TEST: [TRAIN, VALIDATION]}
_FEW_OPEN = 0.01
_PROBABILITIES = np.arange(1, 100) / 100


def assess(
    model: str, trained: Trained, settings: TreeSettings, open_cost: float
) -> tuple[dict[tuple[str, str], dict[str, float]], list[pd.DataFrame]]:
    """The metrics and the curves of each split that has a settled claim.

    `open_cost` is what a claim with no amount is likely to cost, or NaN where nothing shows it.
    """
    counts, figures, curves = trained.tally, {}, []
    family = FAMILIES[settings.family](counts.experience([TRAIN]).total())
    monotone = directions(settings, trained.features)
    for split, name in enumerate(SPLITS):
        own, rated_on = counts.experience([split]), counts.experience(_RATED_ON[split])
        if not (own.settled.any() and own.exposure.any()):
            continue
        frequency, severity = calibrate(
            trained.root, rated_on, shrink=settings.shrink, monotone=monotone
        )
        capped = _evaluation(counts, split, frequency * severity, open_cost, with_excess=False)
        uncapped = _evaluation(counts, split, frequency * severity, open_cost, with_excess=True)
        score = float(family.score(own, rated_on).sum())
        figures[model, name] = {
            "groups": counts.leaves,
            "records": capped.steps["records"].sum(),
            "exposure": own.exposure.sum(),
            "claims": counts.totals([split])["seen"].sum(),
            "gini": capped.gini,
            "gini_uncapped": uncapped.gini,
            "score": score,
            "score_gain": float(family.score(own.total(), rated_on.total())) - score,
        }
        # The ratio says nothing where the rates saw these claims, or where they also value them.
        is_observed = own.open.sum() <= _FEW_OPEN * own.claims.sum() or not np.isnan(open_cost)
        if split != TRAIN and is_observed:
            figures[model, name]["actual_to_expected"] = capped.actual_to_expected
        curves.append(capped.curves.assign(model=model, split=name))
    return figures, curves


def _evaluation(
    counts: Tally, split: int, pure_premium: Floats, open_cost: float, *, with_excess: bool
) -> Evaluation:
    own, totals = counts.experience([split]), counts.totals([split])
    paid = own.paid + with_excess * totals["excess"].to_numpy()
    # The group's own severity would carry the prediction into the outcome it is judged by.
    usual = own.paid.sum() / own.settled.sum() if np.isnan(open_cost) else open_cost
    actual = paid + own.open * usual * paid.sum() / own.paid.sum()
    steps = totals[["records", "exposure"]].assign(
        prediction=pure_premium, actual=actual, expected=pure_premium * own.exposure
    )
    return Evaluation.of(steps)


def quantiles(counts: Tally, settings: TreeSettings) -> pd.DataFrame:
    """Observed against fitted percentiles of log severity, for each group."""
    own = counts.experience()
    family = FAMILIES[settings.family](own.total())
    bands = (
        counts.cells[counts.cells["settled"] > 0]
        .groupby(["leaf", "band"])[["settled", "log"]]
        .sum()
    )
    tables = []
    for leaf, band in bands.groupby("leaf"):
        reached = band["settled"].cumsum().to_numpy() / band["settled"].sum()
        means = (band["log"] / band["settled"]).to_numpy() + counts.centre.log
        table = {
            "group_id": leaf + 1,
            "probability": _PROBABILITIES,
            "observed": means[np.searchsorted(reached, _PROBABILITIES)],
            "fitted": family.log_quantile(family.fit(own[leaf]), _PROBABILITIES),
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def importance(trained: Trained, settings: TreeSettings) -> pd.DataFrame:
    """Each feature's splits, and its share of the fall in the training score."""
    leaves = trained.tally.experience([TRAIN])
    family = FAMILIES[settings.family](leaves.total())
    sums = trained.root.totals(leaves.sums)
    score = {node: float(family.score(Experience(s, leaves.centre))) for node, s in sums.items()}
    splits, gain = np.zeros(len(trained.features), int), np.zeros(len(trained.features))
    for node in trained.root.walk():
        if node.split:
            splits[node.split.feature] += 1
            gain[node.split.feature] += score[node] - sum(score[child] for child in node.children)
    table = {
        "feature": [feature.name for feature in trained.features],
        "kind": ["numeric" if feature.numeric else "categorical" for feature in trained.features],
        "splits": splits,
        "gain": gain,
        "importance": gain / (gain.sum() or 1),
    }
    return pd.DataFrame(table).sort_values(
        "gain", ascending=False, kind="stable", ignore_index=True
    )
