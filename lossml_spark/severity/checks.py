"""Hold the priced curves against the claims."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing
from lossml_spark.severity.settings import SeveritySettings
from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.severity.pricing.choice import ENOUGH_CLAIMS
from lossml_udfs.severity.pricing.prices import Prices

_MATERIAL = 0.05
_REAL, _REAL_FOR_A_CLUSTER = 3.0, 4.0  # standard errors
_LEAST_TO_BOUND = 10  # claims: fewer can show that a curve is too light, but not too heavy
_MUCH_UNSEEN = 0.1
_IN_WORDS = {
    "lognormal": "a lognormal",
    "mixed_exponential": "a mixed exponential",
    "lognormal_pareto": "a lognormal body with a Pareto tail",
    "empirical_pareto": "an empirical body with a Pareto tail",
}


def check_curves(
    findings: Findings,
    prices: Prices,
    limits: Sequence[float],
    base: float,
    settings: SeveritySettings,
) -> None:
    amounts = np.unique([*limits, base]).astype(float)
    _describe(findings, prices, settings)
    _check_truncation(findings, prices, amounts, settings)
    _check_book(findings, prices, amounts, base, settings)
    _check_clusters(findings, prices, amounts, base)
    tops = [layer.attachment + layer.limit for layer in settings.layers or []]
    _check_reach(findings, prices, np.unique([*amounts, *tops]))


def note_test(findings: Findings, test: Mapping[str, float]) -> None:
    if "priced_factor_error" in test:
        findings.note(
            "The test claims' own factors, which are noisy, differ on average by "
            f"{test['priced_factor_error']:.1%} from the priced curves', and by "
            f"{test['lognormal_factor_error']:.1%} from the monograph's lognormals'."
        )


def _describe(findings: Findings, prices: Prices, settings: SeveritySettings) -> None:
    names = Counter(curve.name for curve in prices.curves)
    uses = [f"{_IN_WORDS[name]} for {counted(count, 'cluster')}" for name, count in names.items()]
    findings.note(f"Limits are priced by {listing(uses)}.")
    if settings.curve == "pareto" and "lognormal" in names:
        findings.warn(
            "curve",
            prices.book.claims,
            'There are too few large claims for curve = "pareto", so the tail is a lognormal\'s, '
            "which may be too light: add claims, or leave curve out.",
        )


def _check_truncation(
    findings: Findings, prices: Prices, limits: Floats, settings: SeveritySettings
) -> None:
    floor = prices.book.floor
    if not floor:
        return
    if not prices.condition:
        share = 1 - prices.above(None, np.array([floor])).item()
        fact = (
            f"Factors are from the ground up. The lognormal puts {share:.0%} of the losses below "
            f"the truncation point of {floor:,.15g}; conditional = true does without them."
        )
        findings.check("below_truncation", share, fact, warn=False, advice="", tell=True)
    else:
        # How far the losses in view crowd against the point tells how many it hides.
        share = 1 - prices.above(None, np.array([2 * floor])).item()
        findings.check(
            "below_truncation",
            share,
            f"The curve below the truncation point of {floor:,.15g} is "
            f"{'left out' if settings.conditional else 'not identified'}, so costs and factors are "
            "conditional on a loss above it.",
            warn=share > _MUCH_UNSEEN and not settings.conditional,
            advice="Factors from the ground up would be lower, perhaps by far, and mu and sigma "
            "describe only the losses above that point. Add the smaller claims, or set "
            "conditional = true to accept this basis.",
            tell=True,
        )
    if (unseen := limits[limits < floor]).size:
        findings.warn(
            "limit_below_truncation",
            len(unseen),
            f"No claim shows what a limit of {_amounts(unseen)} costs, since none below "
            f"{floor:,.15g} is in view. Do not use factors at it or on it: set limits and "
            "base_limit above that point.",
        )


def _check_book(
    findings: Findings, prices: Prices, limits: Floats, base: float, settings: SeveritySettings
) -> None:
    expected, observed = prices.limited_mean(None, limits), prices.observed(None, limits).values
    advice = (
        "Leave curve out, so that one is chosen to fit."
        if settings.curve != "best"
        else "No curve fits there: see observed_ilf in the book's table, and look for unmapped "
        "limits or unlike coverages."
    )
    mixed = prices.observed_mix(limits)  # a gap must show against this too
    is_off, is_level_off = _real_gaps(prices, None, limits, base, _REAL)
    at_base = np.searchsorted(limits, base)
    is_off &= ~(np.abs(expected / expected[at_base] * mixed[at_base] / mixed - 1) < _MATERIAL / 2)
    is_level_off &= ~(np.abs(expected / mixed - 1) < _MATERIAL / 2)

    if (known := np.flatnonzero(np.isfinite(observed))).size == 0:
        return
    ratio = observed / expected
    at = np.nanargmax(np.abs(ratio - 1) * is_level_off) if is_level_off.any() else known[-1]
    findings.check(
        "actual_to_expected",
        ratio[at],
        f"At a limit of {limits[at]:,.15g} the claims' limited mean is {observed[at]:,.2f} and the "
        f"curves' is {expected[at]:,.2f}: actual / expected is {ratio[at]:.3f}.",
        warn=bool(is_level_off.any()),
        advice=f"So costs are too {'low' if ratio[at] > 1 else 'high'} there. {advice}",
        tell=True,
    )
    if np.isnan(gaps := ratio[at_base] / ratio - 1).all():
        return
    is_benchmark = prices.book.reaching(limits) >= ENOUGH_CLAIMS
    shown = next(own for own in (is_off, is_benchmark & (limits != base), limits > 0) if own.any())
    at = np.argmax(np.where(shown & np.isfinite(gaps), np.abs(gaps), -1))
    findings.check(
        "factor_gap",
        gaps[at],
        f"From {base:,.15g} to {limits[at]:,.15g} the book's factor is "
        f"{expected[at] / expected[at_base]:.3f}, and Kaplan-Meier's is "
        f"{observed[at] / observed[at_base]:.3f}.",
        warn=bool(is_off.any()),
        advice=f"It is {abs(gaps[at]):.0%} too {'high' if gaps[at] > 0 else 'low'}, which is more "
        f"than chance. {advice}",
        tell=True,
    )


def _check_clusters(findings: Findings, prices: Prices, limits: Floats, base: float) -> None:
    if len(prices.curves) == 1:
        return
    off = [
        cluster + 1
        for cluster in range(len(prices.curves))
        if np.any(_real_gaps(prices, cluster, limits, base, _REAL_FOR_A_CLUSTER))
    ]
    findings.check(
        "cluster_gap",
        len(off),
        f"In {len(off)} of {counted(len(prices.curves), 'cluster')} the curve is more than "
        f"{_MATERIAL:.0%} from Kaplan-Meier, by more than chance.",
        warn=bool(off),
        advice=f"Hold ilf and lev against the observed ones for cluster {listing(off)} before they "
        "are used, or use the book's factors.",
    )


def _real_gaps(
    prices: Prices, cluster: int | None, limits: Floats, base: float, errors: float
) -> tuple[Bools, Bools]:
    """Where the factor, and where the limited mean, is off materially and by more than chance."""
    expected, observed = prices.limited_mean(cluster, limits), prices.observed(cluster, limits)
    each, at_base = np.eye(len(limits)), np.searchsorted(limits, base)
    reaching = prices.sample(cluster).reaching(limits)

    def is_real(fitted: Floats, seen: Floats, error: Floats, shift: int) -> Bools:
        with np.errstate(divide="ignore", invalid="ignore"):
            is_clear = np.abs(np.log(fitted / seen)) > errors * error
        is_material = np.abs((fitted + shift) / (seen + shift) - 1) > _MATERIAL
        is_told = np.where(fitted > seen, reaching, reaching[at_base]) >= _LEAST_TO_BOUND
        return is_clear & is_material & is_told

    excess = observed.ratios(each - each[at_base], each[at_base])
    return (
        is_real(expected / expected[at_base] - 1, *excess, shift=1),
        is_real(expected, *observed.ratios(each), shift=0),
    )


def _check_reach(findings: Findings, prices: Prices, limits: Floats) -> None:
    reaching = prices.book.reaching(limits)
    beyond, thin = limits[reaching == 0], limits[(reaching > 0) & (reaching < ENOUGH_CLAIMS)]
    largest = np.append(prices.book.exact.at, prices.book.censored.at).max()
    findings.check(
        "limit_beyond_data",
        limits[-1] / largest,
        f"The largest claim is {largest:,.0f}, and the highest limit is {limits[-1]:,.15g}.",
        warn=beyond.size > 0,
        advice=f"The cost at {_amounts(beyond)} is beyond the data: it rests on the curve's form, "
        "and may be off either way by more than its interval. Support it with industry data, or "
        "leave it out.",
    )
    if thin.size:
        findings.note(
            f"Fewer than {ENOUGH_CLAIMS} claims reach {_amounts(thin)}: mind the intervals."
        )


def _amounts(amounts: Floats) -> str:
    return listing(f"{amount:,.15g}" for amount in amounts)
