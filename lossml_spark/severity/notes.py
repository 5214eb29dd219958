"""A severity study's findings, in words."""

from collections.abc import Mapping

import numpy as np

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.severity.search import Choice, in_words
from lossml_spark.severity.settings import SeveritySettings
from lossml_udfs.severity.family import GUARDS, Estimates
from lossml_udfs.severity.scenarios import Scenario

_LOOSE_TREND = 0.03
_CLEARLY_WORSE = 2.0  # in NLL: one curve is then over seven times as likely


def check_trend(findings: Findings, trend: Mapping[str, float]) -> None:
    if not trend:
        return
    fact = f"Claims are trended to {trend['trend_to_year']} at {trend['trend_rate']:.2%} a year"
    if (error := trend.get("trend_error")) is None:
        findings.note(f"{fact}.")
        return
    findings.check(
        "trend_error",
        error,
        f"{fact}, estimated from the training claims with a standard error of {error:.1%} (their "
        f"averages have a log slope of {trend['trend_slope_of_averages']:.4f}).",
        warn=error > _LOOSE_TREND,
        advice="The claims barely determine it, so costs and factors may be far off either way: "
        "give trend.rate.",
        tell=True,
    )


def choice_notes(
    choice: Choice,
    resumed: int,
    segment_count: int,
    settings: SeveritySettings,
) -> list[str]:
    best, simplest = (in_words(s, settings.features) for s in (choice.best, choice.simplest))
    segments = counted(segment_count, "segment")
    swept = f"Swept {counted(len(choice.table), 'scenario')} over {segments}"
    notes = [swept + (f", {resumed:,} of them saved by an earlier run." if resumed else ".")]
    if (causes := choice.table["error"].dropna()).size:
        notes.append(
            f"{counted(len(causes), 'scenario')} failed, the first because {causes.iloc[0]}."
        )
    if choice.best.regression.method == "one_curve":
        notes.append(
            "No scenario beat one curve on validation data, so every segment has that curve."
        )
    elif choice.evidence < settings.sweep.min_evidence:
        notes.append(
            f"No clear signal, so every segment has the same curve. The best scenario, {best}, "
            f"has evidence of {choice.evidence:.1f} standard errors; "
            f"sweep.min_evidence is {settings.sweep.min_evidence:g}."
        )
    else:
        notes.append(
            f"Best: {best}; evidence against one curve: {choice.evidence:.1f} standard errors."
        )
        if choice.simplest != choice.best:
            use = (
                "chosen"
                if choice.chosen == choice.simplest
                else 'sweep.choose = "simplest" picks it'
            )
            notes.append(f"Simplest within one standard error ({use}): {simplest}.")
    return notes


def guard_notes(estimates: Estimates, scenario: Scenario) -> list[str]:
    flattened, steadied = np.bincount(estimates.guard, minlength=len(GUARDS))[1:]
    if steadied and scenario.regression.method == "one_curve":
        return [
            "The claims do not determine the lognormal's mu, so it leans on a prior, as column "
            "guard says. Neither it nor its interval says anything of smaller losses."
        ]
    if not (flattened or steadied):
        return []
    return [
        f"Remote segments, marked in column guard: {flattened:,} had their decay flattened and "
        f"{steadied:,} leaned on the prior."
    ]


def check_test_claims(findings: Findings, test: Mapping[str, float], scenario: Scenario) -> None:
    if scenario.regression.method == "one_curve":
        findings.note(
            f"On {counted(test['claims'], 'test claim')} actual / expected is "
            f"{test['actual_to_expected']:.3f} for MLAPE's one curve. "
            "A few large claims can move that far."
        )
        return
    gain = test["one_curve_nll"] - test["nll"]
    findings.check(
        "test_likelihood",
        gain,
        f"On {counted(test['claims'], 'test claim')} the NLL is {abs(gain):,.1f} "
        f"{'better' if gain > 0 else 'worse'} than one curve's, with "
        f"{counted(test['reversals'], 'reversal')}; "
        f"actual / expected is {test['actual_to_expected']:.3f} for MLAPE's curves, which a few "
        "large claims can move far.",
        warn=gain < -_CLEARLY_WORSE,
        advice="The clusters probably differ by less than they show: raise sweep.min_evidence, "
        'or set sweep.choose = "simplest".',
        tell=True,
    )
