"""What a reader must know before signing the review's figures."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing, money
from lossml_spark.experience.triangles.checks import named_origins
from lossml_spark.experience.triangles.triangles import Triangles
from lossml_spark.reserving.review.reviewed import Reviewed
from lossml_spark.reserving.review.settings import ReviewSettings
from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.review.stack import PAID, REPORTED
from lossml_udfs.review.tails import LONGEST_TAIL, MATERIAL_TAIL
from lossml_udfs.review.ultimates import CHAIN_LADDER, SELECTED, Method, to_ultimate

_APART = 0.25  # of the reserve
_STANDARD_ERRORS = 3
_TIMES_OFF = 3  # a loss ratio so far from the data's is a slip of units, and no judgement


def check_review(
    findings: Findings, triangles: Triangles, reviews: Sequence[Reviewed], settings: ReviewSettings
) -> None:
    _refuse_empty_weights(reviews)
    _note_rule(findings, reviews[0], settings)
    _check_unusable(findings, triangles)
    _check_unreserved(findings, reviews)
    _check_exposure(findings, reviews)
    _check_loss_ratios(findings, reviews)
    _check_factors(findings, reviews)
    _check_tail(findings, reviews, settings)
    _check_fitted_tails(findings, reviews)
    if len(reviews[0].stack.bases) == 2:
        check_bases(findings, reviews, "set weights")
    _note_estimates(findings, reviews)


def _refuse_empty_weights(reviews: Sequence[Reviewed]) -> None:
    count, names = named_origins(
        (own.batch, own.has_origin & np.isnan(own.review.ultimates[SELECTED])) for own in reviews
    )
    if count:
        raise InputError(
            f"A method in weights has no ultimate for {names}, for want of exposure or of a cell: "
            "add it, or give that origin other weights."
        )


def _note_rule(findings: Findings, reviewed: Reviewed, settings: ReviewSettings) -> None:
    stack = reviewed.stack
    method = "chain ladder" if stack.exposure is None else "Benktander"
    rule = f"the {stack.bases[0]} {method} ultimate"
    if len(stack.bases) == 2:
        rule = f"one third of the paid {method} ultimate, and two thirds of the reported"
    by_origin = [own for own in settings.selections if own.weights or own.ultimate is not None]
    if settings.weights:
        rule = "the mean by the weights given"
    findings.note(f"Selected is {rule}{', but for the selections made' * bool(by_origin)}.")


def _check_unusable(findings: Findings, triangles: Triangles) -> None:
    causes = [f"{', '.join(key)} ({cause})" for key, cause in sorted(triangles.unusable.items())]
    findings.check(
        "triangles_without_reserve",
        len(causes),
        f"No reserve for {counted(len(causes), 'triangle')}: {listing(causes, most=3)}."
        if causes
        else "Every triangle has a reserve.",
        warn=bool(causes),
        advice="The total leaves them out: mend their rows, or reserve them another way.",
    )


def _is_overridden(reviewed: Reviewed) -> Bools:
    return np.isin(np.arange(reviewed.stack.shape[1]), list(reviewed.choices.ultimates))


def _check_unreserved(findings: Findings, reviews: Sequence[Reviewed]) -> None:
    """The chain ladder makes nothing of nothing, however young the origin."""
    marked = []
    for own in reviews:
        is_young = to_ultimate(own.stack, own.basis, own.patterns[own.basis]) > 1.05
        is_empty = (own.stack.latest[own.basis] <= 0) & (own.review.reserve <= 0)
        has_business = True if own.stack.exposure is None else own.stack.exposure != 0
        marked.append((own.batch, is_young & is_empty & has_business & ~_is_overridden(own)))
    count, names = named_origins(marked)
    findings.check(
        "empty_origins",
        count,
        f"Nothing has been {reviews[0].basis} for {names}, and so nothing is reserved."
        if count
        else "Every young origin has a reserve.",
        warn=count > 0,
        advice="The total is too low by all that is to come of them: set columns.exposure, or "
        "select an ultimate.",
    )


def _check_exposure(findings: Findings, reviews: Sequence[Reviewed]) -> None:
    marked = [
        (own.batch, ~(own.stack.exposure > 0) & (own.stack.latest[own.basis] > 0))
        for own in reviews
        if own.stack.exposure is not None
    ]
    if not marked:
        return
    count, names = named_origins(marked)
    findings.check(
        "exposure",
        count,
        f"There are losses but no exposure for {names}." if count else "Every origin has exposure.",
        warn=count > 0,
        advice="They take the chain ladder, and have no say in the others' loss ratios: add it.",
    )


def _check_loss_ratios(findings: Findings, reviews: Sequence[Reviewed]) -> None:
    """Exposure need not be premium, so only the losses can say what ratio is plausible."""
    # Each ratio is held against all the triangles that it is for, as a small one may be far off.
    pooled = defaultdict[float, Floats](lambda: np.zeros(2))
    for own in reviews:
        if own.stack.exposure is None:
            continue
        seen = own.review.assumptions.cape_cod_ratios[own.stack.bases[-1]]
        exposure = np.where((own.stack.exposure > 0) & ~np.isnan(seen), own.stack.exposure, 0)
        sums = np.array([np.nansum(seen * exposure, axis=0), exposure.sum(axis=0)])
        for origin, given in own.choices.loss_ratios.items():
            if origin < sums.shape[1]:
                pooled[given] += sums[:, origin]
    shown = {given: losses / size for given, (losses, size) in pooled.items() if losses > 0}
    if not shown:
        return
    worst = max(shown, key=lambda given: abs(np.log(given / shown[given])))
    times = worst / shown[worst]
    findings.check(
        "loss_ratio",
        times,
        f"loss_ratio = {worst:g} is {times:,.3g} times the {shown[worst]:,.3g} that the losses "
        "show for each unit of exposure (Cape Cod).",
        warn=not 1 / _TIMES_OFF < times < _TIMES_OFF,
        advice=f"The reserve is far too {'high' if times > 1 else 'low'}: give loss_ratio in the "
        "units of the losses and the exposure, such as 0.7 for 70% of premium.",
    )


def _check_factors(findings: Findings, reviews: Sequence[Reviewed]) -> None:
    marked = []
    for own in reviews:
        needs_one = np.zeros_like(own.has_origin)
        for basis in own.stack.bases:
            age = own.stack.age[basis][..., None]
            is_ahead = (age >= 0) & (age <= np.arange(own.stack.shape[2] - 1))
            needs_one |= (is_ahead & own.patterns[basis].assumed[:, None]).any(axis=-1)
        marked.append((own.batch, needs_one & ~_is_overridden(own)))
    count, names = named_origins(marked)
    findings.check(
        "missing_factors",
        count,
        f"A factor for {names} has no link ratio to rest on, and is taken as 1."
        if count
        else "Every factor that is needed has a link ratio.",
        warn=count > 0,
        advice="The reserve is too low by that step's growth: select factors for it.",
    )


def _check_tail(findings: Findings, reviews: Sequence[Reviewed], settings: ReviewSettings) -> None:
    """With no word on the tail, see what one would add."""
    if settings.tail is not None or any(own.tail is not None for own in settings.selections):
        return
    reserve = sum(np.nansum(own.review.reserve) for own in reviews)
    added = sum(np.nansum(own.with_likely_tails().reserve) for own in reviews) - reserve
    share = added / abs(reserve) if reserve else 0.0
    findings.check(
        "tail",
        share,
        "There is no tail: reserves run to each triangle's last age."
        + (f" An exponential one would add about {share:.0%}." if share >= 0.005 else ""),
        warn=share > MATERIAL_TAIL,
        advice='The reserve is probably too low: set tail to "exponential" or to a factor, or to 1 '
        "if there is none.",
        tell=True,
    )


def _check_fitted_tails(findings: Findings, reviews: Sequence[Reviewed]) -> None:
    fitted = [
        own.patterns[basis]
        for own in reviews
        for basis in own.stack.bases
        if isinstance(own.choices.patterns[basis].tail, str)
    ]
    if not fitted:
        return
    tails = np.hstack([pattern.tail for pattern in fitted])
    failed = sum(int(pattern.tail_failed.sum()) for pattern in fitted)
    span = listing(dict.fromkeys(f"{end:.4f}" for end in (tails.min(), tails.max())), last="to")
    findings.check(
        "fitted_tail",
        tails.max(),
        f"The fitted tail is {span}."
        + (f" No falling curve fits {counted(failed, 'pattern')}, left with none." * bool(failed)),
        warn=failed > 0 or tails.max() > LONGEST_TAIL,
        advice="With no curve the reserve may be too low, and one so long is a guess: select a "
        "factor as the tail.",
        tell=True,
    )


def check_bases(findings: Findings, reviews: Sequence[Reviewed], remedy: str) -> None:
    """Paid and reported should lead to one ultimate, unless the actuary has weighed them."""
    reserves = dict.fromkeys((PAID, REPORTED), 0.0)
    variance = 0.0
    for own in reviews:
        for basis in reserves:
            ultimate = own.review.ultimates[Method(basis, CHAIN_LADDER)]
            reserves[basis] += np.nansum(ultimate - own.stack.latest[PAID])
            variance += np.nansum(own.mack_errors[basis][:, -1] ** 2)
    gap = abs(reserves[PAID] - reserves[REPORTED])
    share = gap / (max(map(abs, reserves.values())) or 1)
    is_weighed = any(own.choices.weights for own in reviews)
    findings.check(
        "paid_against_reported",
        share,
        f"The chain ladder's reserve is {money(reserves[PAID])} on paid, and "
        f"{money(reserves[REPORTED])} on reported.",
        warn=share > _APART and gap > _STANDARD_ERRORS * np.sqrt(variance) and not is_weighed,
        advice="One of them is biased, and the reserve with it. See that reported is "
        f"paid plus case reserves, and whether paid needs a tail; then {remedy}.",
        tell=True,
    )


def _note_estimates(findings: Findings, reviews: Sequence[Reviewed]) -> None:
    marked = []
    estimated = 0.0
    for own in reviews:
        if not own.batch.is_cumulative:
            given = own.batch.given.until(own.batch.diagonal).cumulative[own.basis]
            unseen = own.stack.latest[own.basis] - np.nansum(given, axis=-1)
            marked.append((own.batch, np.abs(unseen) > 1e-9 * np.nansum(np.abs(given), axis=-1)))
            estimated += np.nansum(unseen)
    count, names = named_origins(marked)
    if count:
        findings.note(
            f"What is {reviews[0].basis} to date for {names} includes {money(estimated)} that is "
            "estimated for unknown cells. So do their ultimates."
        )
    count, names = named_origins(
        (own.batch, (own.review.reserve < 0) & (own.basis == PAID)) for own in reviews
    )
    if count:
        findings.note(f"The reserve is below zero, a net recovery, for {names}.")
    if len(reviews[0].stack.bases) == 2:
        count, names = named_origins(
            (own.batch, own.review.ultimates[SELECTED] < 0.999 * own.stack.latest[REPORTED])
            for own in reviews
        )
        if count:
            findings.note(f"IBNR is below zero, so case reserves are released, for {names}.")


def note_backtest(
    findings: Findings, figures: Mapping[tuple[str, str], Mapping[str, float]]
) -> None:
    if own := figures.get((SELECTED.name, "test")):
        ratio = own["error_ratio"]
        findings.note(
            f"Backtest on {counted(own['triangles'], 'triangle')}: the selection's mean error is "
            f"{own['error']:.1%}"
            + ("." if pd.isna(ratio) else f", or {ratio:.2f} of the chain ladder's.")
        )


def note_movement(
    findings: Findings, rows: pd.DataFrame, basis: str, when: str, source: str | None
) -> None:
    total = rows[rows["origin"].isna()].sum(numeric_only=True)
    opening = f"those in {source}" if source else "worked out anew for that day"
    findings.note(
        f"Since {when}, {money(total[f'actual_{basis}'])} was {basis} on the origins of then, "
        f"against {money(total[f'expected_{basis}'])} expected. Their ultimates, {opening}, "
        f"moved by {money(total['experience'])} from experience and "
        f"{money(total['selections'])} from selections, which include the factors as they are "
        "estimated anew."
    )


def note_pattern_limits(findings: Findings, reviews: Sequence[Reviewed], steps_back: int) -> None:
    """Where the movement and the cash flows show the pattern's end, and not the book."""
    if any(_had_fewer_ages(own, steps_back) for own in reviews):
        findings.note(
            "The triangles had fewer ages at the last valuation, so a given tail, or none, began "
            "earlier then. The factors of the ages since count as selections in the movement, "
            "even if no setting has changed."
        )
    if any(len(own.stack.bases) == 2 and (own.patterns[PAID].tail == 1).any() for own in reviews):
        findings.note(
            "With no paid tail, all of the selected reserve is taken to be paid by the last age. "
            "Where it is above the paid chain ladder's, expected paid is too high and the cash "
            'flows are too early: select a tail with basis = "paid".'
        )


def _had_fewer_ages(reviewed: Reviewed, steps_back: int) -> bool:
    """And the new ones have development, which no fitted curve foresaw."""
    then = reviewed.batch.diagonal - steps_back
    return then >= 0 and any(
        (reviewed.patterns[basis].factors[:, then:] != 1).any()
        for basis in reviewed.stack.bases
        if not isinstance(reviewed.choices.patterns[basis].tail, str)
    )
