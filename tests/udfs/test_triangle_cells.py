"""Which cells a triangle has, lacks and reserves for, and the chain ladder on them."""

import numpy as np
import pytest

from lossml_udfs.triangles.mack import chain_ladder
from lossml_udfs.triangles.triangle import HopelessError, Triangle
from oracles import venter

NAN = np.nan
SMALLEST = np.array([[5.0, 3, 1], [6, 2, NAN], [7, NAN, NAN]])


@pytest.mark.parametrize("size", [3, 4, 6])
@pytest.mark.parametrize("seed", range(4))
def test_mack_matches_the_oracle_in_any_currency(size, seed):
    square = np.random.default_rng(seed).gamma(3, 100.0 ** (seed - 2), (size, size))
    triangle = Triangle(square, False).as_of(size - 1)
    reserve, error = venter.mack(triangle.cumulative)
    ladder = chain_ladder(triangle)
    assert ladder.reserve == pytest.approx([*reserve, reserve.sum()])
    assert ladder.error[:-1] == pytest.approx(error)


def test_an_origin_with_no_cell_is_not_reserved_for():
    gapped = Triangle(np.insert(SMALLEST, 1, NAN, axis=0), False)
    assert (gapped.latest.tolist(), gapped.diagonals) == ([2, -1, 1, 0], 4)
    assert gapped.future.sum(axis=1).tolist() == [0, 0, 1, 2]
    assert chain_ladder(gapped).latest.tolist() == [9, 0, 8, 7, 24]


def test_the_outcome_is_only_of_cells_that_were_later_given():
    increments = np.array([[5.0, 3, 1], [6, 2, 4], [7, 9, NAN]])
    for whole in (Triangle(increments, False), Triangle(increments.cumsum(axis=1), True)):
        cells, total = whole.outcome(whole.as_of(2))
        assert (np.argwhere(cells).tolist(), total) == ([[1, 2], [2, 1]], 13)
    padded = Triangle(np.nan_to_num(SMALLEST), False)
    cells, total = padded.outcome(padded.as_of(2))
    assert (cells.any(), total) == (False, 0)


@pytest.mark.parametrize(
    ("values", "exposure", "cause"),
    [
        (np.pad(SMALLEST, [(0, 118), (0, 0)], constant_values=NAN), None, "spans 121 periods"),
        (SMALLEST[:2], None, "needs 6 increments"),
        (np.ones((1, 9)), None, "two origins and two lags"),
        (SMALLEST - 4, None, "do not add up to more than 0"),
        (np.ones((3, 3)), None, "no cell is left to forecast: set as_of"),
        (SMALLEST, np.array([1.0, 1, 0]), "exposure is missing or not above 0"),
        (SMALLEST, np.array([NAN, 1, 1]), "exposure is missing or not above 0"),
    ],
)
def test_a_hopeless_triangle_gives_its_cause(values, exposure, cause):
    with pytest.raises(HopelessError, match=cause):
        Triangle(values, False, exposure=exposure).check()


def test_triangles_at_the_limits_pass():
    longest = np.vstack([np.ones((119, 2)), [1, NAN]])
    assert Triangle(longest, False).check() is None
    assert Triangle(SMALLEST / 100, False, exposure=np.full(3, 0.1)).check() is None


def test_as_of_cuts_the_exposure_too_and_needs_a_cell():
    triangle = Triangle(SMALLEST, False, 2020, np.array([1.0, 2, 3]))
    assert triangle.as_of(2021).exposure.tolist() == [1, 2]
    with pytest.raises(HopelessError, match="no cell on or before as_of"):
        triangle.as_of(2019)
