"""What a valuation has to tell, and its totals beside the chain ladder and the case reserves."""

from collections.abc import Sequence

import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing, money
from lossml_spark.reserving.claims.handling import Handling
from lossml_spark.reserving.claims.histories import Book
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_spark.reserving.claims.totals import on_reported_claims
from lossml_spark.reserving.claims.weighing import Weighed

_FAR = 0.25  # as a share of the figure that it is held against
_APART, _MATERIAL = 0.2, 0.05  # likewise
_NARROW = 0.5  # of Mack's standard error
_CASE_RATIOS = (0.5, 2.0)


def tell(
    book: Book,
    table: pd.DataFrame,
    weighed: Weighed,
    stages: Sequence[int],
    settings: ClaimSettings,
) -> None:
    findings, handling, groups = book.screening.findings, book.handling, weighed.groups
    total = table.drop(columns="origin").assign(reported=on_reported_claims(table)).iloc[-1]
    tail = "beyond it there are only the case reserves" if handling.case else "there is no tail"
    findings.note(
        f"Reserves run to age {book.ages - 1}: {tail}. "
        f"Boosting took {listing(stages, most=book.ages)} stages, from the first age to the last.",
        f"The ranges are {weighed.widening**0.5:.1f} times as wide as for independent claims, "
        "going by how the origins have differed. They allow for no change in inflation, law or "
        "claims handling.",
    )
    if handling.status or handling.case:
        _check_handling(findings, book, total, groups)
    else:
        findings.note(
            "No status or case reserve is mapped, so closed claims get a share of the reserve too: "
            "set is_open, or columns.claim_status, close_date or case_reserve."
        )
    if recovering := groups.loc[groups["reserve"] < 0, "claims"].sum():
        findings.note(
            f"The reserve is negative on {counted(recovering, 'claim')}, since such claims have "
            "gone on to recover more than they paid."
        )
    if not handling.has_past:
        _check_floor(findings, groups)
    if settings.boosting.loss != "squared" and not handling.has_past:
        findings.warn(
            "robust_loss",
            total["regression"] - total["linear"],
            f"The {settings.boosting.loss} loss discounts large payments, so it under-reserves. "
            f'The linear model gives {money(total["linear"])}: set boosting.loss = "squared".',
        )
    _check_chain_ladder(findings, total, knows_more=handling.has_past)
    if total["later_paid"] > 0:
        share = total["reported"] / total["later_paid"]
        findings.check(
            "later_paid",
            share,
            f"These claims later paid {total['later_paid']:,.0f}: "
            f"the reserve is {share:.1%} of that.",
            warn=abs(share - 1) > _FAR,
            advice="Check that the later payments are complete, and compare the chain ladder.",
            tell=True,
        )


def _check_chain_ladder(findings: Findings, total: pd.Series, *, knows_more: bool) -> None:
    """A model that knows more than the payments may well have a narrower range than Mack's."""
    ladder, error = total["chain_ladder"], total["chain_ladder_sd"]
    if pd.isna(total["total"]):
        findings.warn(
            "unreported",
            total["total"],
            "Unreported claims cannot be estimated, since the older origins paid nothing on claims "
            "reported early. The reserve is for reported claims alone, and so too low.",
        )
        return
    if pd.isna(ladder):
        findings.note("The payments give no chain ladder to hold the total against.")
        return
    gap = total["total"] - ladder
    if pd.isna(total["unreported"]) and gap < -_MATERIAL * abs(ladder):
        findings.warn(
            "unreported",
            gap,
            f"The total leaves out unreported claims, and is {-gap:,.0f} below the chain ladder, "
            "which has them. Set columns.report_date or report_delay.",
        )
    findings.check(
        "chain_ladder",
        gap,
        f"The total is {total['total']:,.0f}, and the paid chain ladder gives {ladder:,.0f}.",
        warn=abs(gap) > max(_FAR * abs(ladder), 2 * error, 1),
        advice=f"The total may be too {'high' if gap > 0 else 'low'}: compare them by origin, and "
        "look for inflation, a tail, or a change in the speed of settlement or in case reserving.",
        tell=True,
    )
    if error > 1 and not knows_more:
        findings.check(
            "narrow_range",
            total["total_sd"] / error,
            f"The total's standard deviation is {total['total_sd']:,.0f}, and Mack's standard "
            f"error is {error:,.0f}.",
            warn=total["total_sd"] < _NARROW * error,
            advice="The range may be too narrow: compare the triangle reserve job's.",
        )


def _check_floor(findings: Findings, groups: pd.DataFrame) -> None:
    ahead = groups[groups["age"] < groups["age"].max()]
    added = ahead["before"].sum() - ahead["regression"].sum()
    if added > 1:
        findings.check(
            "chance_recoveries",
            added,
            f"The regressions expect net recoveries of {added:,.0f} on some origins, from too few "
            "claims to rely on. They are left out.",
            warn=added > _MATERIAL * abs(groups["before"].sum()),
            advice="If they recur, the reserve is too high by that much.",
            tell=True,
        )


