"""What an open claim is taken to cost. Large claims settle last, so a curve needs them."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.experience.basis import ULTIMATE
from lossml_spark.experience.checks import check_open_claims
from lossml_spark.exposure.layout import INCURRED
from lossml_spark.severity.settings import SeveritySettings
from lossml_spark.sources.accounts import Tally
from lossml_spark.sources.claims import read_status
from lossml_spark.sources.lookalikes import lookalike, words
from lossml_spark.sources.table import Fault, Table

STILL_OPEN = "still open, not counted"
VALUED = "valued open claims"  # a signal
_INCURRED_WORDS = {"incurred", "incur", "inc"}
_ULTIMATE_WORDS = {"ultimate", "ult", "developed"}
_MUCH_LEFT_OUT = 0.05
_MANY_AT_RESERVES = 0.25


@dataclass(frozen=True)
class OpenClaims:
    """`sources` are the columns that add up to an open claim's cost; with none it is left out."""

    table: Table
    is_open: Column
    sources: list[str]
    checks: list[Fault]

    @classmethod
    def of(cls, table: Table, settings: SeveritySettings) -> "OpenClaims":
        columns = settings.columns
        table.require("columns.amount", columns.amount)
        if table.find(ULTIMATE) not in (None, table.find(columns.amount)):
            table.findings.warn(
                "unused_ultimate",
                1,
                f"{table.name} has developed amounts that are not used, so costs are probably too "
                f'low: set columns.amount = "{ULTIMATE}".',
            )
        sources = _sources(table, settings)
        if not (name := table.optional("claim_status", columns.claim_status)):
            if columns.incurred or columns.case_reserve:
                raise ConfigError(
                    "columns.incurred and columns.case_reserve value the open claims, and "
                    f"{table.name} has no claim_status to say which they are: map "
                    "columns.claim_status, or give the incurred amounts as columns.amount."
                )
            if sources != [columns.amount]:
                _check_unmapped_status(table, columns.amount)
            return cls(table, F.lit(False), [], [])
        status, readable = read_status(table, name)
        is_open = F.coalesce(status == "open", F.lit(False))
        faults = [own for name in sources for own in table.amount_checks(name, required=False)]
        return cls(
            table, is_open, sources, [readable, *((own & is_open, why) for own, why in faults)]
        )

    @property
    def amount(self) -> Column:
        """Null with no reserve: what is paid so far is not a claim's cost."""
        if not self.sources:
            return F.lit(None).cast("double")
        *paid, last = map(self.table.number, self.sources)
        return last + F.coalesce(*paid, F.lit(0.0))

    @property
    def is_valued(self) -> Column:
        return self.is_open & F.coalesce(self.amount > 0, F.lit(False))

    @property
    def kind(self) -> str:
        return "ultimate" if _ULTIMATE_WORDS & set(words(" ".join(self.sources))) else "incurred"

    def check(self, findings: Findings, tally: Tally, claims: int) -> None:
        if left_out := tally.remarks.get(STILL_OPEN):
            fact = f"The curves leave out {counted(left_out, 'open claim')}{self._why_left_out()}."
            check_open_claims(findings, left_out, claims, fact)
            _, losses = tally.accounts(self.table.name)
            share = losses.set_aside.get(STILL_OPEN, 0.0) / (losses.read or 1)
            findings.check(
                "open_losses",
                share,
                f"The open claims that are left out already hold {share:.0%} of the losses.",
                warn=share > _MUCH_LEFT_OUT,
                advice="Without them the tail and the limit factors are probably too low: "
                "give their incurred amounts, or use settled years.",
            )
        if valued := tally.signal(VALUED):
            findings.check(
                "open_claims_valued",
                valued / claims,
                f"The curves take {counted(valued, 'open claim')} ({valued / claims:.0%}) "
                f"at {' + '.join(self.sources)}.",
                warn=self.kind == "incurred" and valued / claims > _MANY_AT_RESERVES,
                advice="Large claims tend to outgrow their reserves, so the limit factors are "
                "probably too low: give developed amounts, or use older years.",
                tell=True,
            )

    def _why_left_out(self) -> str:
        if self.sources:
            return f" with nothing in {self.sources[-1]}"
        for role in ("incurred", "case_reserve"):
            if name := lookalike(self.table.dtypes, role):
                return f', which columns.{role} = "{name}" would value'
        return ' (if their amounts include reserves, set open_claims = "incurred")'


def is_whole_cost(name: str) -> bool:
    """Whether a column's name says that it includes what is still to be paid."""
    return bool((_INCURRED_WORDS | _ULTIMATE_WORDS) & set(words(name)))


def _sources(table: Table, settings: SeveritySettings) -> list[str]:
    columns = settings.columns
    if settings.open_claims == "left_out":
        return []
    if columns.incurred:
        return table.require("columns.incurred", columns.incurred)
    if columns.case_reserve:
        if is_whole_cost(columns.amount):
            raise ConfigError(
                f"{columns.amount} seems to include the reserves, which columns.case_reserve would "
                "add again: map the paid amounts, or leave columns.case_reserve out."
            )
        return [columns.amount, *table.require("columns.case_reserve", columns.case_reserve)]
    if is_whole_cost(columns.amount):
        return [columns.amount]
    if name := next(filter(None, map(table.find, ("ultimate", "incurred", INCURRED))), None):
        return [name]
    if settings.open_claims == "incurred":
        return [columns.amount]
    reserve = table.find("case_reserve")
    return [columns.amount, reserve] if reserve and "paid" in words(columns.amount) else []


def _check_unmapped_status(table: Table, amount: str) -> None:
    if not (name := lookalike(table.dtypes, "claim_status")):
        return
    is_open = F.coalesce(read_status(table, name)[0] == "open", F.lit(False))
    share = table.frame.agg(F.avg(is_open.cast("int"))).collect()[0][0] or 0.0
    table.findings.check(
        "unmapped_status",
        share,
        f"{table.name}: {name} looks like a status, and {share:.1%} of the claims are open by it.",
        warn=share > _MUCH_LEFT_OUT,
        advice=f"They are taken as settled at {amount}, so the limit factors are probably too low: "
        f'set columns.claim_status = "{name}".',
    )
