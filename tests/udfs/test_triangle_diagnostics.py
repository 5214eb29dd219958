"""What is made of the chains. Here they are exact draws for the mean of unit normals."""

import numpy as np
import pytest
from scipy import stats

from lossml_udfs.triangles import sampler
from lossml_udfs.triangles.model import Cells, Shape

SHAPE, COUNT = Shape(2, 2, 2, "gamma"), 30
Y = stats.norm.ppf((np.arange(COUNT) + 0.5) / COUNT)
KEPT = np.arange(SHAPE.size) != 1


@pytest.fixture
def sample(monkeypatch):
    def run(spoil=lambda draws, seed: draws, divergences=0, wild_cells=0):
        calls = []

        def chain(count, seed, cells, kept, centre, root, acceptance, thin):
            calls.append({"seed": seed, "centre": centre, "root": root, "care": (acceptance, thin)})
            rng = np.random.default_rng(seed)
            draws = spoil(rng.normal(0, COUNT**-0.5, (count, SHAPE.size)), seed)
            likelihood = stats.norm.logpdf(Y, draws[:, :1])
            likelihood[:, :wild_cells] = -rng.exponential(2, (count, wild_cells))
            return draws, likelihood, divergences

        monkeypatch.setattr(sampler, "_chain", lambda _, count: lambda *given: chain(count, *given))
        cells = Cells(Y, np.ones(COUNT, bool), np.ones(COUNT), 0.0)
        guess = np.ones(SHAPE.size), np.eye(SHAPE.size) / COUNT
        return sampler.sample(SHAPE, cells, KEPT, guess, 1600, 1), calls

    return run


def test_loo_is_that_of_refitting_without_each_cell(sample):
    posterior, calls = sample()
    left_out = stats.norm.logpdf(Y, (Y.sum() - Y) / (COUNT - 1), np.sqrt(1 + 1 / (COUNT - 1)))
    fitted = stats.norm.logpdf(Y, Y.mean(), np.sqrt(1 + 1 / COUNT)).sum()
    expected = {
        "elpd_loo": left_out.sum(),
        "elpd_loo_se": left_out.std() * np.sqrt(COUNT),
        "nll": -fitted,
        "penalty": fitted - left_out.sum(),
        "r_hat": 1,
        "attempts": 1,
    }
    assert {name: posterior.figures[name] for name in expected} == pytest.approx(expected, abs=0.1)
    assert (posterior.flags, posterior.converged) == ([], True)
    assert posterior.draws.shape == (1600, SHAPE.size)
    assert (posterior.draws.any(axis=0) == KEPT).all()
    assert len(calls) == 1 + sampler.CHAINS


def test_the_chains_are_whitened_by_what_the_pilot_learned(sample):
    pilot, first, *_ = sample()[1]
    assert pilot["centre"].tolist() == KEPT.tolist()
    assert first["centre"] == pytest.approx(0, abs=0.03)
    assert np.diag(first["root"]) == pytest.approx(np.where(KEPT, COUNT**-0.5, 1), rel=0.15)


@pytest.mark.parametrize(
    ("fault", "flag"),
    [
        ({"spoil": lambda draws, seed: draws + 0.15 * (seed % 2)}, "R-hat"),
        ({"spoil": lambda draws, seed: draws[::20].repeat(20, axis=0)}, "ESS"),
        ({"divergences": 5}, "divergences"),
        ({"wild_cells": 5}, "Pareto k"),
    ],
)
def test_a_fit_that_fails_a_check_is_run_again_with_more_care_and_then_flagged(sample, fault, flag):
    posterior, calls = sample(**fault)
    assert flag in posterior.flags
    assert posterior.converged == (flag == "Pareto k")
    assert [call["care"] for call in calls] == [(0.8, 1)] * 5 + [(0.9, 2)] * 4
    assert len({call["seed"] for call in calls}) == 9


def test_a_few_divergences_and_wild_corners_pass(sample):
    posterior, _ = sample(divergences=2, wild_cells=4)
    assert posterior.flags == []
    assert (posterior.figures["divergences"], posterior.figures["high_pareto_k"]) == (8, 4)


@pytest.mark.parametrize(("apart", "centre"), [(0.3, 0.15), (5, 0)])
def test_a_second_attempt_starts_from_the_first_unless_its_chains_disagreed_wildly(
    sample, apart, centre
):
    _, calls = sample(spoil=lambda draws, seed: draws + apart * (seed % 2))
    assert calls[-1]["centre"] == pytest.approx(centre * KEPT, abs=0.03)