def _check_handling(findings: Findings, book: Book, total: pd.Series, groups: pd.DataFrame) -> None:
    handling, closed = book.handling, groups[~groups["open_now"]]
    findings.note(
        f"{counted(total['open_claims'], 'claim')} of {total['claims']:,.0f} are open"
        + ("." if handling.status else ", going by their case reserves.")
        + " The others have no reserve of their own."
    )
    if (stale := closed["case"].sum()) > 0:
        looked_open = handling == Handling("now", "by year")
        findings.check(
            "closed_case_reserves",
            stale,
            f"Closed claims still show {stale:,.0f} of case reserves.",
            warn=looked_open and stale > _MATERIAL * total["case_reserve"],
            advice="With no status by year they count as open in the past, which makes the reserve "
            "too high: set them to 0 when the claim closes.",
            tell=True,
        )
    if handling.has_past:
        findings.check(
            "reopened",
            total["reopened"],
            f"Closed claims are expected to pay {total['reopened']:,.0f}, as such claims have.",
            warn=total["reopened"] > max(_FAR * abs(total["reported"]), 1),
            advice="The claims' own reserves lack that much. Check that the status means open, "
            "and that no year's status or case reserve is missing.",
        )
        gap = total["reported"] - total["regression"]
        findings.check(
            "payments_alone",
            gap,
            f"The reported claims need {total['reported']:,.0f}, and {total['regression']:,.0f} "
            "going by their payments alone.",
            warn=abs(gap) > max(_APART * abs(total["regression"]), 2 * total["total_sd"], 1),
            advice="Unless a tail explains it, case reserving or the speed of closing may have "
            f"changed, and the reserve is then too {'high' if gap > 0 else 'low'}.",
        )
    if total["case_reserve"] > 0:
        share = total["reserve"] / total["case_reserve"]
        findings.check(
            "case_reserves",
            share,
            f"The reserve is {share:.0%} of the case reserves, {total['case_reserve']:,.0f}.",
            warn=not _CASE_RATIOS[0] <= share <= _CASE_RATIOS[1],
            advice="Check that they are what is still to be paid, not the incurred amounts, and "
            "that they have been set alike over the years.",
            tell=True,
        )
    oldest = groups[groups["age"] == book.ages - 1]
    has_no_tail = (oldest["case"] == 0) | (handling.case != "by year")
    stranded = oldest.loc[oldest["open_now"] & has_no_tail, "claims"].sum()
    findings.check(
        "open_at_last_age",
        stranded,
        f"No tail is learned from the {counted(stranded, 'open claim')} of age {book.ages - 1} or "
        "more, whose reserve is only any case reserve.",
        warn=stranded > _MATERIAL * oldest["claims"].sum(),
        advice="Every origin's reserve is then too low: add older years, or case reserves by year.",
        tell=stranded > 0,
    )
    if "now" in (handling.status, handling.case):
        findings.check(
            "later_status",
            book.later_claims,
            f"There are payments after as_of_year on {counted(book.later_claims, 'claim')}.",
            warn=book.later_claims > 0,
            advice="If the status or case reserve is also of a later date, the reserve is on the "
            "wrong claims: give it as it stood at the end of as_of_year.",
        )
    if handling.shares_out:
        _check_shares(findings, book, total, groups)


def _check_shares(findings: Findings, book: Book, total: pd.Series, groups: pd.DataFrame) -> None:
    what = "case reserve" if book.handling.case == "now" else "status"
    findings.note(
        f"The {what} is known only as it stands now, so it says which claims hold the reserve but "
        "not how large it is. Give it for each year, for the total to learn from it too."
    )
    expected = groups["before"].sum()
    released = expected - total["reported"]
    findings.check(
        "released",
        released,
        f"Past payments suggest {released:,.0f} more, on origins with no open claim to hold it.",
        warn=released > max(_MATERIAL * abs(expected), 1),
        advice="If closed claims can reopen, the reserve is too low by up to that much.",
        tell=released > 1,
    )
    if book.handling.case == "now":
        findings.check(
            "large_case_reserves",
            book.most_case,
            f"The largest case reserve is {book.most_case:,.0f}, and the most that any claim has "
            f"been paid is {book.most_paid:,.0f}. In all they are {total['case_reserve']:,.0f}.",
            warn=book.most_case > max(book.most_paid, _MATERIAL * total["reserve"])
            or total["case_reserve"] > (1 + _FAR) * total["reserve"],
            advice="The total comes from past payments, which do not show so much, so it is "
            "probably too low: reserve large claims apart, or give case reserves by year.",
        )
    if total["open_claims"] > 0:
        mean = total["reserve"] / total["open_claims"]
        findings.check(
            "few_open_claims",
            mean,
            f"The mean reserve of an open claim is {mean:,.0f}, and the most that any claim has "
            f"been paid is {book.most_paid:,.0f}.",
            warn=mean > book.most_paid,
            advice="So few are open that it is probably too high: give the status by year.",
        )
