import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

from lossml_udfs.risk_tree import growth
from lossml_udfs.risk_tree.bins import LevelBins, NumberBins, equiprobable_edges
from lossml_udfs.risk_tree.blocks import Packer
from lossml_udfs.risk_tree.calibration import calibrate
from lossml_udfs.risk_tree.chaid import Problem, divide
from lossml_udfs.risk_tree.experience import SUMS, Centre, Experience, claim_sums
from lossml_udfs.risk_tree.families import Gamma, Lognormal
from lossml_udfs.risk_tree.growth import Grower, prune
from lossml_udfs.risk_tree.tree import Node, Split
from oracles import probe

CENTRE = Centre(1000.0, 7.0)
FEATURES = ["age", "power", "area"]


def book(seed, size=1500):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "age": np.where(rng.random(size) < 0.08, np.nan, rng.integers(0, 7, size)),
            "power": rng.integers(0, 4, size).astype(float),
            "area": rng.choice(
                np.array([*"ABCD", None], object), size, p=[0.4, 0.3, 0.2, 0.02, 0.08]
            ),
            "exposure": rng.uniform(0.1, 1, size),
        }
    )
    risk = 0.25 + 0.2 * (rows["age"] < 2) + 0.15 * (rows["area"] == "B") + 0.1 * rows["age"].isna()
    claim, is_open = rng.random(size) < risk * rows["exposure"], rng.random(size) < 0.15
    amount = np.exp(rng.normal(7 + 0.2 * rows["power"], 0.5 + 0.1 * (rows["area"] == "C")))
    settled = claim & ~is_open
    return rows.assign(
        open=1.0 * (claim & is_open),
        settled=1.0 * settled,
        amount=np.where(settled, amount, np.nan),
    )


def experience(rows):
    sums = claim_sums(*(rows[name].to_numpy() for name in ("open", "settled", "amount")), CENTRE)
    return Experience(np.append(rows["exposure"].sum(), sums.sum(axis=1)), CENTRE)


def by_leaf(root, rows):
    leaf = np.array([probe.leaf_of(root, values) for values in rows[FEATURES].to_numpy()])
    return [rows[leaf == number + 1] for number in range(len(root.leaves()))]


def stacked(groups):
    return Experience(np.array([experience(rows).sums for rows in groups]), CENTRE)


def grower(rows, monotone=None):
    """Grow through the executors' own code, with no Spark."""
    edges = [
        equiprobable_edges(rows[f].to_numpy(), rows["exposure"].to_numpy(), 32)
        for f in FEATURES[:2]
    ]
    claims = rows[["open", "settled", "amount"]].assign(records=1.0).to_numpy().tolist()
    batch = {
        "numbers": rows[["age", "power", "exposure"]].assign(split=0.0).to_numpy().tolist(),
        "claims": [claim if claim[0] + claim[1] else None for claim in claims],
        "area": rows["area"].tolist(),
    }
    blocks = list(Packer([*edges, None], CENTRE, np.inf).pack([pa.record_batch(batch)]))

    def count(frontier):
        cells, sums = next(frontier.count(blocks)).to_pandas(), np.zeros(frontier.shape)
        sums.reshape(-1, len(SUMS))[cells["cell"]] = cells[[*SUMS]]
        return sums

    bins = [*map(NumberBins, edges), LevelBins([*"ABCD"])]
    return Grower(bins, CENTRE, Lognormal, count, monotone or {})


def grow(rows, max_fse, monotone=None):
    return grower(rows, monotone).grow(max_fse, 20)


@pytest.mark.parametrize("seed", range(5))
def test_splits_match_the_slow_oracle(seed):
    rows = book(seed)
    leaves = {frozenset(group.index) for group in by_leaf(grow(rows, 0.2), rows)}
    assert len(leaves) > 2
    assert leaves == probe.grow(rows, FEATURES, 0.2)


def test_growth_stops_at_its_depth_and_is_the_same_a_node_at_a_time(monkeypatch):
    rows = book(0)
    assert [len(grower(rows).grow(0.3, depth).leaves()) for depth in range(3)] == [1, 2, 4]
    together = grow(rows, 0.3).to_dict()
    monkeypatch.setattr(growth, "_CELLS_A_PASS", 1)
    assert grow(rows, 0.3).to_dict() == together


