"""Sort placed cells into triangles, all at once."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.experience.triangles.layout import TriangleLayout
from lossml_spark.experience.triangles.triangles import Batch, Key, Placed
from lossml_spark.sources.table import key_names
from lossml_udfs.arrays import Floats
from lossml_udfs.review.gaps import realigned
from lossml_udfs.review.links import ratio
from lossml_udfs.review.pattern import fit_pattern

_WIDEST = 1000
_LARGEST = 20_000_000  # cells, past and future


def stack_cells(
    placed: Placed, layout: TriangleLayout, bases: list[str]
) -> tuple[list[Batch], dict[Key, str]]:
    """The batches, and why each triangle that is in none of them cannot be had."""
    names = key_names(len(layout.keys))
    rows = placed.rows
    rows = rows.assign(triangle=rows.groupby(names).ngroup() if names else 0)
    firsts = rows.drop_duplicates("triangle").sort_values("triangle")
    keys: list[Key] = [tuple(key) for key in firsts[names].to_numpy()]
    shapes = _shapes(placed, rows)

    causes = {
        keys[i]: "it has no cell on or before as_of"
        for i in set(range(len(keys))) - set(shapes.index)
    }
    width = shapes[["origins", "ages"]].max(axis=1)
    for triangle, periods in width[width > _WIDEST].items():
        causes[keys[triangle]] = f"it spans {periods:,} periods: check its origins and lags"
    # Exposure that is restated after the valuation was not known at it.
    is_seen = rows["age"] <= placed.grid.age_index(rows["origin"], placed.grid.valuation.month)
    exposure = rows[is_seen].groupby(["triangle", "origin"]).agg({"exposure": "min", "most": "max"})
    for triangle, _ in exposure.index[exposure["exposure"] < exposure["most"]]:
        causes[keys[triangle]] = f"{layout.columns.exposure} is not the same throughout an origin"
    causes |= placed.spoilt

    shapes = shapes[np.array([keys[i] not in causes for i in shapes.index], bool)]
    if (size := (shapes["origins"] * shapes["ages"]).sum()) > _LARGEST:
        raise InputError(
            f"The triangles would have {size:,} cells in all, and may have {_LARGEST:,}: take a "
            "coarser period or development, or fewer keys."
        )
    shapes["batch"] = shapes.groupby(["first", "origins", "ages"]).ngroup()
    shapes["place"] = shapes.groupby("batch").cumcount()
    rows = rows.assign(exposure=rows["exposure"].where(is_seen)).join(shapes, "triangle", "inner")
    rows["origin"] -= rows["first"]
    rows = rows[rows["origin"].between(0, rows["origins"] - 1) & (rows["age"] < rows["ages"])]
    members = shapes.groupby("batch").groups
    has_exposure = bool(layout.columns.exposure or exposure["exposure"].count())
    batches = [
        _batch(placed, own, [keys[i] for i in members[number]], bases, layout, has_exposure)
        for number, own in rows.groupby("batch")
    ]
    return batches, causes


def _shapes(placed: Placed, rows: pd.DataFrame) -> pd.DataFrame:
    """By triangle. Which origins and ages it has must not depend on cells after the valuation."""
    grid = placed.grid
    reached = grid.age_index(rows["origin"], grid.valuation.month)
    has_cell = rows["age"].between(0, reached)
    shapes = rows[has_cell].groupby("triangle").agg(first=("origin", "min"), ages=("age", "max"))
    # A newest origin whose row is there but empty is kept, so that it is seen to get no reserve.
    last = rows[has_cell | ((rows["age"] < 0) & (reached >= 0))].groupby("triangle")["origin"].max()
    shapes["origins"] = last.reindex(shapes.index) - shapes["first"] + 1
    shapes["ages"] += 1
    if placed.zeros_until is not None:
        ages = grid.age_index(shapes["first"], grid.valuation.month) + 1
        shapes["ages"] = ages.clip(upper=placed.most_ages)
    return shapes


def _batch(
    placed: Placed,
    rows: pd.DataFrame,
    keys: list[Key],
    bases: list[str],
    layout: TriangleLayout,
    has_exposure: bool,
) -> Batch:
    first_origin, origins, ages = (int(rows[name].iloc[0]) for name in ("first", "origins", "ages"))
    shape = (len(keys), origins, ages)
    exposure = None
    if has_exposure:
        exposure = np.full(shape[:2], np.nan)
        given = rows.dropna(subset="exposure")
        exposure[given["place"], given["origin"]] = given["exposure"]
    rows = rows[rows["age"] >= 0]
    values = {basis: _array(placed, rows, basis, first_origin, shape) for basis in bases}
    is_to_date = placed.is_split or layout.newest_origin == "to_date"
    batch = Batch(
        keys, first_origin, placed.grid, values, placed.is_cumulative, exposure, is_to_date
    )
    if placed.last_part < 1:
        batch = _realigned(batch, placed.last_part)

    grid = placed.grid
    if grid.elapsed == 1 or batch.origins[-1] != grid.newest_origin:
        return batch
    if placed.is_split:
        early = rows[rows["early"]]
        values = {basis: _array(placed, early, basis, first_origin, shape) for basis in bases}
        return replace(batch, newest_share=_early_shares(batch, replace(batch, values=values)))
    if is_to_date:
        return replace(batch, newest_share=dict.fromkeys(bases, np.full(len(keys), grid.elapsed)))
    return batch


def _array(
    placed: Placed, rows: pd.DataFrame, basis: str, first_origin: int, shape: tuple[int, int, int]
) -> Floats:
    rows = rows[rows[basis].notna()]
    place = np.ravel_multi_index([rows[name] for name in ("place", "origin", "age")], shape)
    size = int(np.prod(shape))
    values = np.bincount(place, rows[basis].to_numpy(float), size).astype(float).reshape(shape)
    is_known = np.bincount(place, minlength=size).reshape(shape) > 0

    origins = first_origin + np.arange(shape[1])[:, None]
    ages = np.arange(shape[2])
    if placed.zeros_until is not None:
        is_known |= ages <= placed.grid.age_index(origins, placed.zeros_until)
    if placed.known_from is not None:
        is_known &= ages >= placed.grid.age_index(origins, placed.known_from)
    return np.where(is_known, values, np.nan)


def _realigned(batch: Batch, part: float) -> Batch:
    stack = batch.whole
    is_last = stack.diagonal == batch.diagonal
    first_is_origin = stack.step_months == stack.origin_months
    values = {}
    for basis, cumulative in stack.cumulative.items():
        moved = realigned(cumulative, is_last, part, first_is_origin)
        moved = moved if batch.is_cumulative else np.diff(moved, prepend=0.0)
        values[basis] = np.where(np.isnan(batch.values[basis]), np.nan, moved)
    return replace(batch, values=values)


def _early_shares(batch: Batch, early: Batch) -> dict[str, Floats]:
    """The newest origin has had only early accidents, and develops as those of earlier origins."""
    shares = {}
    for basis, cumulative in batch.stack.cumulative.items():
        age = batch.stack.age[basis]
        own = fit_pattern(early.stack.cumulative[basis])
        share = ratio(own.from_age(age), fit_pattern(cumulative).from_age(age))[:, -1]
        # With no early amounts to develop from, the accidents are taken as evenly spread.
        is_next = np.arange(own.assumed.shape[1]) == age[:, -1:]
        is_measured = (share > 0) & ~(own.assumed & is_next).any(axis=1)
        shares[basis] = np.where(is_measured, np.minimum(share, 1), batch.grid.elapsed)
    return shares
