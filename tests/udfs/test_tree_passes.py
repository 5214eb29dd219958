"""Packed blocks and the passes over them, against pandas on the simulated records."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from lossml_udfs.risk_tree import blocks, passes
from lossml_udfs.risk_tree.bins import LevelBins, NumberBins
from lossml_udfs.risk_tree.experience import SUMS, Centre
from lossml_udfs.risk_tree.tree import Node, Split
from oracles import probe

CENTRE, CAP = Centre(1000.0, 7.0), 2000.0
EDGES = [np.array([1.0, 3]), np.arange(300.0)]  # the second's bins do not fit in a byte
BINS = [*map(NumberBins, EDGES), LevelBins([*"AB"])]
TREE = Node(
    Split(0, 1.0, None, False),
    (Node(), Node(Split(2, None, ["B"], True), (Node(), Node()))),
)


def records(size=400):
    """Policies have two records in a row. Some rows only carry a further claim."""
    rng = np.random.default_rng(0)
    policies = {
        "age": rng.choice([0, 1, 2, 3, 4, np.nan], size),
        "value": rng.choice([0, 7.5, 280, 999, np.nan], size),
        "area": rng.choice(np.array([*"BCA", None], object), size),
        "split": rng.integers(0, 3, size),
    }
    rows = pd.DataFrame(policies).iloc[np.arange(size) // 2].reset_index(drop=True)
    status = rng.choice(["none", "open", "settled"], size)
    settled = (status == "settled") * rng.integers(1, 3, size)
    return rows.assign(
        exposure=rng.random(size),
        premium=rng.random(size),
        open=1.0 * (status == "open"),
        settled=settled,
        cost=np.where(settled, rng.lognormal(7, 1, size), np.nan),
        records=1.0 * ((status == "none") | (rng.random(size) < 0.7)),
    )


def packed(rows):
    claims = rows[["open", "settled", "cost", "records"]].to_numpy().tolist()
    batch = pa.record_batch(
        {
            "numbers": rows[["age", "value", "exposure", "split", "premium"]].to_numpy().tolist(),
            "claims": [claim if claim[0] + claim[1] else None for claim in claims],
            "area": pa.array(rows["area"], pa.string()),
        }
    )
    batches = [batch[:0], *(batch[first : first + 70] for first in range(0, len(rows), 70))]
    return list(blocks.Packer([*EDGES, None], CENTRE, CAP).pack(batches))


def with_sums(rows):
    capped, n = rows["cost"].clip(upper=CAP), rows["settled"]
    amount, log = capped - CENTRE.amount, np.log(capped) - CENTRE.log
    return rows.assign(
        leaf=[probe.leaf_of(TREE, row) - 1 for row in rows[["age", "value", "area"]].to_numpy()],
        band=np.floor(20 * np.log(capped)).fillna(0),
        amount=n * amount,
        amount_sq=n * amount**2,
        log=n * log,
        log_sq=n * log**2,
        excess=n * (rows["cost"] - capped),
        capped_claims=n * (rows["cost"] > CAP),
        seen=n + rows["open"],
        unsettled=rows["open"],
    )


@pytest.fixture(autouse=True, params=["at once", "in pieces"])
def sizes(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(blocks, "_BLOCK_ROWS", 100)
        for name, size in {"_BLOCKS_HELD": 2, "_ROWS_AT_ONCE": 7, "_CELLS_IN_CACHE": 1}.items():
            monkeypatch.setattr(passes, name, size)


def test_a_count_is_the_sums_by_open_node_feature_and_bin():
    rows, frontier = with_sums(records()), passes.Frontier(TREE, TREE.leaves()[1:], BINS)
    expected = np.zeros((3, 4 + 302 + 4, len(SUMS)))
    for _, row in rows.iterrows():
        age = 3 if np.isnan(row["age"]) else np.sum(row["age"] > EDGES[0])
        value = 301 if np.isnan(row["value"]) else np.sum(row["value"] > EDGES[1])
        cells = [age, 4 + value, 306 + [*"ABC", None].index(row["area"])]
        expected[row["leaf"], cells] += np.nan_to_num(row[[*SUMS]].to_numpy(float))
    expected = expected[1:].reshape(-1, len(SUMS))
    found = next(frontier.count(packed(rows))).to_pandas()
    assert found["cell"].tolist() == np.flatnonzero(expected[:, 0]).tolist()
    assert found[[*SUMS]].to_numpy() == pytest.approx(expected[found["cell"]])


def test_a_tally_is_the_totals_by_split_and_leaf_with_claims_in_their_bands():
    rows, frontier = with_sums(records()), passes.Frontier(TREE, TREE.leaves(), BINS)
    found = next(frontier.tally(packed(rows), CAP)).to_pandas()
    ours, theirs = (t.groupby(["split", "leaf"])[[*passes.TOTALS]].sum() for t in (found, rows))
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
    ours, theirs = (t.groupby("band")[["open", "settled"]].sum().to_dict() for t in (found, rows))
    assert ours == theirs
    assert list(frontier.tally([], CAP)) == []


def test_each_split_tells_the_levels_and_the_blanks_that_it_met():
    rows = records(6).assign(
        split=[0, 0, 0, 2, 2, 2], age=[1, np.nan, 1, 1, 1, 1], value=0, area=[*"ABAC", None, "C"]
    )
    found = pa.Table.from_batches(packed(rows)).select(["split", "levels", "missing"])
    assert found.to_pydict() == {
        "split": [0, 2],
        "levels": [[[], [], ["A", "B"]], [[], [], ["C"]]],
        "missing": [[True, False, False], [False, False, True]],
    }


@pytest.mark.parametrize("skew", [0.01, 1, 5])
def test_fine_bins_are_those_of_a_binary_search(skew):
    rng = np.random.default_rng(0)
    edges = np.unique(rng.lognormal(0, skew, 600)) - 1
    beside = [np.nextafter(edges, way) for way in (-np.inf, np.inf)]
    values = np.concatenate([edges, *beside, rng.normal(size=5000), [-np.inf, np.inf, 1e308]])
    codes = NumberBins(edges).codes(np.append(values, np.nan))
    assert codes.tolist() == [*np.searchsorted(edges, values), len(edges) + 1]
