"""What an actuary would see at a glance in the triangles, before any method runs."""

import calendar
from collections.abc import Iterable, Sequence

import numpy as np

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import counted, listing
from lossml_spark.experience.triangles.layout import TriangleLayout
from lossml_spark.experience.triangles.periods import MONTH_END, NAMES
from lossml_spark.experience.triangles.segments import check_segments
from lossml_spark.experience.triangles.triangles import Batch, Placed, Triangles
from lossml_udfs.arrays import Bools, Floats
from lossml_udfs.review.links import latest_age, ratio
from lossml_udfs.review.pattern import fit_pattern
from lossml_udfs.review.stack import PAID

_NAMED = 5


def check_triangles(triangles: Triangles, placed: Placed, layout: TriangleLayout) -> None:
    findings = triangles.screening.findings
    if not triangles.batches:
        return
    check_segments(findings, placed.rows, layout.keys, next(iter(triangles.batches[0].values)))
    if not layout.columns.payment_date:
        _check_kind(findings, triangles)
        _check_last_diagonal(findings, triangles, placed)
        _check_unknown(findings, triangles.batches, layout)
    _check_origins(findings, triangles, placed, layout)
    _check_newest_origin(findings, triangles, layout)


def named_origins(marked: Iterable[tuple[Batch, Bools]]) -> tuple[int, str]:
    """How many origins are marked, by triangle and origin, and the first of them in words."""
    count = 0
    names: list[str] = []
    for batch, marks in marked:
        count += int(marks.sum())
        names += [batch.name(*place) for place in np.argwhere(marks)[: _NAMED - len(names)]]
    return count, listing([*names, *[f"{count - len(names):,} more"] * (count > len(names))])


def looks_cumulative(triangles: Sequence[Floats]) -> bool | None:
    """From the amounts as given, or None if they could be either.

    Increments die away, and totals to date level off near their peak, even if they fall a little.
    """
    steps = max(values.shape[-1] for values in triangles) - 1
    before = np.zeros(steps)
    after = np.zeros(steps)
    for values in triangles:
        both = ~np.isnan(values[..., :-1] + values[..., 1:])
        own = values.shape[-1] - 1
        before[:own] += np.abs(np.where(both, values[..., :-1], 0)).sum(axis=(0, 1))
        after[:own] += np.abs(np.where(both, values[..., 1:], 0)).sum(axis=(0, 1))
    level = np.append(1, ratio(after, before)[before > 0].cumprod())
    if len(level) < 3:
        return None
    if level[-1] <= 0.4 * level.max():
        return False
    is_levelling = len(level) > 3 or level[-1] >= level[-2] >= level[0]
    return True if is_levelling and level[-2:].min() >= 0.7 * level.max() else None


def _seen(batch: Batch, basis: str) -> Floats:
    return batch.given.until(batch.diagonal).cumulative[basis]


def _check_kind(findings: Findings, triangles: Triangles) -> None:
    is_cumulative = triangles.batches[0].is_cumulative
    said = f"cumulative = {str(is_cumulative).lower()}"
    for basis in triangles.batches[0].values:
        looks = looks_cumulative([_seen(batch, basis) for batch in triangles.batches])
        is_wrong = looks is not None and looks != is_cumulative
        fact = f"The {basis} amounts fit {said}."
        advice = "The reserve is many times too high: set cumulative = true."
        if is_wrong and looks:
            fact = f"The {basis} amounts look cumulative: they do not die away, yet {said}."
        elif is_wrong:
            fact = f"The {basis} amounts look incremental: they die away with age, yet {said}."
            advice = "The reserve is far too low: set cumulative = false."
        findings.check(f"cumulative_{basis}", is_wrong, fact, warn=is_wrong, advice=advice)


def _check_last_diagonal(findings: Findings, triangles: Triangles, placed: Placed) -> None:
    """A table of cells has no dates to show that its last period is short, but its amounts do."""
    grid = triangles.grid
    if placed.last_part < 1:
        findings.warn(
            "short_diagonal",
            placed.last_part,
            f"The last diagonal, at {grid.when()}, covers {placed.last_part:.0%} of a "
            f"{NAMES[grid.step]}, so the earlier ones are interpolated to its ages. The youngest "
            "origin may be off by a fifth either way, and the standard errors are too low. Give "
            "dated payments or valuations at the same month of each year; or, if the years are "
            "fiscal, set year_end.",
        )
        return
    if PAID not in triangles.batches[0].values:
        return
    actual, expected = np.hstack([_last_increments(batch) for batch in triangles.batches])
    is_material = expected > 0.02 * expected.mean() if expected.size else expected > 0
    if is_material.sum() < 3:
        return
    share = actual.sum() / expected.sum()
    mostly_low = np.mean(actual[is_material] < 0.75 * expected[is_material]) >= 0.8
    findings.check(
        "last_period",
        share,
        f"The last diagonal has paid {share:.0%} of what the earlier ones lead one to expect.",
        warn=share < 0.65 and mostly_low,
        advice=f"If it is not a whole {NAMES[grid.step]}, the reserve is far too low: set as_of to "
        "the day on which it was valued.",
    )


