"""What claims handlers record: whether a claim is open, and its case reserve.

Either is known for each past year, and can be learned from, or only as it stands now.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_spark.sources.claims import UNKNOWN_STATUS, read_status
from lossml_spark.sources.table import Fault, Table

Known = Literal["by year", "now"] | None
_FLAGS = {"open": ["1", "true", "yes", "y"], "settled": ["0", "false", "no", "n"]}
_LOOKALIKES = ("claim_status", "status", "close_date", "closed_date", "case_reserve", "outstanding")
_MANY_TIES = 0.05  # of the days with a case reserve


@dataclass(frozen=True)
class Handling:
    status: Known = None
    case: Known = None

    @property
    def has_past(self) -> bool:
        return "by year" in (self.status, self.case)

    @property
    def shares_out(self) -> bool:
        """Whether the present state moves reserves from some claims to others."""
        return self.case == "now" or (self.status == "now" and not self.has_past)


def ledger_states(ledger: Table, settings: ClaimSettings) -> tuple[dict[str, Column], list[Fault]]:
    """`open` (1 or 0) and `case` after each row, where the ledger has them.

    A blank is no change, except that closing a claim takes its case reserve down.
    """
    columns, states, checks = settings.columns, {}, []
    if columns.claim_status and (name := ledger.find(columns.claim_status)):
        status, (unknown, why) = read_status(ledger, name)
        states["open"] = (status == "open").cast("double")
        checks.append((unknown & ~ledger.blank(name), why))
    if columns.case_reserve and (name := ledger.find(columns.case_reserve)):
        closing = F.when(states["open"] == 0, 0.0) if "open" in states else F.lit(None)
        states["case"] = F.coalesce(ledger.number(name), closing)
        checks += ledger.amount_checks(name, required=False)
    return states, checks


def ledger_remedy(reasons: Mapping[str, int]) -> str:
    if any(reason.endswith("is negative") for reason in reasons):
        return "A case reserve must be the balance after each row, not the change in it."
    return ""


def year_end_states(names: Sequence[str], ages: int, as_of: int) -> list[Column]:
    """Aggregates of a claim's ledger rows: each state at the end of each age, and then now.

    Of the rows of one day, the closed one and the lowest balance are taken as the last.
    """
    ends = [*(F.col("origin") + age for age in range(ages)), F.lit(as_of)]

    def latest(name: str, end: Column) -> Column:
        counts = F.col(name).isNotNull() & (F.col("year") <= F.least(end, F.lit(as_of)))
        row = F.struct("year", "date", (-F.col(name)).alias("negated"))
        return -F.max(F.when(counts, row))["negated"]

    return [F.array(*(latest(n, end) for end in ends)).alias(_from_ledger(n)) for n in names]


def check_ties(source: str, rows: DataFrame, findings: Findings) -> None:
    days = rows.where(F.col("case").isNotNull()).groupBy("_id", "year", "date")
    is_tied = (F.min("case") > 0) & (F.min("case") < F.max("case"))
    tied = days.agg(is_tied.alias("tied"))
    count, total = tied.agg(F.count_if("tied"), F.count("*")).collect()[0]
    findings.check(
        "tied_case_reserves",
        count,
        f"{source}: on {counted(count, 'day')} a claim has several case reserves, and the lowest "
        "is taken.",
        warn=count > _MANY_TIES * total,
        advice="That may understate them: give only the whole claim's balance at the day's end.",
        tell=count > 0,
    )


def read_handling(
    table: Table, settings: ClaimSettings, origin: Column, delay: Column, ages: int, as_of: int
) -> tuple[Handling, dict[str, Column], list[Fault]]:
    """`open_now` and `case_now`; and `open` and `case` by age, where there is a past."""
    years = _Years(origin, delay, ages, as_of)
    status, case = _status(table, settings, years), _case(table, settings, years)
    values = {
        "open_now": (case.now > 0 if case.known else F.lit(True))
        if status.known is None
        else status.now,
        "case_now": case.now,
    }
    if case.past:
        values["case"] = F.array(*case.past)
    if status.past or case.past:
        values["open"] = F.array(*(status.past or [amount > 0 for amount in case.past]))
    return Handling(status.known, case.known), values, [*status.checks, *case.checks]


def check_unmapped(table: Table, settings: ClaimSettings, findings: Findings) -> None:
    if settings.has_handling:
        return
    if names := [own for name in _LOOKALIKES if (own := table.find(name))]:
        findings.warn(
            "unmapped_status",
            len(names),
            f"{table.name} has {listing(names)}, but no status or case reserve is mapped, so "
            "closed claims get reserves too. Set columns.claim_status, close_date or case_reserve.",
        )


@dataclass(frozen=True)
class _Years:
    origin: Column
    delay: Column
    ages: int
    as_of: int

    def has_ended(self, age: int) -> Column:
        return self.origin + age <= self.as_of

    def now(self, by_age: Sequence[Column], otherwise: Column) -> Column:
        return F.coalesce(F.get(F.array(*by_age), self.as_of - self.origin), otherwise)


@dataclass(frozen=True)
class _State:
    now: Column
    past: Sequence[Column] = ()
    checks: Sequence[Fault] = ()
    known: Known = "by year"


def _from_ledger(name: str) -> str:
    return f"_{name}_by_age"


def _in_ledger(table: Table, name: str, ages: int, otherwise: float) -> list[Column]:
    """By age and then now; empty if the ledger did not have it."""
    if _from_ledger(name) not in table.dtypes:
        return []
    return [F.coalesce(F.col(_from_ledger(name))[i], F.lit(otherwise)) for i in range(ages + 1)]


def _status(table: Table, settings: ClaimSettings, years: _Years) -> _State:
    columns = settings.columns
    checks: list[Fault] = []
    if flags := _in_ledger(table, "open", years.ages, 1.0):
        return _State(flags[-1] > 0, [flag > 0 for flag in flags[:-1]])
    if settings.is_open:
        for age, name in enumerate(table.require("is_open", *settings.is_open)):
            status = F.coalesce(table.word(name, _FLAGS), read_status(table, name)[0])
            is_needed = years.has_ended(age) & (years.delay <= age)
            checks.append((is_needed & status.isNull(), table.naming_value(name, UNKNOWN_STATUS)))
            flags.append(F.coalesce(status == "open", F.lit(True)))
        return _State(years.now(flags, flags[-1]), flags[: years.ages], checks)

    is_open = None
    if columns.claim_status:
        name = table.require("columns.claim_status", columns.claim_status)[0]
        status, readable = read_status(table, name)
        is_open, checks = status == "open", [readable]
    if not columns.close_date:
        if is_open is None:
            return _State(F.lit(True), known=None)
        return _State(is_open, checks=checks, known="now")

    name = table.require("columns.close_date", columns.close_date)[0]
    closed, (unreadable, why) = table.year(name)
    checks.append((unreadable & ~table.blank(name), why))
    checks.append((closed < years.origin, f"{name} is before {columns.origin}"))
    if is_open is not None:
        checks.append((~is_open & table.blank(name), f"the claim is closed, but {name} is empty"))
        closed = F.when(~is_open, closed)
    past = [closed.isNull() | (closed > years.origin + age) for age in range(years.ages)]
    return _State(closed.isNull() | (closed > years.as_of), past, checks)


def _case(table: Table, settings: ClaimSettings, years: _Years) -> _State:
    nothing, checks = F.lit(0.0), []
    if amounts := _in_ledger(table, "case", years.ages, 0.0):
        return _State(amounts[-1], amounts[:-1])
    if settings.case_reserves:
        for age, name in enumerate(table.require("case_reserves", *settings.case_reserves)):
            faults = table.amount_checks(name, required=False)
            checks += [(years.has_ended(age) & fault, why) for fault, why in faults]
            amounts.append(F.coalesce(F.when(years.has_ended(age), table.number(name)), nothing))
        return _State(years.now(amounts, nothing), amounts[: years.ages], checks)
    if not settings.columns.case_reserve:
        return _State(nothing, known=None)
    name = table.require("columns.case_reserve", settings.columns.case_reserve)[0]
    checks = table.amount_checks(name, required=False)
    return _State(F.coalesce(table.number(name), nothing), checks=checks, known="now")
