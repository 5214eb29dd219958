"""What every pricing method must say about the experience that it rests on."""

from lossml_spark.core.findings import Findings

_MANY_OPEN = 0.05


def check_open_claims(findings: Findings, opened: float, claims: float, fact: str) -> None:
    """`fact` says what the method did with the open claims, whose amounts it did not use."""
    share = opened / claims if claims else 0.0
    findings.check(
        "open_claims",
        share,
        fact,
        warn=share > _MANY_OPEN,
        advice=f"That is {share:.0%} of the claims. Large claims tend to settle last, so costs "
        "are probably too low: use older years, whose claims have settled.",
        tell=opened > 0,
    )
