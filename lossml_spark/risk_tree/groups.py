"""The table of risk groups, with the figures that a rate filing asks for."""

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.experience.claims import AVERAGED, IN_CELLS, SETTLED
from lossml_spark.experience.dialects import TrainedFeature
from lossml_spark.experience.maturity import Standing, check_maturity
from lossml_spark.experience.records import Records
from lossml_spark.risk_tree.rules import rules
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.risk_tree.tally import Tally
from lossml_spark.risk_tree.training import directions
from lossml_udfs.risk_tree.calibration import calibrate
from lossml_udfs.risk_tree.experience import ratio
from lossml_udfs.risk_tree.families import Gamma
from lossml_udfs.risk_tree.tree import Node

_MANY_AVERAGED = 0.5


def group_table(
    root: Node, features: list[TrainedFeature], counts: Tally, settings: TreeSettings, basis: str
) -> pd.DataFrame:
    """Intervals and `fse` describe a group's own experience, before any shrinking or constraint."""
    own, totals, z = counts.experience(), counts.totals(), settings.z
    frequency, severity = calibrate(
        root, own, shrink=settings.shrink, monotone=directions(settings, features)
    )
    pure_premium, tail = frequency * severity, (1 - settings.confidence) / 2
    seen = totals["seen"].to_numpy()
    weight = np.nan_to_num(ratio(own.claims, seen), nan=1.0)  # errors go by the claims seen
    fse = own.fse * np.sqrt(weight)
    severity_error = z * np.sqrt(ratio(own.severity_variance * weight, own.settled))
    expected_loss = pure_premium * own.exposure
    load = totals["excess"].sum() / own.paid.sum()
    table = {
        "group_id": np.arange(1, counts.leaves + 1),
        "rule": rules(root, features),
        "exposure": own.exposure,
        "claims": np.rint(seen).astype(int),
        "frequency": frequency,
        "mu_log": own.mu_log,
        "sigma_log": own.sigma_log,
        "severity": severity,
        "pure_premium": pure_premium,
        "fse": fse,
        "credible": fse <= settings.max_fse,
        "relativity": pure_premium * own.exposure.sum() / expected_loss.sum(),
        "open_claims": np.rint(totals["unsettled"].to_numpy()).astype(int),
        "observed_pure_premium": own.pure_premium,
        "frequency_low": ratio(weight * np.nan_to_num(gammaincinv(seen, tail)), own.exposure),
        "frequency_high": ratio(weight * gammaincinv(seen + 1, 1 - tail), own.exposure),
        "severity_low": np.maximum(own.severity - severity_error, 0),
        "severity_high": own.severity + severity_error,
        "pure_premium_low": own.pure_premium * np.maximum(1 - z * fse, 0),
        "pure_premium_high": own.pure_premium * (1 + z * fse),
        "aggregate_mean": expected_loss,
        "aggregate_sd": np.sqrt(frequency * own.exposure * (own.severity_variance + severity**2)),
        "excess_loss": totals["excess"].to_numpy(),
        "large_loss_load": load,
        "loaded_pure_premium": pure_premium * (1 + load),
    }
    if settings.family == "gamma":
        table["gamma_shape"] = Gamma(own.total()).fit(own)[1]
    if settings.columns.premium or settings.columns.annual_premium or totals["premium"].any():
        premium = totals["premium"].to_numpy()
        table |= {
            "earned_premium": premium,
            "loss_ratio": ratio(expected_loss * (1 + load), premium),
        }
    return pd.DataFrame(table).assign(basis=basis)


def check_summarised_rows(records: Records, settings: TreeSettings) -> None:
    """A row's total says nothing of how its claims vary, and a row cannot be in two splits."""
    tally, source = records.screening.tallies[0], records.table.name
    if records.basis.kind == "ultimate" or not (claims := tally.signal(SETTLED)):
        return
    share = tally.signal(AVERAGED) / claims
    fact = f"{source}: {share:.0%} of the claims are known only by their row's total."
    if tally.signal(IN_CELLS) > claims / 2 and settings.train_share < 1:
        raise InputError(
            f"{fact} These are summarised rows, such as rating cells, which cannot be parted into "
            "training and validation data. Give a row for each policy, or set validation_share = 0 "
            "and test_share = 0 to fit on every cell."
        )
    records.screening.findings.check(
        "summarised_rows",
        share,
        fact,
        warn=share > _MANY_AVERAGED,
        advice="Summarised rows hide how claims vary, so each fse is too low, often by half, and "
        "a cap acts on averages. Give the claims one by one, as claims.",
    )


def check_open(records: Records, counts: Tally, settings: TreeSettings) -> float:
    """Return what an open claim is likely to cost, or NaN."""
    totals, book = counts.totals().sum(), counts.experience().total()
    standing = Standing(totals["seen"], totals["unsettled"], float(book.severity))
    fact = f"{counted(standing.opened, 'open claim')} count toward frequency only."
    return check_maturity(records, standing, settings.cap, fact)


def check_groups(
    findings: Findings, groups: pd.DataFrame, counts: Tally, settings: TreeSettings
) -> None:
    totals = counts.totals().sum()
    if settings.cap is not None:
        findings.note(
            f"The cap of {settings.cap:,.0f} removed {totals['excess']:,.0f} from "
            f"{counted(totals['capped_claims'], 'claim')}. pure_premium is capped; "
            f"loaded_pure_premium adds the large-loss load of {groups['large_loss_load'][0]:.1%}."
        )

    weak, worst = listed(groups, ~groups["credible"]), groups["fse"].max() * settings.z
    size = f"by up to {worst:.0%}" if np.isfinite(worst) else "by any amount"
    findings.check(
        "credibility",
        worst,
        f"Not credible on all the data: {weak}." if weak else "Every group is credible.",
        warn=bool(weak),
        advice=f"Chance alone could move a pure premium {size}, either way: add data, or set cap.",
    )
    is_empty = groups["observed_pure_premium"].isna()
    if empty := listed(groups, is_empty):
        findings.warn(
            "empty_groups",
            is_empty.sum(),
            f"With no settled claim or no exposure, rated from the parent group: {empty}. "
            "Grow the tree afresh.",
        )


def listed(groups: pd.DataFrame, which: pd.Series) -> str:
    ids = groups["group_id"][which].astype(str).tolist()
    return f"group{'s' * (len(ids) > 1)} {', '.join(ids)}" if ids else ""


def movement(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """What recalibration changed in each group."""
    table = after[["group_id", "rule"]].copy()
    for name in ("exposure", "claims", "frequency", "severity", "pure_premium", "credible"):
        table[f"{name}_before"], table[name] = before[name], after[name]
    table["change"] = after["pure_premium"] / before["pure_premium"] - 1
    errors = [groups["fse"] * groups["pure_premium"] for groups in (before, after)]
    table["standard_errors"] = (after["pure_premium"] - before["pure_premium"]) / np.hypot(*errors)
    table["lost_credibility"] = before["credible"] & ~after["credible"]
    return table
