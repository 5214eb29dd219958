"""The rating plan's solver and sums, against slow and independent ways to the same figures."""

import numpy as np
import pandas as pd
import pytest
from glum import GeneralizedLinearRegressor
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.metrics import mean_tweedie_deviance

from lossml_udfs.rating_plan.axes import Bands, Levels
from lossml_udfs.rating_plan.blocks import EVERY, log_rate, pack
from lossml_udfs.rating_plan.chance import signal
from lossml_udfs.rating_plan.fitting import Part, settle
from lossml_udfs.rating_plan.lasso import Penalty, solve
from lossml_udfs.rating_plan.quadratics import Quadratic
from lossml_udfs.rating_plan.responses import FREQUENCY, SEVERITY, Response
from lossml_udfs.rating_plan.terms import level_term, number_term, pair_term
from lossml_udfs.rating_plan.tuning import FREE, Choice, Lasso, Tuner
from plan_books import AREAS, LocalBook, simulate

RESPONSES = [FREQUENCY, SEVERITY, Response("pure_premium", 1.5)]
AXES = [Bands("age", (20.0, 25.0, 40.0, 60.0, 70.0)), Levels("area", tuple(AREAS))]
AGE, AREA = number_term("age", np.arange(7), base=2), level_term("area", np.arange(6), base=1)
TERMS = [AGE, AREA, pair_term(AGE, AREA, [np.array([1, 3]), np.array([0])])]


@pytest.fixture(scope="module")
def blocks():
    book = simulate(6000)
    rows = pd.DataFrame({"f0": book["age"].mask(book.index % 30 == 0), "f1": book["area"]})
    rows = rows.assign(fold=book.index % 5, exposure=book["exposure"], loss=book["claim_amount"])
    rows = rows.assign(claims=book["claim_count"], valued=book["claim_count"], excess=0.0)
    return list(pack(rows.assign(offset=1 + book.index % 3), AXES))


def dense(blocks, response):
    """The design matrix, with each record's total, weight and offset."""
    parts = []
    for block, total, weight in map(response.observed, blocks):
        x = np.hstack([term.basis[term.grid.cells(block)] for term in TERMS])
        parts.append((x, total, weight, block.offset * response.takes_offset))
    return map(np.concatenate, zip(*parts, strict=True))


def settled(blocks, response, strength=3.0):
    mean, dispersion = {1: (0.1, 1.0), 2: (1000.0, 0.5), 1.5: (100.0, 100.0)}[response.power]
    part = Part(response, mean, dispersion, strength)
    part.add(TERMS)
    settle(LocalBook(blocks), [part], EVERY, tolerance=1e-6)
    return part


@given(st.integers(0, 10**6))
def test_the_lasso_reaches_the_least_that_a_general_optimiser_finds(seed):
    random, size = np.random.default_rng(seed), 12
    x = random.normal(size=(30, size)).cumsum(axis=1)
    gram, target = x.T @ x, x.T @ random.normal(0, 3, 30)
    lower = random.choice([-np.inf, -0.2, 0, 0.1], size)
    upper = random.choice([np.inf, np.inf, 0.1, 0.3], size)
    penalty = Penalty(random.choice([0, 2, 20.0], size), np.full(size, 0.1), lower, upper)

    def cost(b):
        return b @ gram @ b / 2 - target @ b + penalty.lasso @ abs(b) + 0.05 * b @ b

    def split_cost(halves):
        b = halves[:size] - halves[size:]
        slope = gram @ b - target + 0.1 * b
        value = cost(b) + penalty.lasso @ (halves[:size] + halves[size:] - abs(b))
        return value, np.concatenate([penalty.lasso + slope, penalty.lasso - slope])

    bounds = np.column_stack([np.append(lower, -upper), np.append(upper, -lower)]).clip(0)
    best = minimize(split_cost, bounds[:, 0], jac=True, bounds=bounds, tol=1e-14)
    found = solve(gram, target, penalty, random.normal(size=size))
    assert (lower - 1e-12 <= found).all() and (found <= upper + 1e-12).all()
    assert cost(found) <= best.fun + 1e-6


@pytest.mark.parametrize("response", RESPONSES, ids=lambda own: own.name)
def test_passes_of_sums_give_what_glum_gives_from_the_records(blocks, response):
    part = settled(blocks, response)
    penalty = Lasso(part.terms, part.choices, part.dispersion).penalty()
    x, total, weight, offset = dense(blocks, response)
    oracle = GeneralizedLinearRegressor(
        family=f"tweedie ({response.power})",
        link="log",
        alpha=2 / weight.sum(),
        l1_ratio=0.5,
        P1=penalty.lasso[1:],
        P2=penalty.ridge[1:],
        gradient_tol=1e-9,
    ).fit(x, total / weight, sample_weight=weight, offset=offset)
    assert part.coefficients == pytest.approx([oracle.intercept_, *oracle.coef_], abs=1e-4)
    assert 2 < np.count_nonzero(part.coefficients) < len(part.coefficients)


@pytest.mark.parametrize("response", RESPONSES, ids=lambda own: own.name)
def test_the_deviance_is_scikit_learns(response):
    total, weight, mean = np.random.default_rng(0).uniform(0.5, 3, (3, 20))
    oracle = mean_tweedie_deviance(total / weight, mean, sample_weight=weight, power=response.power)
    assert response.deviance(total, weight, mean).sum() / weight.sum() == pytest.approx(oracle)


def test_cross_validation_from_sums_is_close_to_refitting_each_fold(blocks):
    def refitted(strength):
        deviance = 0
        for held in blocks:
            part = settled([own for own in blocks if own is not held], FREQUENCY, strength)
            mean = np.exp(log_rate(part.layers(), held))
            deviance += FREQUENCY.deviance(held.column("claims"), held.exposure, mean).sum()
        return deviance

    part = settled(blocks, FREQUENCY)
    sums = [part.expansion().sums(block) for block in blocks]
    whole, *folds = (Quadratic.of(own, part.terms, part.coefficients) for own in [sum(sums), *sums])
    tuner = Tuner(Lasso(part.terms, part.choices, 1.0), whole, folds, part.coefficients)
    strong, weak = (tuner.deviance((FREE, *[Choice(own)] * 3)) for own in (16.0, 2.0))
    assert strong - weak == pytest.approx(refitted(16.0) - refitted(2.0), rel=0.1)
    assert strong - weak > 10


def test_noise_is_taken_for_signal_as_often_as_the_test_says():
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), np.tri(40, 39, -1)])  # a constant, and a step at each value
    gram, flat = 100 * x.T @ x, np.zeros(40)
    signals = np.array(
        [
            signal(Quadratic(gram, x.T @ random.normal(0, 20, 40), 0, 0), flat, slice(1, 40), 4.0)
            for _ in range(1000)
        ]
    )
    assert 0.025 < (signals > 1.645).mean() < 0.06
