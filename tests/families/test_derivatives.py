"""Values, slopes and curvatures against mpmath, at each branch point and far into the tails."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from helpers import close
from scipy import stats

import jaxglm
from jaxglm import densities
from jaxglm.families.catalogue import FAMILIES
from jaxglm.families.family import Row
from jaxglm.families.links import LINKS, PowerLink


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(120), jax.enable_x64(True):
        yield


def xlogy(x, y):
    return x * mp.log(y) if x else 0


def negative_binomial(y, mu, k):
    if k == 0:
        return poisson(y, mu)
    if y < 100:
        rising = mp.fsum(mp.log(1 + k * j) for j in range(int(y)))
    else:
        rising = mp.loggamma(y + 1 / k) - mp.loggamma(1 / k) + y * mp.log(k)
    return rising - mp.loggamma(y + 1) + xlogy(y, mu) - (y + 1 / k) * mp.log(1 + k * mu)


def poisson(y, mu):
    return xlogy(y, mu) - mu - mp.loggamma(y + 1)


def binomial(y, p, n):
    ways = mp.loggamma(n + 1) - mp.loggamma(y + 1) - mp.loggamma(n - y + 1)
    return ways + xlogy(y, p) + xlogy(n - y, 1 - p)


def gamma(y, mu, phi):
    return (mp.log(y / (mu * phi)) - y / mu) / phi - mp.log(y) - mp.loggamma(1 / phi)


def inverse_gaussian(y, mu, phi):
    return -((y - mu) ** 2) / (2 * phi * y * mu**2) - mp.log(2 * mp.pi * phi * y**3) / 2


def tweedie_joint(n, y, mu, phi, p):
    claims = mu ** (2 - p) / ((2 - p) * phi)
    if n == 0:
        return -claims
    shape = n * (2 - p) / (p - 1)
    return poisson(n, claims) + gamma(y, shape * (p - 1) * phi * mu ** (p - 1), 1 / shape)


def tweedie(y, mu, phi, p):
    counts = range(1, 90) if y else [0]
    return mp.log(mp.fsum(mp.exp(tweedie_joint(n, y, mu, phi, p)) for n in counts))


def gamma_log_survival(y, mu, phi):
    return mp.log(mp.gammainc(1 / phi, y / (phi * mu), mp.inf, regularized=True))


def gamma_log_cdf(y, mu, phi):
    return mp.log(mp.gammainc(1 / phi, 0, y / (phi * mu), regularized=True))


def derivative(function, point, along):
    orders = [along.count(place) for place in range(len(point))]
    return float(mp.re(mp.diff(function, [mp.mpf(x) for x in point], orders, h=mp.mpf(10) ** -35)))


# For each density, the arguments that are parameters, and points on and beside its branches.
DENSITIES = {
    poisson: (
        [1],
        [(0, 0), (0, 1e-9), (3, 3), (4, 2), (4, 6), (20, 21), (1, 1e-9), (2, 1e9), (1e12, 1e12 + 3e6)],
    ),
    negative_binomial: (
        [1, 2],
        [
            *[(y, 2, k) for y in (0, 1, 3) for k in (0, 1e-12, 1e-3, 0.005, 0.125, 0.5, 40)],
            *[
                (0, 0, 0.5),
                (2, 2, 0),
                (5, 1e-9, 2),
                (5, 1e9, 2),
                (40, 41, 0),
                (20, 21, 0.1),
                (20, 23, 0.1),
                (0, 0.1, 0.5),
            ],
            *[(1e12, mu, k) for mu in (1e12 + 3e6, 3e11, 1.2e12) for k in (1e-12, 0.3)],
        ],
    ),
    binomial: (
        [1],
        [
            (0, 0, 4),
            (4, 1, 4),
            (0, 0.3, 1),
            (2, 0.5, 4),
            (1, 1e-12, 9),
            (3, 1 - 1e-9, 4),
            (3e11, 0.300001, 1e12),
        ],
    ),
    gamma: ([1, 2], [(2, 2, 0.125), (2, 2.21, 1), (1e-9, 5, 30), (1e9, 5, 2), (3, 3.001, 1e-8)]),
    inverse_gaussian: ([1, 2], [(2, 2, 1), (1e-6, 5, 30), (1e9, 5, 2), (1, 1e9, 2)]),
    tweedie: (
        [1, 2, 3],
        [(0, 2, 1, 1.5), (0, 1e-20, 1, 1.9), (2, 2, 2, 1.5), (1e-6, 3, 1, 1.3), (9, 1e-4, 2, 1.6)],
    ),
    tweedie_joint: (
        [2, 3, 4],
        [(0, 0, 2, 1, 1.5), (8, 2, 2, 1, 1.5), (1, 1e9, 2, 5, 1.01), (1e9, 2e9, 2e9, 9e-5, 1.5)],
    ),
    gamma_log_survival: ([1, 2], [(2, 2, 1), (4, 1, 1), (600, 1, 0.5), (1e-4, 1, 0.5)]),
    gamma_log_cdf: ([1, 2], [(2, 2, 1), (4, 1, 1), (20, 1, 0.5), (1e-30, 1, 0.5)]),
}


@pytest.mark.parametrize("exact", DENSITIES, ids=lambda function: function.__name__)
@pytest.mark.slow
def test_a_density_and_its_two_derivatives(exact):
    places, points = DENSITIES[exact]
    density = getattr(densities, exact.__name__)

    def of_parameters(parameters, point):
        return density(*point.at[np.array(places)].set(parameters))

    # The tails are loops of a length that varies, which JAX differentiates forwards only.
    slope = jax.jacfwd if "_log_" in exact.__name__ else jax.grad
    expansion = jax.jit(lambda *x: [f(*x) for f in (slope(of_parameters), jax.jacfwd(slope(of_parameters)))])
    for point in points:
        array = jnp.array(point, float)
        gradient, hessian = expansion(array[np.array(places)], array)
        close(density(*point), mp.re(exact(*map(mp.mpf, point))), 1e-9, 1e-15)
        right = [[derivative(exact, point, [a, b]) for b in places] for a in places]
        # An entry that is nearly 0 beside the others is the difference of terms of their size.
        sizes = np.sqrt(np.abs(np.diag(right)))
        assert np.allclose(hessian, right, 1e-7, 1e-13 + 1e-12 * np.outer(sizes, sizes)), point
        assert np.allclose(
            gradient, [derivative(exact, point, [a]) for a in places], 1e-8, 1e-14 + 1e-12 * sizes
        ), point


# log μ and log(1 − μ) for each link, and predictors on and beside its branches.
PROBABILITIES = {
    "logit": (lambda x: -mp.log1p(mp.exp(-x)), lambda x: -mp.log1p(mp.exp(x)), [-900, -60, 0, 60, 900]),
    "probit": (
        lambda x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x)),
        lambda x: mp.log(mp.ncdf(-x)) if x > 0 else mp.log1p(-mp.ncdf(x)),
        [-1e5, -300, -20.01, -20, -7, 0, 6, 9, 20.01, 1e5],
    ),
    "cloglog": (
        lambda x: mp.log(-mp.expm1(-mp.exp(x))) if x < 0 else mp.log1p(-mp.exp(-mp.exp(x))),
        lambda x: -mp.exp(x),
        [-900, -41, -25, -3.01, -3, np.log(0.7), 0, 4, 10, 11],
    ),
    "log": (lambda x: x, lambda x: mp.log1p(-mp.exp(x)), [-900, -50, -0.7, -0.69, -1e-9]),
}


def expansion_of(function, x):
    def slope(x):
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    (value, first), (_, second) = jax.jit(lambda x: jax.jvp(slope, (x,), (jnp.ones_like(x),)))(
        jnp.array(x, float)
    )
    return np.array([value, first, second]).T


def exact_expansion(function, points):
    return [[derivative(function, [x], [0] * order) for order in range(3)] for x in points]


@pytest.mark.parametrize("name", PROBABILITIES)
def test_a_link_keeps_its_digits_in_both_tails(name):
    log, log_complement, points = PROBABILITIES[name]
    link = LINKS[name]
    close(expansion_of(lambda x: link.mean(x).log, points), exact_expansion(log, points), 1e-9, 1e-45)
    close(
        expansion_of(lambda x: link.mean(x).log_complement, points),
        exact_expansion(log_complement, points),
        1e-9,
        1e-45,
    )
    right = np.array(exact_expansion(lambda x: mp.exp(log(x)), points))
    close(expansion_of(lambda x: link.mean(x).value, points)[:, :2], right[:, :2], 1e-9, 1e-45)


# The log-likelihood of each family at φ = 0.5 and p = 1.3, but for terms that are free of the mean.
KERNELS = {
    "poisson": lambda y, mu: xlogy(y, mu) - mu,
    "gamma": lambda y, mu: -y / mu - mp.log(mu),
    "inverse_gaussian": lambda y, mu: 1 / mu - y / (2 * mu**2),
    "negative_binomial": lambda y, mu: (
        negative_binomial(y, mu, mp.mpf(0.5)) - negative_binomial(y, mp.mpf(y), mp.mpf(0.5))
    ),
    "tweedie": lambda y, mu: y * mu ** (1 - mp.mpf(1.3)) / (1 - 1.3) - mu ** (2 - mp.mpf(1.3)) / (2 - 1.3),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("power", [0, 1, -1, 0.5])
def test_a_family_under_a_link_wherever_its_likelihood_is_finite(name, power):
    family, link = FAMILIES[name], PowerLink(power) if power else LINKS["log"]
    outcomes = [3, 1e12] if family.support == "positive" else [0, 3, 1e12]
    predictors = [3e-12, 0.7, 2, 1e13] if power else [-3000, -300, -40, 0, np.log(2), 27, 300, 3000]
    pairs = list(itertools.product(outcomes, predictors))
    y, ones = jnp.array([y for y, _ in pairs], float), jnp.ones(len(pairs))

    def row(eta):
        return Row(y, ones, ones, link.mean(eta), 0.5 * ones, 1.3 * ones)

    def exact(y):
        return lambda eta: KERNELS[name](y, eta ** (1 / mp.mpf(power)) if power else mp.exp(eta))

    points = [eta for _, eta in pairs]
    right = np.array([exact_expansion(exact(y), [eta])[0] for y, eta in pairs])
    finite = np.isfinite(right).all(axis=1)
    found = expansion_of(lambda eta: family.kernel(row(eta)), points)
    # Under a power link, and for a negative binomial, the curvature is a difference of terms like the slope.
    slopes = np.abs(right[:, 1]) / (np.array(points) if power else 1)
    floor = 1e-45 + (1e-14 * slopes if power or name == "negative_binomial" else np.zeros(len(pairs)))
    for index in np.flatnonzero(finite):
        assert np.allclose(found[index, 1:], right[index, 1:], 1e-9, floor[index]), pairs[index]
        # One rounding of the predictor moves the value by this much.
        rounding = 1e-45 + 1e-15 * abs(right[index, 1] * points[index])
        assert np.isclose(found[index, 0], right[index, 0], 1e-9, rounding), pairs[index]
    everywhere = row(jnp.array(points, float))
    assert not np.isnan(np.array([family.deviance(everywhere), family.pearson(everywhere)])[:, finite]).any()


@pytest.mark.parametrize(
    ("family", "link", "outcome", "x"),
    [
        ("binomial", "cloglog", 1, 2500),
        ("binomial", "cloglog", 0, -2500),
        ("binomial", "probit", 1, 2500),
        ("binomial", "logit", 0, -2500),
        ("poisson", "log", 0, -2500),
        ("negative_binomial", "log", 0, -2500),
        (jaxglm.Tweedie(1.7), "log", 0, -25000),
    ],
)
def test_a_row_that_is_fitted_beyond_doubt_changes_nothing(family, link, outcome, x):
    rng = np.random.default_rng(0)
    xs = rng.normal(size=300)
    y = rng.poisson(rng.gamma(1, np.exp(0.6 * xs)))
    y = np.sign(y) if family == "binomial" else y
    model = jaxglm.GLM("y ~ x", family, link=link)
    plain, fit = model.fit({"x": xs, "y": y}), model.fit({"x": [*xs, x], "y": [*y, outcome]})
    close(fit.params, plain.params)
    close([fit.loglik, fit.deviance, fit.pearson], [plain.loglik, plain.deviance, plain.pearson])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_counts_of_a_million_million(family):
    rng = np.random.default_rng(0)
    mixing = rng.gamma(5, 0.2, 40) if family == "negative_binomial" else np.ones(40)
    y = rng.poisson(1e12 * mixing).astype(float)
    data = {"y": y, "g": np.arange(40) % 2, "n": np.full(40, 4e12)}
    exposure = "n" if family == "binomial" else None
    fit, null = (jaxglm.GLM(f"y ~ {terms}", family, exposure=exposure).fit(data) for terms in ("C(g)", "1"))
    means = [mp.mpf(y[g::2].sum()) / 20 for g in data["g"]]
    exact = {
        "poisson": poisson,
        "negative_binomial": lambda y, mu: negative_binomial(y, mu, mp.mpf(fit.dispersion)),
        "binomial": lambda y, mu: binomial(y, mu / 4e12, 4e12),
    }[family]

    def total(means):
        return mp.fsum(exact(mp.mpf(count), mp.mpf(mu)) for count, mu in zip(y, means, strict=True))

    close(fit.predict(data), means, 1e-12)
    close(fit.loglik, total(means), 1e-9)
    close(fit.deviance, 2 * (total(y) - total(means)), 1e-7)
    close(fit.null_deviance, 2 * (total(y) - total([y.mean()] * 40)), 1e-7)
    if family != "negative_binomial":
        close(jaxglm.type3(fit)["statistic"], [2 * (fit.loglik - null.loglik)], 1e-5)


def test_a_negative_binomial_likelihood_rests_on_the_poisson():
    y = np.array([1, 2, 2, 3, 3, 3, 4, 4, 5, 3])
    model = jaxglm.Likelihood(
        lambda eta, k, y: densities.negative_binomial(y, jnp.exp(eta), k),
        {"eta": "1"},
        {"k": jaxglm.Param(1, lower=0)},
    )
    fit = model.fit({"y": y})
    assert fit.params["k"] == 0
    close(fit.loglik, stats.poisson.logpmf(y, 3).sum())
