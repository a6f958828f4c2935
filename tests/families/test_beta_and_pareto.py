"""The beta and generalised Pareto densities, beside mpmath, SciPy and R's evd."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from helpers import close, from_r
from random_models import grouped
from scipy import stats

from jaxglm import Likelihood, Param, densities


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(50):
        yield


def exact_beta(y, mu, precision):
    y, mu, precision = map(mp.mpf, (y, mu, precision))
    a, b = mu * precision, (1 - mu) * precision
    constant = mp.loggamma(precision) - mp.loggamma(a) - mp.loggamma(b)
    return constant + (a - 1) * mp.log(y) + (b - 1) * mp.log1p(-y)


def exact_pareto(y, scale, shape):
    y, scale, shape = map(mp.mpf, (y, scale, shape))
    return -mp.log(scale) - ((1 + 1 / shape) * mp.log1p(shape * y / scale) if shape else y / scale)


def derivatives(density, points, direction, count=4):
    """The first few derivatives along a direction in the two parameters, at each point."""

    def at(point):
        def function(step):
            return density(point[0], *(point[1:] + step * np.array(direction)))

        found = []
        for _ in range(count):
            function = jax.jacfwd(function)
            found.append(function(0.0))
        return found

    with jax.enable_x64(True):
        return np.array(jax.jit(jax.vmap(at))(np.array(points))).T


def exact_derivatives(density, points, direction):
    def along(y, first, second):
        return list(mp.diffs(lambda t: density(y, first + t * direction[0], second + t * direction[1]), 0, 4))

    return [along(*point)[1:] for point in points]


def test_the_beta_keeps_its_digits_at_any_precision():
    grid = itertools.product([1e-12, 0.01, 0.3, 0.300001, 1 - 1e-9], [1e-6, 0.3, 0.999], [1e-3, 2, 70, 1e10])
    cases = np.array(list(grid))
    close(densities.beta(*cases.T), [exact_beta(*case) for case in cases], 1e-11)
    close(densities.beta(0.2, 0.3, 8), stats.beta.logpdf(0.2, 2.4, 5.6), 1e-13)


def test_the_betas_derivatives():
    points = [(0.3, 0.3, 5.0), (0.31, 0.3, 400.0), (0.9, 0.2, 0.7), (0.001, 0.6, 13.0)]
    direction = (0.1, 1.0)
    expected = np.array(exact_derivatives(exact_beta, points, direction))
    close(derivatives(densities.beta, points, direction, 2), expected[:, :2], 1e-10)


def test_the_pareto_for_every_sign_of_its_shape():
    shapes = [-2, -1, -0.5, -1e-3, -1e-13, 0, 1e-300, 1e-9, 0.02, 0.5, 1, 4]
    y, shape = np.array(list(itertools.product([-1, 0, 1e-9, 0.7, 2, 3.9, 50, 1e9, np.inf], shapes))).T
    with np.errstate(all="ignore"):
        close(densities.generalized_pareto(y, 2, shape), stats.genpareto.logpdf(y, shape, scale=2), 1e-12)
    above = (densities.generalized_pareto(3, 2, shapes[2:]) + np.log(2)) / (1 + np.array(shapes[2:]))
    close(above, stats.genpareto.logsf(3, shapes[2:], scale=2), 1e-12)


@pytest.mark.parametrize("direction", [(0.0, 1.0), pytest.param((0.7, -0.4), marks=pytest.mark.slow)])
def test_the_paretos_derivatives_through_a_shape_of_zero(direction):
    # The series gives way to the logarithm at a shape of ±1 / 30.
    points = [(3.0, 2.0, shape) for shape in (0, 1e-12, -1e-6, 0.0333, 0.0334, -0.0333, -0.0334, -0.6, 1.5)]
    found = derivatives(densities.generalized_pareto, points, direction)
    # At a shape of 0, one of them is exactly 0.
    close(found, exact_derivatives(exact_pareto, points, direction), 1e-8, 1e-14)


def test_outside_the_support_and_the_parameter_range():
    assert (densities.beta([-1, 0, 1, 2], 0.4, 3) == -np.inf).all()
    assert np.isnan(densities.beta([0.5, 0.5, 0.5, np.nan], [0, 1.2, 0.5, 0.5], [1, 1, 0, 1])).all()
    assert np.isnan(densities.generalized_pareto([1, 1, 1, np.nan], [0, -1, 1, 1], [0, 0, np.nan, 0])).all()
    with jax.enable_x64(True):
        slopes = jax.grad(lambda p: jax.numpy.exp(densities.generalized_pareto(9.0, *p)))((2.0, -0.5))
        close(slopes, [0, 0])


@pytest.mark.parametrize(("case", "excess"), [("heavy", "amount - 2"), ("bounded", "level - 1")])
def test_a_tail_above_a_threshold_is_that_of_evd(case, excess):
    params = {"scale": Param(1, lower=0), "shape": 0}
    model = Likelihood(densities.generalized_pareto, params=params, columns={"y": excess})
    fit, expected = model.fit(grouped().query(f"{excess} > 0")), from_r("levels_and_tails")[case]
    close(fit.params, expected["coef"], 1e-5)
    close(fit.stderr, expected["stderr"], 1e-3)
    close(fit.loglik, expected["loglik"], 1e-10)
