"""What a claim is taken to cost: its settlement, its incurred amount, or its ultimate."""

from dataclasses import dataclass
from typing import Literal

from lossml_spark.core.errors import ConfigError
from lossml_spark.experience.layout import Layout, with_role
from lossml_spark.exposure.layout import INCURRED
from lossml_spark.sources.table import Table

# The columns that the ultimate job adds, each with its name as its role; and the first's metadata.
ULTIMATE, WEIGHT, CAPPED = "claim_ultimate", "claim_weight", "claim_capped"
BASIS, CAP = "lossml.basis", "lossml.cap"
SETTLED_CLAIMS = "settled claims at the cost level of their day"


@dataclass(frozen=True)
class Basis:
    """`column` values the open claims. `is_capped` where they were developed within this cap."""

    kind: Literal["settled", "incurred", "ultimate"]
    words: str
    column: str | None = None
    is_capped: bool = False


def cap_in_words(cap: float | None) -> str:
    return f"capped at {cap:,.0f}" if cap else "uncapped"


def choose_basis(table: Table, layout: Layout) -> Basis:
    """`table` has the claims' amounts."""
    cap = cap_in_words(layout.cap)
    if with_role(table, ULTIMATE):
        if layout.open_claims:
            raise ConfigError(f"open_claims is for undeveloped records, and {table.name} are not.")
        given = table.frame.schema[ULTIMATE].metadata
        is_capped = bool(layout.cap) and float(given[CAP]) == layout.cap
        return Basis("ultimate", f"{given[BASIS]}, {cap}", ULTIMATE, is_capped)
    name = layout.columns.incurred or next(iter(with_role(table, INCURRED)), None)
    if name is None and layout.open_claims == "incurred":
        raise ConfigError('open_claims = "incurred" needs columns.incurred, or mapped reserves.')
    if name is None or layout.open_claims == "frequency_only":
        return Basis("settled", f"{SETTLED_CLAIMS}, {cap}")
    words = f"incurred losses at the cost level of their day, {cap}"
    return Basis("incurred", words, table.require("columns.incurred", name)[0])
