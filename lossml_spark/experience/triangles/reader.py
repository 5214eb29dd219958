"""Read triangles, however they are held, and check them."""

from collections.abc import Mapping

from lossml_spark.core.errors import ConfigError
from lossml_spark.experience.triangles.cells import read_cells
from lossml_spark.experience.triangles.checks import check_triangles
from lossml_spark.experience.triangles.histories import ClaimHistories
from lossml_spark.experience.triangles.layout import TriangleLayout
from lossml_spark.experience.triangles.ledger import read_ledger
from lossml_spark.experience.triangles.placing import place_cells
from lossml_spark.experience.triangles.stacking import stack_cells
from lossml_spark.experience.triangles.triangles import Placed, Triangles
from lossml_spark.sources.screening import Screening
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table
from lossml_udfs.review.stack import COUNT


def open_triangles(given: Input, layout: TriangleLayout, claim_id: list[str] | None) -> Table:
    needs = [layout.columns.origin, *layout.keys]
    return open_table(given, "triangles", [*layout.keys, *(claim_id or [])], needs)


def read_triangles(
    given: Input,
    layout: TriangleLayout,
    amounts: Mapping[str, str],
    claim_id: list[str] | None = None,
) -> Triangles:
    """From a table of cells or a ledger. `amounts` names the column of each basis.

    With `claim_id`, a ledger's claims are counted as one more basis.
    """
    table = open_triangles(given, layout, claim_id)
    table.require("keys", *layout.keys)
    screening = Screening(layout.max_reject_share)
    bases = [*amounts, *[COUNT] * bool(claim_id)]
    if layout.columns.payment_date:
        placed = read_ledger(table, layout, amounts, claim_id, screening)
    elif claim_id:
        raise ConfigError("columns.claim_id counts the claims of a ledger: set payment_date too.")
    else:
        cells = read_cells(table, layout, amounts, screening)
        placed = place_cells(table.name, cells, layout, bases, screening.findings)
    return stacked(table.name, placed, layout, bases, screening)


def triangles_of_claims(claims: ClaimHistories, layout: TriangleLayout) -> Triangles:
    """Paid, reported and claim counts, with each origin's earned premium or exposure."""
    layout = claims.layout(layout)
    table, amounts = claims.ledger()
    table.require("keys", *layout.keys)
    screening = Screening(layout.max_reject_share)
    placed = read_ledger(table, layout, amounts, ["claim_id"], screening)
    placed = claims.with_exposure(placed, layout, screening.findings)
    return stacked(table.name, placed, layout, [*amounts, COUNT], screening)


def stacked(
    source: str, placed: Placed, layout: TriangleLayout, bases: list[str], screening: Screening
) -> Triangles:
    """The placed cells as triangles, with their checks."""
    batches, unusable = stack_cells(placed, layout, bases)
    triangles = Triangles(source, placed.grid, batches, unusable, screening)
    check_triangles(triangles, placed, layout)
    return triangles
