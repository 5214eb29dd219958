"""What every pricing method must say about the experience that it rests on."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, money
from lossml_spark.experience.claims import LOSSES, STRANDED
from lossml_spark.sources.accounts import Tally

_MANY_OPEN = 0.05
_MATERIAL = 0.005
_LEAST_REPEATS = 5


def check_open_claims(findings: Findings, opened: float, claims: float, fact: str) -> None:
    """`fact` says what the method did with the open claims, whose amounts it did not use."""
    share = opened / claims if claims else 0.0
    findings.check(
        "open_claims",
        share,
        fact,
        warn=share > _MANY_OPEN,
        advice=f"That is {share:.0%} of the claims. Large claims tend to settle last, so costs "
        "are probably too low: use settled years, or incurred or ultimate amounts.",
        tell=opened > 0,
    )


def check_stranded_losses(findings: Findings, source: str, tally: Tally) -> None:
    stranded = tally.signal(STRANDED)
    share = stranded / (tally.signal(LOSSES) or 1)
    findings.check(
        "losses_without_exposure",
        share,
        f"{source}: rows with no exposure have losses of {money(stranded)}, {share:.1%} of all.",
        warn=share > _MATERIAL,
        advice="Their exposure is missing, so pure premiums are too high by about that share: "
        "give it, or leave those rows out with where.",
        tell=stranded > 0,
    )


def check_repeated_exposure(
    findings: Findings, source: str, records: DataFrame, features: int
) -> None:
    """A join to claims repeats only rows with a claim. Several years of a policy repeat others."""
    alike = ["draw", "exposure", *(f"f{i}" for i in range(features))]
    has_claim, rows = F.col("open") + F.col("settled") > 0, F.col("rows")
    earning = records.where(F.col("exposure") > 0)

    def repeats(key: list[str]) -> DataFrame:
        claimed = earning.where(has_claim).groupBy(*key)
        return claimed.agg(F.count("*").alias("rows")).where(rows > 1)

    if repeats(["draw"]).isEmpty():  # a first look, which reads no feature
        return
    sums = [F.count("*"), F.sum((rows - 1) * F.col("exposure"))]
    policies, extra = repeats(alike).agg(*sums).collect()[0]
    if policies < _LEAST_REPEATS:
        return
    groups = earning.groupBy(*alike).agg(F.count("*").alias("rows"), F.min(has_claim).alias("all"))
    sums = [F.count_if((rows > 1) & ~F.col("all")), F.sum(rows * F.col("exposure"))]
    others, total = groups.agg(*sums).collect()[0]
    findings.check(
        "repeated_exposure",
        extra / total,
        f"{source}: policy ids repeat. For {counted(policies, 'policy')}, each claim has a row "
        "with the same exposure.",
        warn=others < policies / 10,
        advice=f"That is what a join to claims gives, and then {extra / total:.1%} of the exposure "
        "is counted again and rates are too low by that. Give one row for each policy, and the "
        "claims apart, as claims.",
    )