def test_the_limit_needed_is_the_first_under_which_the_oracle_splits():
    rows, limits = book(0, 500), [0.05, 0.1, 0.15, 0.2, 0.3]
    expected = next(limit for limit in limits if len(probe.grow(rows, FEATURES, limit)) > 1)
    assert grower(rows).limit_needed(limits) == expected
    assert grower(rows).limit_needed(limits[:1]) is None


def test_of_two_equal_features_the_first_is_used_unless_it_may_not_rise():
    rows = book(0)
    rows = rows.assign(age=rows["power"], area="A")
    for monotone, feature in (({}, 0), ({0: 1}, 0), ({0: -1}, 1)):
        assert grow(rows, 0.2, monotone).split.feature == feature


def test_score_and_fse_are_equations_10_and_15():
    rows, other = book(0), book(1)
    family, sigma = Lognormal(experience(rows)), np.log(rows["amount"]).std()
    assert family.score(experience(rows)) == pytest.approx(probe.score(rows, sigma))
    assert family.score(experience(other), experience(rows)) == pytest.approx(
        probe.score(other, sigma, rows)
    )
    assert experience(rows).fse == pytest.approx(probe.fse(rows))


def test_repeated_settlements_cannot_score_minus_infinity():
    rows = book(0)
    fixed = rows.assign(amount=rows["amount"] * 0 + 1204.0)
    for family in (Lognormal, Gamma):
        assert np.isfinite(family(experience(rows)).score(experience(fixed)))
        assert np.isfinite(family(experience(fixed)).score(experience(fixed)))
    assert len(grow(fixed, 0.15).leaves()) > 1


def test_gamma_matches_scipy():
    rows = book(2)
    amounts, groups = rows["amount"].dropna(), experience(rows)
    shape, _, scale = stats.gamma.fit(amounts, floc=0)
    family = Gamma(groups)
    assert family.fit(groups) == pytest.approx((shape * scale, shape), rel=1e-5)
    of_logs = -np.sum(stats.gamma.logpdf(amounts, shape, scale=scale) + np.log(amounts))
    expected = of_logs + rows["open"].sum() * stats.loggamma(shape).entropy()
    assert family.severity_score(groups, family.fit(groups)) == pytest.approx(expected, rel=1e-6)
    assert family.log_quantile(family.fit(groups), 0.9) == pytest.approx(
        np.log(stats.gamma.ppf(0.9, shape, scale=scale))
    )


def subtrees(node, rows, held_out, sigma):
    """The validation score of every subtree."""
    scores = [probe.score(held_out, sigma, rows)]
    if node.children:
        stump = Node(node.split, (Node(), Node()))
        sides = zip(node.children, by_leaf(stump, rows), by_leaf(stump, held_out), strict=True)
        left, right = (subtrees(*side, sigma) for side in sides)
        scores += [a + b for a in left for b in right]
    return scores


def test_pruning_finds_the_best_of_all_subtrees():
    rows, held_out = book(3), book(4, 500)
    root, sigma = grow(rows, 0.25), np.log(rows["amount"]).std()
    best, grown = min(subtrees(root, rows, held_out, sigma)), len(root.leaves())
    prune(
        root,
        stacked(by_leaf(root, rows)),
        stacked(by_leaf(root, held_out)),
        Lognormal(experience(rows)),
    )
    pairs = zip(by_leaf(root, held_out), by_leaf(root, rows), strict=True)
    assert 1 < len(root.leaves()) < grown
    assert sum(probe.score(own, sigma, fitted_on) for own, fitted_on in pairs) == pytest.approx(
        best
    )


def levels(risk, seed=0):
    rng = np.random.default_rng(seed)
    claims = rng.poisson(20 * risk)
    amounts = [np.exp(rng.normal(7, 0.5, n)) for n in claims]
    sums = [[200, *claim_sums(0 * a, 0 * a + 1, a, CENTRE).sum(axis=1)] for a in amounts]
    return Experience(np.array([*sums, np.zeros(len(SUMS))]), CENTRE)


