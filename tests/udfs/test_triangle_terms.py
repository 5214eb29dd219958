"""The triangle model's terms and priors, against the same written out a cell at a time."""

import numpy as np
import pytest

from lossml_udfs.triangles import model, penalised, reserve, sampler
from lossml_udfs.triangles.model import Shape
from lossml_udfs.triangles.triangle import Triangle
from oracles import venter

TERMS = ("exposure_term", "calendar", "speed")
EXPOSURE = np.array([50.0, 80, 100, 170, 130, 220])
RELATIVE = EXPOSURE / EXPOSURE.mean()
TRUTH = 20 * np.outer(EXPOSURE, 0.6 ** np.arange(5))
TRIANGLE = Triangle(np.random.default_rng(0).gamma(TRUTH / 8, 8), False, 0, EXPOSURE).as_of(5)
CELLS, UNIT = model.cells_of(TRIANGLE)


def shape_of(distribution, shrinkage, terms):
    switches = {term: term in terms for term in TERMS}
    method = reserve.Method(True, shrinkage, **switches, reduce=False, draws=0, seed=0)
    return method.shape(TRIANGLE, distribution)


def named(shape, parameters):
    return {name: parameters[block] for name, block in shape.blocks.items()}


def log_density(shape, parameters, scale=None):
    own = named(shape, parameters)
    likelihood = venter.log_likelihood(own, TRIANGLE.values / UNIT, RELATIVE)
    return likelihood + venter.log_prior(own, shape.shrinkage, scale)


@pytest.mark.parametrize(
    ("terms", "added"),
    [
        ((), {}),
        (("exposure_term",), {"exposure_constant": 1, "exposure_columns": 4}),
        (("calendar",), {"calendar": 4}),
        (("speed",), {"speed": 1}),
    ],
    ids=["plain", *TERMS],
)
def test_each_term_adds_its_parameters_and_its_part_of_the_mean(terms, added):
    shape = shape_of("gamma", "laplace", terms)
    own = named(shape, parameters := np.random.default_rng(1).normal(0, 0.4, shape.size))
    always = {"constant": 1, "rows": 5, "columns": 4, "log_dispersion": 1, "logit_scale": 1}
    assert {name: len(values) for name, values in own.items()} == always | added
    mean, variance, _ = model.moments(np, shape, CELLS, parameters)
    assert mean == pytest.approx(venter.means(own, RELATIVE, 5).ravel())
    assert variance == pytest.approx(np.exp(own["log_dispersion"]) * mean)


def test_a_shape_has_no_extra_term_unless_asked():
    assert Shape(6, 5, 6, "gamma") == shape_of("gamma", "laplace", ())


def test_gigs_weight_is_a_logit():
    shape = shape_of("gig", "laplace", ())
    parameters = np.log(3) * shape.marks("logit_weight")
    assert model.moments(np, shape, CELLS, parameters)[2] == pytest.approx([0.75])


def test_quarters_let_the_calendar_drift_as_far_in_ten_years_as_years_do():
    def drift(periods):
        unit = Shape(9, 12, 9, "gamma", years=10 / periods).calendar_unit
        return unit * np.linalg.norm(np.arange(periods) + 0.5)

    assert drift(40) == pytest.approx(drift(10), rel=0.01)


@pytest.mark.parametrize("shrinkage", venter.SHRINKAGE)
def test_the_posterior_is_the_priors_times_the_likelihood(shrinkage):
    shape = shape_of("normal_k", shrinkage, TERMS)
    points, kept = (
        np.random.default_rng(2).normal(0, 0.1, (4, shape.size)),
        np.ones(shape.size, bool),
    )
    density = sampler.start_jax().jit(lambda at: sampler.log_posterior(shape, CELLS, kept, at))
    gaps = [float(density(point)) - log_density(shape, point) for point in points]
    assert np.ptp(gaps) < 1e-8


def test_a_dropped_slope_change_is_a_free_normal_that_moves_no_cell():
    shape = shape_of("gamma", "laplace", ())
    point, dropped = np.full(shape.size, 0.05), np.arange(shape.size) == shape.blocks["rows"].start
    density = sampler.start_jax().jit(lambda at: sampler.log_posterior(shape, CELLS, ~dropped, at))
    at_0, at_3 = (float(density(np.where(dropped, value, point))) for value in (0, 3))
    assert at_0 - at_3 == pytest.approx(3**2 / 2)


def test_the_mode_with_every_term_is_a_peak_of_the_posterior():
    shape = shape_of("gamma", "cauchy", TERMS)
    mode = penalised.mode(shape, CELLS, 0.2)
    steps = 0.003 * np.vstack([np.eye(shape.size), -np.eye(shape.size)])
    assert max(log_density(shape, mode + s, 0.2) for s in steps) < log_density(shape, mode, 0.2)


def test_sampling_starts_near_the_truth_and_at_its_scale():
    shape, rng = shape_of("gamma", "laplace", ()), np.random.default_rng(3)
    misses, dispersions = [], []
    for _ in range(60):
        triangle = Triangle(rng.gamma(TRUTH / 2, 2), False, 0, EXPOSURE).as_of(5)
        cells, unit = model.cells_of(triangle)
        centre, covariance = model.rough_posterior(shape, cells)
        mean, variance, _ = model.moments(np, shape, cells, centre)
        errors = np.sqrt(np.diag(shape.designs[0] @ covariance @ shape.designs[0].T))
        misses.append(np.log(unit * mean / TRUTH.ravel()) / errors)
        dispersions.append(unit * variance[0] / mean[0])
    assert 0.8 < np.sqrt(np.mean(np.square(misses))) < 1.6
    assert np.mean(dispersions) == pytest.approx(2, rel=0.4)


def test_cells_are_in_units_of_the_typical_payment_and_zeros_get_a_least_variance():
    def cells_with(payment):
        return model.cells_of(Triangle(np.array([[32.0, 2], [payment, np.nan]]), False))

    cells, unit = cells_with(0)
    assert unit == pytest.approx(8)
    assert cells.y[cells.used] == pytest.approx([4, 0.25, 0])
    assert cells.exposure.tolist() == [1] * 4
    assert cells.least_variance == pytest.approx(0.25**2 / 12)
    variance = model.moments(np, Shape(2, 2, 2, "normal_k"), cells, np.zeros(6))[1]
    assert variance == pytest.approx(1 + 0.25**2 / 12)
    assert cells_with(0.5)[0].least_variance == 0
