"""From the origins and ages of a table of cells to the grid that they lie on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted
from lossml_spark.experience.triangles.cells import GivenCells
from lossml_spark.experience.triangles.layout import TriangleLayout, day_of
from lossml_spark.experience.triangles.periods import MONTHS, NAMES, Day, Grid, Periods
from lossml_spark.experience.triangles.triangles import Placed
from lossml_spark.sources.table import key_names


@dataclass(frozen=True)
class _Diagonals:
    """The months of valuation: `last`, and before it `step` apart unless the last is short."""

    step: int
    last: int
    short_by: int


def place_cells(
    source: str, given: GivenCells, layout: TriangleLayout, bases: list[str], findings: Findings
) -> Placed:
    periods = _periods(source, given, layout)
    rows = given.rows.assign(origin=periods.number(given.rows["origin"]))
    has_amount = rows[bases].notna().any(axis=1)
    if not has_amount.any():
        raise InputError(f"{source} has no cell with an amount.")
    start = periods.start(rows["origin"])
    if given.valuations is None:
        months = start + _ages(source, rows, has_amount, periods, layout, findings) - 1
    else:
        months = _valuations(source, given, start, has_amount, periods)
    # A wide table of valuations has cells before an origin began, which are empty or zero.
    is_early = months < start
    if rows.loc[is_early, bases].fillna(0).any(axis=None):
        raise InputError(
            f"{source} has amounts that are valued before their origin begins. If the years are "
            "fiscal, set year_end."
        )
    has_amount &= ~is_early
    has_amount &= months <= _last_real_month(source, rows[has_amount], months, bases, layout)

    diagonals = _diagonals(source, months[has_amount], periods, layout)
    as_of = Day(diagonals.last)
    if layout.as_of is not None:
        as_of = day_of("as_of", layout.as_of, periods)
    step = diagonals.step
    due = diagonals.last + diagonals.short_by  # when the last diagonal's step ends
    months = months.where(months != diagonals.last, due)
    is_short = due - step < as_of.month < due and (
        as_of.month == diagonals.last or not (diagonals.short_by or _is_dated(given))
    )
    valued = due if is_short else as_of.month
    first_age = int((months + 1 - start)[has_amount].min())
    grid = Grid(periods, step, first_age, Day(diagonals.last))
    if (valued - due) % step or (diagonals.short_by and valued >= due and not is_short):
        raise InputError(
            f"{source} has no diagonal at as_of = {layout.as_of}: its last is at {grid.when()}, "
            f"and they are {counted(step, 'month')} apart. If the years are fiscal, set year_end."
        )
    if first_age > step and (first_age % step == 0 or first_age > 2 * step):
        raise InputError(
            f"{source}: the youngest cell is {first_age} months old, and the ages go up by {step}. "
            "Add the earlier ages or, if the years are fiscal, set year_end."
        )
    if diagonals.short_by and not is_short:  # an earlier valuation cannot be scored on it
        has_amount &= months != due
    rows["age"] = grid.age_index(rows["origin"], months).where(has_amount, -1)
    if rows[has_amount].duplicated([*key_names(len(layout.keys)), "origin", "age"]).any():
        raise InputError(
            f"{source} has several origins or valuations within one {NAMES[periods.months]}: "
            "set period to theirs or, for dated payments, set columns.payment_date."
        )
    if is_short and first_age <= due - as_of.month:
        raise InputError(
            f"{source} has cells of an origin that begins after as_of = {layout.as_of}."
        )
    early_by = valued - as_of.month
    return Placed(
        rows.drop(columns="place").assign(most=rows["exposure"]),
        Grid(periods, step, first_age - early_by, as_of),
        is_cumulative=bool(layout.cumulative),
        zeros_until=int(months[has_amount].max()) - early_by if layout.absent == "zero" else None,
        most_ages=int(rows["age"].max()) + 1,
        last_part=1 - early_by / step,
        spoilt=given.spoilt,
    )


def _is_dated(given: GivenCells) -> bool:
    """Whether the table itself says in which month each cell was valued."""
    return given.valuations is not None and all(span.months == 1 for span in given.valuations)


def _periods(source: str, given: GivenCells, layout: TriangleLayout) -> Periods:
    """As set, or as the labels say, or the longest in which no triangle has two origins."""
    origins = given.rows[[*key_names(len(layout.keys)), "origin"]].drop_duplicates()
    labelled = max((span.months for span in given.origins), default=0)
    has_fiscal_labels = any(span.is_fiscal for span in given.origins)
    if layout.period and MONTHS[layout.period] < labelled:
        raise InputError(
            f"{source}: {layout.columns.origin} names {NAMES[labelled]}s, and period is "
            f'"{layout.period}".'
        )
    for months in [MONTHS[layout.period]] if layout.period else MONTHS.values():
        periods = Periods(months, layout.year_end, has_fiscal_labels)
        numbered = origins.assign(origin=periods.number(origins["origin"]))
        if months == labelled or not numbered.duplicated().any():
            break
    return periods


def _ages(
    source: str,
    rows: pd.DataFrame,
    has_amount: pd.Series,
    periods: Periods,
    layout: TriangleLayout,
    findings: Findings,
) -> pd.Series:
    """In months. Lags may count steps from 0 or from 1, or be in months themselves."""
    lags = np.unique(rows["place"])
    if (len(lags) > 1 and np.median(np.diff(lags)) > 1) or lags[0] > 1:
        return rows["place"] + (lags[1] if lags[0] == 0 else 0)
    step = periods.months
    oldest = rows[has_amount].groupby("origin")["place"].max()
    # With steps shorter than the origins, each origin is several lags behind the one before.
    behind = set((-oldest.diff() / oldest.index.diff()).dropna()) - {0}
    if layout.development:
        step = MONTHS[layout.development]
    elif len(oldest) > 2 and len(behind) == 1 and periods.months / max(behind) in NAMES:
        step = int(periods.months / max(behind))
    findings.note(f"{source}: lag {lags[0]} is taken as an origin's first {NAMES[step]}.")
    return (rows["place"] - lags[0] + 1) * step


def _valuations(
    source: str, given: GivenCells, start: pd.Series, has_amount: pd.Series, periods: Periods
) -> pd.Series:
    months = given.rows["place"]
    labels = given.valuations or []
    has_fiscal_labels = bool(labels) and all(span.is_fiscal for span in labels)
    if not periods.year_end and has_fiscal_labels != periods.has_fiscal_labels:
        raise InputError(
            f"{source} has fiscal years beside calendar dates: set year_end to the month in "
            "which they end, such as 6."
        )
    if not given.on_first_days:
        return months
    # The first of a month names either the step that it opens, or the close of the day before.
    if (months > start)[has_amount].all():
        return months - 1
    return months + max(np.gcd.reduce(np.diff(np.unique(months))), 1) - 1


def _last_real_month(
    source: str, rows: pd.DataFrame, months: pd.Series, bases: list[str], layout: TriangleLayout
) -> int:
    """Zeros that only fill the square are not payments, but it takes as_of to be sure of them."""
    months = months[rows.index]
    paid = months[rows[bases].fillna(0).any(axis=1)]
    empty = months[months > paid.max()]
    fills_square = rows.loc[months.idxmax(), "origin"] == rows["origin"].max()
    if not fills_square or empty.nunique() < (1 if layout.cumulative else 2):
        return months.max()
    if layout.as_of is None:
        raise InputError(
            f"{source} has nothing but zeros on its last {counted(empty.nunique(), 'diagonal')}. "
            "If they only fill the square, set as_of to the last real one."
        )
    return paid.max()


def _diagonals(
    source: str, months: pd.Series, periods: Periods, layout: TriangleLayout
) -> _Diagonals:
    found = np.unique(months)
    gaps = np.diff(found)
    step = int(np.gcd.reduce([*gaps[:-1], periods.months]))
    short_by = 0
    if len(gaps) > 1 and gaps[-1] < step:
        short_by = step - int(gaps[-1])
    else:
        step = int(np.gcd.reduce([*gaps, periods.months]))
    usual = int(np.median(gaps)) if len(gaps) else step
    wanted = MONTHS[layout.development] if layout.development else step
    if step not in NAMES or step != wanted or (usual != step and len(gaps) > 2):
        raise InputError(
            f"{source}: its valuations are mostly {counted(usual, 'month')} apart, which does not "
            f"fit origins by {NAMES[periods.months]} that develop by {counted(wanted, 'month')}. "
            "Check the ages, period and development."
        )
    return _Diagonals(step, int(found[-1]), short_by)
