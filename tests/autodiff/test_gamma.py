"""Log-gamma, log-beta and their derivatives, against mpmath."""

from itertools import product

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import close
from jax import lax
from jax.scipy import special, stats

from jaxglm.autodiff.gamma import derived
from jaxglm.engine.rows import second_order
from jaxglm.engine.traced import Traced

POSITIVE = [1e-30, 1e-8, 0.3, 1.25, 3.0, 7.9, 8.1, 40.0, 1e3, 1e9, 1e30]
NEGATIVE = [-1e-9, -0.5, -1.001, -3 + 1e-12, -7.3, -1234.5, -1e9 - 0.25]
ACROSS = [(-0.375, 5.0), (-7.25, 3.0), (-2.125, -9.5), (-20.75, 40.0), (6.5, -6.25), (-3.375, 0.125)]
PAIRS = [*product(POSITIVE, POSITIVE), *ACROSS]


@pytest.fixture(autouse=True)
def digits():
    with jax.enable_x64(True), mpmath.workdps(90):
        yield


def log_gamma(order, x):
    if order == 0:
        return mpmath.loggamma(x).real
    if x > 0:
        return mpmath.psi(order - 1, x)
    periodic = mpmath.diff(lambda t: mpmath.log(abs(mpmath.sinpi(t))), x, order)
    return (-1) ** (order - 1) * mpmath.psi(order - 1, 1 - x) - periodic


def log_beta(i, j, a, b):
    a, b = mpmath.mpf(a), mpmath.mpf(b)
    return (0 if j else log_gamma(i, a)) + (0 if i else log_gamma(j, b)) - log_gamma(i + j, a + b)


@pytest.mark.parametrize("order", [0, 1, 2, 3, 4, 9])
def test_log_gamma_on_both_sides_of_zero(order):
    points = POSITIVE + NEGATIVE
    exact = [log_gamma(order, mpmath.mpf(x)) for x in points]
    # The first two are JAX's own. Near a root, those of JAX 0.10 are exact only to so many places.
    close(derived([np.array(points)], (order,)), exact, 1e-14, 1e-15 if order < 2 else 0)


@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (0, 2), (1, 1), (3, 0), (2, 1), (0, 4)])
def test_log_beta_however_unequal_its_arguments(orders):
    near_a_root = 0 if any(orders) else 2e-15
    close(
        derived(np.array(PAIRS).T, orders), [log_beta(*orders, *pair) for pair in PAIRS], 2e-14, near_a_root
    )


def test_poles_and_limits():
    poles = np.array([0.0, -0.0, -3.0, -1e20])
    assert [set(derived([poles], (n,)).tolist()) for n in (0, 2, 3)] == [{np.inf}, {np.inf}, {-np.inf}]
    a, b, expected = np.array(
        [
            *((0, 1, np.inf), (0, 0, np.inf), (-1, -3, np.inf), (-2, 0.5, np.inf), (-0.5, 0.5, -np.inf)),
            *((2, np.inf, -np.inf), (np.inf, np.inf, np.nan), (np.nan, 1, np.nan), (-3, 2, -np.log(6))),
        ]
    ).T
    for pair in ([a, b], [b, a]):
        np.testing.assert_allclose(derived(pair, (0, 0)), expected, rtol=1e-14)


def along_a_loop(a, b):
    return lax.fori_loop(0, 2, lambda _, total: total + special.betaln(a, b) / 2, 0.0)


USERS = {
    "betaln": (special.betaln, lambda a, b: mpmath.log(mpmath.beta(a, b))),
    "in a loop": (along_a_loop, lambda a, b: mpmath.log(mpmath.beta(a, b))),
    "of a vector": (
        lambda a, b: jax.jit(lambda x: special.betaln(a, x))(jnp.array([b, a * b])).sum(),
        lambda a, b: mpmath.log(mpmath.beta(a, b) * mpmath.beta(a, a * b)),
    ),
    "a density": (
        lambda a, b: stats.beta.logpdf(0.25, a, b),
        lambda a, b: mpmath.log(0.25 ** (a - 1) * 0.75 ** (b - 1) / mpmath.beta(a, b)),
    ),
    "its kin": (
        lambda a, b: special.gammaln(a * b) + special.digamma(a + b) * special.polygamma(2, a),
        lambda a, b: mpmath.loggamma(a * b) + mpmath.psi(0, a + b) * mpmath.psi(2, a),
    ),
}


@pytest.mark.parametrize(
    "name", [name if name == "betaln" else pytest.param(name, marks=pytest.mark.slow) for name in USERS]
)
def test_a_users_function_to_the_fourth_derivative(name):
    """At the first point, JAX 0.10's own log-beta has a corner. At the second, it has only 8 digits."""
    function, exact = USERS[name]
    traced = Traced.of(function, ["a", "b"])

    def curvature(values):
        return second_order(traced, ("a", "b"), values)[2]["a", "a"]

    def all_orders(values):
        value, gradient, hessian = second_order(traced, ("a", "b"), values)
        _, third, fourth = second_order(curvature, ("a", "b"), values)
        return value, *gradient.values(), *hessian.values(), *third.values(), *fourth.values()

    points = np.array([2.5, 9.0, 12.0])
    found = jax.jit(all_orders)({"a": points, "b": np.float64(2.5), "replicate": np.ones(3)})
    orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (4, 0), (3, 1), (2, 2)
    with mpmath.workdps(30):
        close(found, [[mpmath.diff(exact, (a, 2.5), each) for a in points] for each in orders], 1e-12)
    assert len(traced.program.eqns) < 60