def _last_increments(batch: Batch) -> Floats:
    """Actual and expected, for each cell of the last diagonal that an earlier link foretells."""
    stack = batch.stack
    cumulative = stack.cumulative[PAID]
    is_last = stack.diagonal == batch.diagonal
    pattern = fit_pattern(np.where(is_last, np.nan, cumulative))
    actual = np.diff(cumulative)
    expected = cumulative[..., :-1] * (pattern.factors[:, None] - 1)
    is_foretold = is_last[:, 1:] & ~np.isnan(actual) & (expected > 0)
    return np.array([actual[is_foretold], expected[is_foretold]])


def _check_unknown(findings: Findings, batches: list[Batch], layout: TriangleLayout) -> None:
    marked = []
    for batch in batches:
        holes = np.zeros(batch.stack.shape[:2], bool)
        for basis in batch.values:
            values = _seen(batch, basis)
            is_past = np.arange(values.shape[-1]) < latest_age(values)[..., None]
            holes |= (np.isnan(values) & is_past).any(axis=-1)
        marked.append((batch, holes))
    count, names = named_origins(marked)
    findings.check(
        "absent_cells",
        count,
        f"Past cells of {names} are absent, and taken as unknown."
        if count
        else "No cell is absent.",
        warn=count > 0 and not layout.cumulative and layout.absent is None,
        advice='If nothing was paid in them the reserve is too high: set absent = "zero", or else '
        'absent = "unknown".',
        tell=count > 0,
    )


def _check_origins(
    findings: Findings, triangles: Triangles, placed: Placed, layout: TriangleLayout
) -> None:
    grid = triangles.grid
    newest = grid.newest_origin
    if layout.last_origin is not None:
        last = grid.periods.read(layout.last_origin)
        if last is None:
            raise ConfigError(f"last_origin = {layout.last_origin} is not one of the origins.")
        newest = min(newest, last)
    stale = []
    empty = []
    run_off = []
    for batch in triangles.batches:
        stack = batch.stack
        age = np.min([stack.age[basis] for basis in stack.bases or stack.age], axis=0)
        due = np.minimum(grid.age_index(batch.origins, grid.valuation.month), stack.shape[2] - 1)
        stale.append((batch, (age >= 0) & (age < due)))
        lacking = max(newest - batch.origins[-1], 0)
        after = np.pad(np.zeros(age.shape, bool), [(0, 0), (0, lacking)], constant_values=True)
        inside = np.pad((age < 0) & (batch.origins <= newest), [(0, 0), (0, lacking)])
        # A table of cells that stops well before its valuation was made so; a ledger cannot say.
        is_run_off = lacking > 1 and placed.zeros_until is None
        empty.append((batch, inside if is_run_off else inside | after))
        run_off.append((batch, after & is_run_off))

    count, names = named_origins(stale)
    findings.check(
        "stale_origins",
        count,
        f"The cells of {names} stop short of {grid.when()}." if count else "No origin stops short.",
        warn=count > 0,
        advice="The reserve is from the last cell, and so includes what has been paid since: add "
        'the cells or, if they are increments of nothing, set absent = "zero".',
    )
    count, names = named_origins(empty)
    findings.check(
        "origins_without_reserve",
        count,
        f"{counted(count, 'origin')} with no cell or payment, and so no reserve"
        + (f": {names}." if count else "."),
        warn=count > 0,
        advice="If there was business then, the total is too low: add a cell or payment of 0, with "
        "its exposure. If the book is in run-off, set last_origin.",
    )
    count, names = named_origins(run_off)
    if count:
        findings.note(
            f"The book is taken to be in run-off, with no cell and no reserve for {names}."
        )


def _check_newest_origin(findings: Findings, triangles: Triangles, layout: TriangleLayout) -> None:
    grid = triangles.grid
    batches = [batch for batch in triangles.batches if batch.origins[-1] == grid.newest_origin]
    if grid.elapsed == 1 or not batches:
        return
    label = grid.periods.label(grid.newest_origin)
    fact = f"By {grid.when()}, {grid.elapsed:.0%} of origin {label} has passed"
    if batches[0].newest_share:
        share = np.mean(np.hstack([next(iter(batch.newest_share.values())) for batch in batches]))
        findings.note(f"{fact}. It is reserved for that part alone: {share:.0%} of a whole period.")
        return
    fiscal = ""
    if not layout.year_end and grid.periods.months == 12 and grid.valuation.day == MONTH_END:
        month = grid.valuation.month % 12 + 1
        fiscal = (
            f" But if the years are fiscal and end in {calendar.month_name[month]}, it is whole: "
            f"set year_end = {month} instead."
        )
    findings.check(
        "newest_origin",
        grid.elapsed,
        f"{fact}, but its ultimate is that of the whole period.",
        warn=layout.newest_origin is None,
        advice=f"So about {1 - grid.elapsed:.0%} of it is for accidents yet to come: set "
        f'newest_origin = "to_date" to leave them out, or "whole" to keep them.{fiscal}',
        tell=True,
    )