def test_thousands_of_levels_split_on_signal_and_not_on_noise():
    risky = np.arange(5000) % 2 == 0
    signal, noise = levels(np.where(risky, 3.0, 1.0)), levels(np.ones(5000))
    family = Lognormal(noise.total())
    found, spurious = divide([Problem(signal, False), Problem(noise, False)], family, 0.03)
    assert max(np.mean(found.left[:-1] == risky), np.mean(found.right[:-1] == risky)) > 0.98
    assert found.gain > 10_000
    assert spurious.gain < 0


def test_many_levels_that_differ_only_in_severity_are_told_apart():
    dear = np.arange(256) % 2 == 0
    amounts = np.random.default_rng(0).lognormal(7 + dear[:, None], 0.5, (256, 20))
    sums = [[200, *claim_sums(0 * a, 0 * a + 1, a, CENTRE).sum(axis=1)] for a in amounts]
    bins = Experience(np.array(sums), CENTRE)
    family = Lognormal(bins.total())
    (found,) = divide([Problem(bins, False)], family, 0.1)
    assert (found.right == dear).all()
    apart = family.score(bins[dear].total()) + family.score(bins[~dear].total())
    assert found.gain == pytest.approx(family.score(bins.total()) - apart - 256 / np.pi)


def test_bins_have_equal_exposure_and_keep_a_mass_point_apart():
    rng = np.random.default_rng(0)
    values, exposure = rng.lognormal(size=20_000), rng.random(20_000)
    shares = np.bincount(
        np.searchsorted(equiprobable_edges(values, exposure, 10), values), exposure
    )
    assert shares / exposure.sum() == pytest.approx(0.1, abs=0.001)
    assert 99 in equiprobable_edges(np.minimum(np.arange(300.0), 100), np.ones(300), 10)


@pytest.mark.parametrize("seed", range(6))
def test_monotone_rates_never_fall_and_keep_the_total(seed):
    rows = book(seed, 3000)
    root = grow(rows, 0.3, monotone={0: 1, 1: -1})  # both against the truth
    leaves = stacked(by_leaf(root, rows))
    rate = np.multiply(*calibrate(root, leaves, shrink=False, monotone={0: 1, 1: -1}))
    for area in [*"ABCD", None, "unseen"]:
        ages, powers = [*range(7), None], range(4)
        grid = np.array(
            [[rate[probe.leaf_of(root, (a, p, area)) - 1] for p in powers] for a in ages]
        )
        assert (np.diff(grid[:-1], axis=0) >= 0).all()
        assert (np.diff(grid, axis=1) <= 0).all()
    assert rate @ leaves.exposure == pytest.approx(leaves.pure_premium @ leaves.exposure)


def test_shrinking_is_buhlmann_straub_for_two_groups():
    sums = [[100, 0, 30, 0, 0, 0, 0], [300, 0, 30, 0, 0, 0, 0]]
    stump = Node(Split(0, 1.0, None, True), (Node(), Node()))
    frequency, _ = calibrate(
        stump, Experience(np.array(sums, float), CENTRE), shrink=True, monotone={}
    )
    exposure, observed, mean = np.array([100, 300]), np.array([0.3, 0.1]), 0.15
    between = (exposure @ (observed - mean) ** 2 - mean) / (400 - exposure @ exposure / 400)
    credibility = exposure / (exposure + mean / between)
    expected = credibility * observed + (1 - credibility) * mean
    assert frequency == pytest.approx(expected * 60 / (expected @ exposure))


def test_shrinking_rates_small_groups_better():
    errors = {False: 0.0, True: 0.0}
    for seed in range(5):
        rows, fresh = book(seed), book(100, 20_000)
        root = grow(rows, 0.4)
        truth = stacked(by_leaf(root, fresh))
        for shrink in errors:
            rate = np.multiply(
                *calibrate(root, stacked(by_leaf(root, rows)), shrink=shrink, monotone={})
            )
            errors[shrink] += (rate - truth.pure_premium) ** 2 @ truth.exposure
    assert errors[True] < 0.8 * errors[False]


def test_a_group_with_no_claims_takes_its_parents_rates():
    sums = [[100, 0, 10, 0, 0, 0, 0], [100, 0, 0, 0, 0, 0, 0]]
    stump = Node(Split(0, 1.0, None, True), (Node(), Node()))
    rates = calibrate(stump, Experience(np.array(sums, float), CENTRE), shrink=False, monotone={})
    assert np.array(rates).tolist() == [[0.1, 0.05], [1000, 1000]]
