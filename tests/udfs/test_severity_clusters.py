"""k-means over segments' curves, against a search of every way to group them."""

from itertools import product

import numpy as np
import pytest

from lossml_udfs.severity.clustering import Clusterer
from lossml_udfs.severity.family import Estimates
from lossml_udfs.severity.poisson import Poisson


def clusterer_of(frequencies):
    estimates = Estimates.of(frequencies[:, None], np.ones((len(frequencies), 1, 1)))
    return Clusterer(Poisson(1.0), estimates, "euclidean")


@pytest.mark.parametrize("seed", range(6))
def test_restarts_find_the_grouping_with_the_least_scatter(seed):
    rng = np.random.default_rng(seed)
    values, claims = rng.random(7), rng.uniform(0.2, 5, 7)
    members = np.array([*product(range(3), repeat=7)])[:, :, None] == np.arange(3)
    members = members[members.any(axis=1).all(axis=1)]
    centres = (claims * values) @ members / (claims @ members)
    scatter = ((values[:, None] - centres[:, None]) ** 2 * members).sum(axis=2) @ claims
    found = clusterer_of(values).centres(claims, 3, restarts=30, seed=0)
    assert found[:, 0] == pytest.approx(np.sort(centres[scatter.argmin()]))


def test_one_start_finds_small_groups_far_from_a_large_one():
    values = np.repeat([1.0, 20, 40, 60], [60, 2, 2, 2]) + np.tile([-0.01, 0.01], 33)
    for seed in range(10):
        found = clusterer_of(values).centres(np.ones(66), 4, restarts=1, seed=seed)
        assert found[:, 0] == pytest.approx([1, 20, 40, 60])


def test_one_cluster_is_the_mean_by_claims_and_a_segment_with_none_moves_nothing():
    found = clusterer_of(np.array([1.0, 50, 5])).centres(np.array([3.0, 0, 1]), 1, 2, 0)
    assert found.tolist() == [[2]]
