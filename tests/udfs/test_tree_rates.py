"""What a leaf covers, and what it is rated at."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from lossml_udfs.risk_tree.bins import LevelBins, NumberBins, equiprobable_edges
from lossml_udfs.risk_tree.calibration import calibrate
from lossml_udfs.risk_tree.experience import Centre, Experience, claim_sums
from lossml_udfs.risk_tree.families import Gamma, Lognormal
from lossml_udfs.risk_tree.regions import Range, regions
from lossml_udfs.risk_tree.tree import Node, Split
from oracles import probe

CENTRE = Centre(1000.0, 7.0)


def leaves_of(*groups):
    """Each group is its exposure, its open claims and its settled amounts."""
    sums = []
    for exposure, opened, amounts in groups:
        amounts = np.array(amounts, float)
        settled = claim_sums(0 * amounts, 0 * amounts + 1, amounts, CENTRE).sum(axis=1)
        sums.append([exposure, opened, *settled[1:]])
    return Experience(np.array(sums), CENTRE)


def ladder(leaves):
    """A leaf for each whole value of one feature."""
    node = Node()
    for threshold in reversed(range(leaves - 1)):
        node = Node(Split(0, threshold, None, False), (Node(), node))
    return node


def test_shrunk_rates_still_give_the_books_claims_and_losses():
    leaves = leaves_of(
        (900, 5, [400, 1600] * 30), (50, 2, [900, 5100] * 4), (80, 0, [1000, 3000] * 9)
    )
    frequency, severity = calibrate(ladder(3), leaves, shrink=True, monotone={})
    assert severity[1] < 2900
    assert frequency @ leaves.exposure == pytest.approx(65 + 10 + 18)
    assert frequency * severity @ leaves.exposure == pytest.approx(65_000 + 30_000 + 36_000)


def test_severities_shrink_by_buhlmanns_credibility():
    amounts = [np.array([400, 1600] * 30), np.array([900, 5100] * 4)]
    leaves, both = leaves_of((900, 5, amounts[0]), (50, 2, amounts[1])), np.concatenate(amounts)
    noise = both.var(ddof=1) / np.array([60, 8])
    between = ((3000 - 1000) ** 2 - noise.sum()) / 2
    expected = both.mean() + between / (between + noise) * ([1000, 3000] - both.mean())
    _, severity = calibrate(ladder(2), leaves, shrink=True, monotone={})
    assert severity[1] / severity[0] == pytest.approx(expected[1] / expected[0])


def test_a_group_with_no_settled_claim_does_not_flatten_the_others_severities():
    groups = [(30, 2, []), (900, 5, [400, 1600] * 30), (50, 2, [900, 5100] * 4)]
    _, alone = calibrate(ladder(2), leaves_of(*groups[1:]), shrink=True, monotone={})
    _, beside = calibrate(ladder(3), leaves_of(*groups), shrink=True, monotone={})
    assert beside[2] / beside[1] == pytest.approx(alone[1] / alone[0])


@pytest.mark.parametrize("amounts", [[], [500, 1600]])
def test_groups_that_differ_by_no_more_than_noise_get_one_rate(amounts):
    leaves = leaves_of((100, 0, [400, 1600] * 5), (20, 1, amounts))
    frequency, severity = calibrate(ladder(2), leaves, shrink=True, monotone={})
    assert frequency == pytest.approx((11 + len(amounts)) / 120)
    assert severity == pytest.approx(severity[0])


@pytest.mark.parametrize(("direction", "expected"), [(1, [10, 35, 35, 60]), (-1, [36] * 4)])
def test_monotone_rates_pool_the_neighbours_that_break_the_order(direction, expected):
    groups = [(100, 0, [1000]), (100, 0, [5000]), (300, 0, [9000]), (125, 0, [7500])]
    rates = calibrate(ladder(4), leaves_of(*groups), shrink=False, monotone={0: direction})
    assert np.multiply(*rates) == pytest.approx(expected)


def random_tree(rng, depth):
    if not depth:
        return Node()
    threshold, levels = [0.0, 1.0, 2.0, None][rng.integers(4)], [*rng.choice([*"abc"], 2)]
    parts = (0, threshold, None) if rng.random() < 0.5 else (1, None, levels)
    split = Split(*parts, bool(rng.random() < 0.5))
    return Node(split, (random_tree(rng, depth - 1), random_tree(rng, depth - 1)))


def holds(region, value):
    if value is None:
        return region.missing
    if isinstance(region, Range):
        return region.low < value <= region.high
    return (value in region.listed) != region.excluding


@pytest.mark.parametrize("seed", range(8))
def test_regions_hold_just_the_risks_that_reach_their_leaves(seed):
    root = random_tree(np.random.default_rng(seed), 4)
    found, values = list(regions(root)), ([0, 1, 2, 3, None], [*"abcz", None])
    assert list(regions(Node.from_dict(root.to_dict()))) == found
    for risk in product(*values):
        inside = [n for n, r in enumerate(found, 1) if all(holds(r[f], risk[f]) for f in r)]
        assert inside == [probe.leaf_of(root, risk)]
    for feature, own in enumerate(values):
        for a, b in product({region[feature] for region in found if feature in region}, repeat=2):
            assert a.meets(b) == any(holds(a, value) and holds(b, value) for value in own)
            assert a.has_values == any(holds(a, value) for value in own[:-1])


def sides(text):
    return (np.array([mark == side for mark in text]) for side in "LR")


@pytest.mark.parametrize(
    ("marks", "left_is_larger", "threshold", "missing_left"),
    [
        ("LLRR", True, 2, False),
        ("L.RL", False, 1, True),
        ("LRR.", True, 1, True),
        ("LR..", False, 1, False),
        ("LL.R", True, None, False),
    ],
)
def test_a_blank_that_was_never_seen_goes_with_the_larger_side(
    marks, left_is_larger, threshold, missing_left
):
    split = NumberBins(np.array([1.0, 2])).split(3, *sides(marks), left_is_larger)
    assert split == Split(3, threshold, None, missing_left)


def test_the_levels_of_the_smaller_side_are_listed():
    bins = LevelBins([*"abc"])
    assert bins.split(0, *sides("L.R.R"), True) == Split(0, None, ["c"], True)
    assert bins.split(0, *sides("L.R.R"), False) == Split(0, None, ["a"], False)


def test_edges_are_round_numbers_short_of_the_next_value():
    values = np.array([0.12341, 0.124, 1234.5, 2000, np.nan])
    assert equiprobable_edges(values, np.ones(5), 4).tolist() == [0.1235, 0.124, 1240]


def test_a_thin_or_level_group_borrows_the_books_spread():
    groups = leaves_of((1, 1, []), (1, 0, [50]), (1, 0, [300] * 2), (1, 0, [100, 900]))
    amounts = np.array([50, 300, 300, 100, 900])
    logs, family = np.log(amounts), Lognormal(groups.total())
    mu, sigma = family.fit(groups)
    assert mu == pytest.approx([logs.mean(), *np.log([50, 300, 300])])
    assert sigma == pytest.approx([*logs.std(ddof=1) * np.array([1, 1, 0.1]), logs[3:].std(ddof=1)])
    assert family.log_quantile((mu, sigma), 0.9) == pytest.approx(stats.norm.ppf(0.9, mu, sigma))
    mean, shape = Gamma(groups.total()).fit(groups)
    usual, own = (stats.gamma.fit(some, floc=0)[0] for some in (amounts, amounts[3:]))
    assert mean == pytest.approx([330, 50, 300, 500])
    assert shape[[0, 1, 3]] == pytest.approx([usual, usual, own], rel=1e-4)
    assert shape[2] == pytest.approx(100 * usual, rel=0.15)
