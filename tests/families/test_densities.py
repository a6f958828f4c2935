"""The public densities, beside mpmath and SciPy."""

import itertools
from functools import partial

import jax
import mpmath as mp
import numpy as np
import pytest
from helpers import close
from scipy import special, stats

from jaxglm import DataError, densities


def joint(n, y, mu, phi, p):
    """A Poisson count times the Gamma density of the total, straight from the definition."""
    rate, shape, scale = mu ** (2 - p) / ((2 - p) * phi), n * (2 - p) / (p - 1), (p - 1) * phi * mu ** (p - 1)
    count = n * mp.log(rate) - rate - mp.loggamma(n + 1)
    return count + (shape - 1) * mp.log(y) - y / scale - mp.loggamma(shape) - shape * mp.log(scale)


def exact(y, mu, phi, p):
    y, mu, phi, p = map(mp.mpf, (y, mu, phi, p))
    centre = max(int(y ** (2 - p) / ((2 - p) * phi)), 1)
    terms = [joint(centre, y, mu, phi, p)]
    for way in (1, -1):
        for n in itertools.count(centre + way, way):
            if n < 1 or (term := joint(n, y, mu, phi, p)) < max(terms[0], terms[-1]) - 60:
                break
            terms.append(term)
    return mp.log(mp.fsum(mp.exp(term) for term in terms))


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(45):
        yield


@pytest.mark.parametrize("p", [1.01, 1.1, 1.5, 1.8, 1.99])
def test_tweedie_density_to_nine_digits(p):
    grid = itertools.product([1e-6, 0.03, 1, 250, 1e7], [1e-3, 0.2, 30, 1e5], [0.5, 1.001])
    # mpmath adds every term, so the cases with millions of claims are left to the next test.
    cases = [(y, ratio * y, phi, p) for y, phi, ratio in grid if y ** (2 - p) / ((2 - p) * phi) < 3e4]
    close(densities.tweedie(*np.array(cases).T), [exact(*case) for case in cases], 1e-9)


@pytest.mark.parametrize("p", [1.01, 1.5, 1.99])
def test_tweedie_density_with_countless_claims_is_the_saddlepoint_density(p):
    y, phi = 1e9, 1e-12
    close(densities.tweedie(y, y, phi, p), -0.5 * np.log(2 * np.pi * phi * y**p), 1e-10)


@jax.jit
@partial(jax.jacfwd, has_aux=True)
def both_derivatives(parameters, y):
    gradient = jax.grad(lambda x: densities.tweedie(y, *x))(parameters)
    return gradient, gradient


@pytest.mark.parametrize("point", [(3.0, 2.0, 1.5, 1.4), (0.02, 1.0, 9.0, 1.9), (900.0, 700.0, 0.4, 1.1)])
def test_tweedie_derivatives(point):
    y, *parameters = point
    with jax.enable_x64(True):
        hessian, gradient = map(np.array, both_derivatives(np.array(parameters), y))
    unit = np.eye(3, dtype=int)

    def derivative(orders):
        return mp.diff(lambda *x: exact(y, *x), parameters, tuple(orders), h=mp.mpf(10) ** -9)

    close(gradient, [derivative(row) for row in unit], 1e-9)
    close(
        hessian[np.triu_indices(3)],
        [derivative(unit[i] + unit[j]) for i in range(3) for j in range(i, 3)],
        1e-8,
        atol=1e-15,  # At a mean of 1, one entry is exactly 0.
    )


def test_the_joint_density_adds_up_to_the_density():
    terms = densities.tweedie_joint(np.arange(1, 200), 7.0, 5.0, 0.8, 1.3)
    close(terms[:4], [joint(n, *map(mp.mpf, (7.0, 5.0, 0.8, 1.3))) for n in range(1, 5)], 1e-12)
    close(special.logsumexp(terms), densities.tweedie(7.0, 5.0, 0.8, 1.3), 1e-13)


def test_tweedie_tails():
    rng = np.random.default_rng(0)
    mu, phi, p = np.exp(rng.normal(0, 2, 60)), np.exp(rng.normal(0, 1.5, 60)), rng.uniform(1.02, 1.98, 60)
    y, n = mu * np.exp(rng.normal(0, 1, 60)), np.arange(1, 20_000)[:, None]
    rate = mu ** (2 - p) / ((2 - p) * phi)
    claims = stats.gamma(n * (2 - p) / (p - 1), scale=(p - 1) * phi * mu ** (p - 1))
    weights = stats.poisson.pmf(n, rate)
    close(densities.tweedie_cdf(y, mu, phi, p), np.exp(-rate) + (weights * claims.cdf(y)).sum(axis=0), 1e-9)
    close(
        np.exp(densities.tweedie_log_survival(y, mu, phi, p)),
        (weights * claims.sf(y)).sum(axis=0),
        1e-9,
        1e-290,
    )
    close(densities.tweedie_log_cdf(0, mu, phi, p), -rate, 1e-13)


def test_the_sampler_follows_the_distribution():
    sample = densities.tweedie_sample(3.0, 2.0, 1.6, 100_000, seed=1)
    points = np.array([0, 0.3, 1, 3, 10])
    close((sample[:, None] <= points).mean(axis=0), densities.tweedie_cdf(points, 3.0, 2.0, 1.6), 0, 0.005)
    assert np.array_equal(sample, densities.tweedie_sample(3.0, 2.0, 1.6, 100_000, seed=1))
    with pytest.raises(DataError, match="between 1 and 2"):
        densities.tweedie_sample(1, 1, 2.5)


def test_the_other_densities():
    n, y = np.array([0, 1, 4, 9]), np.array([0.01, 1, 4, 90])
    close(densities.poisson(n, 2.5), stats.poisson.logpmf(n, 2.5), 1e-12)
    close(densities.binomial(n, 0.3, 9), stats.binom.logpmf(n, 9, 0.3), 1e-12)
    close(densities.negative_binomial(n, 2.5, 0.4), stats.nbinom.logpmf(n, 2.5, 0.5), 1e-12)
    close(densities.normal(y, 2, 9), stats.norm.logpdf(y, 2, 3), 1e-12)
    close(densities.inverse_gaussian(y, 2, 0.5), stats.invgauss.logpdf(y, 1, scale=2), 1e-12)
    gamma = stats.gamma(2.5, scale=0.8)
    close(densities.gamma(y, 2, 0.4), gamma.logpdf(y), 1e-12)
    close(densities.gamma_log_cdf(y[:3], 2, 0.4), gamma.logcdf(y[:3]), 1e-11)
    close(densities.gamma_log_survival(y, 2, 0.4), gamma.logsf(y), 1e-11)


def test_outside_the_support_and_the_parameter_range():
    assert densities.poisson(-1, 2) == densities.gamma(0, 1, 1) == densities.tweedie(-1, 1, 1, 1.5) == -np.inf
    assert densities.tweedie_joint(0, 5, 1, 1, 1.5) == -np.inf
    assert np.isnan(
        [densities.poisson(1, -2), densities.tweedie(1, 1, 1, 2.2), densities.gamma(1, 1, -1)]
    ).all()
