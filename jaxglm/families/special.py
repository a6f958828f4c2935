"""Special functions that keep their digits where the textbook forms cancel.

They are built from logs and polynomials, so autodiff makes their derivatives about as cheap as their
values. JAX's own log-gamma has a second derivative that costs some fifty times an exponential.
Every `where` gets safe inputs on both sides, so reverse mode works too.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxglm.autodiff.polynomials import STIRLING, STIRLING_SHIFT, polynomial

LOG_2PI = math.log(2 * math.pi)
# Within this of 0, the series of `log1p_shortfall` gives every digit.
SMALL_GAP = 0.05
# Below this the normal tail comes from its asymptotic series, whose ten terms then give every digit.
_FAR_NORMAL_TAIL = -20.0
_NORMAL_TAIL = tuple((-1.0) ** n * math.prod(range(1, 2 * n, 2)) for n in range(1, 11))
# Within this of 0, exp(z) − 1 − z would cancel, and its series gives every digit.
_SMALL_EXPONENT = 0.1
# About log ½: the point at which a probability and its complement swap roles.
LOG_HALF = -0.7


def stirling_error(x: Array) -> Array:
    """log Γ(x + 1) − (x log x − x + ½ log 2πx), for x > 0."""
    small = x < STIRLING_SHIFT
    low = jnp.where(small, x, 1.0)
    high = jnp.where(small, x + STIRLING_SHIFT, x)
    inverse = 1 / high
    series = inverse * polynomial(STIRLING, inverse * inverse)
    # (x + 1)(x + 2)...(x + 7), paired from both ends.
    paired = low * (low + 8)
    rising = (paired + 7) * (paired + 12) * (paired + 15) * (low + 4)
    shifted = low + STIRLING_SHIFT
    correction = (low + 0.5) * jnp.log(shifted / low) - jnp.log(rising * shifted**-7) - STIRLING_SHIFT
    return series + jnp.where(small, correction, 0.0)


def stirling_error_of_reciprocal(u: Array) -> Array:
    """`stirling_error(1 / u)`, which is smooth at u = 0."""
    small = u < 1 / STIRLING_SHIFT
    near = jnp.where(small, u, 0.0)
    series = near * polynomial(STIRLING, near * near)
    return jnp.where(small, series, stirling_error(1 / jnp.where(small, 1.0, u)))


def log_poisson_peak(x: Array) -> Array:
    """x log x − x − log Γ(x + 1): the Poisson log-probability of x when the mean is x, for x ≥ 0."""
    safe = jnp.where(x == 0, 1.0, x)
    return jnp.where(x == 0, 0.0, -stirling_error(safe) - 0.5 * (LOG_2PI + jnp.log(safe)))


def log_factorial(x: Array) -> Array:
    return times(x, jnp.log(jnp.where(x == 0, 1.0, x))) - x - log_poisson_peak(x)


def exp_excess(z: Array) -> Array:
    """exp(z) − 1 − z."""
    small = jnp.abs(z) < _SMALL_EXPONENT
    near = jnp.where(small, z, 0.0)
    series = near * near * polynomial(tuple(1 / math.factorial(n) for n in range(2, 13)), near)
    return jnp.where(small, series, jnp.exp(z) - 1 - z)


def log1p_shortfall(z: Array) -> Array:
    """(z − log(1 + z)) / z², by its series, for |z| below `SMALL_GAP`."""
    return polynomial(tuple((-1) ** n / (n + 2) for n in range(14)), z)


def log1p_ratio(z: Array) -> Array:
    """log(1 + z) / z for z > −1, which is smooth at 0."""
    small = jnp.abs(z) < SMALL_GAP
    near = jnp.where(small, z, 0.0)
    far = jnp.where(small, 1.0, z)
    return jnp.where(small, 1 - near * log1p_shortfall(near), jnp.log1p(far) / far)


def log_complement(log_p: Array) -> Array:
    """log(1 − p), from log p."""
    near_one = log_p > LOG_HALF
    high = jnp.where(near_one, log_p, -1.0)
    low = jnp.where(near_one, -1.0, log_p)
    return jnp.where(near_one, jnp.log(-jnp.expm1(high)), jnp.log1p(-jnp.exp(low)))


def log_sum(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)), without loss where one is far below the other."""
    is_first = a > b
    high = jnp.where(is_first, a, b)
    return high + jnp.log1p(jnp.exp(jnp.where(is_first, b, a) - high))


def log_with_zero(x: Array) -> Array:
    """log x. At 0 its slope counts as 0, so that a term which is left out there cannot make a NaN."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1.0, x)))


def log_normal_cdf(x: Array) -> Array:
    """log Φ(x). JAX's own loses digits beyond 5, and its second derivative fails below −20."""
    far = x < _FAR_NORMAL_TAIL
    negative = x < 0
    near = jnp.where(far, 0.0, x)
    tail = lax.erfc(jnp.where(negative, -near, near) / math.sqrt(2)) / 2
    central = jnp.where(negative, jnp.log(jnp.where(negative, tail, 1.0)), jnp.log1p(-tail))
    distance = jnp.where(far, -x, 1.0)
    step = jnp.where(far, distance**-2, 0.0)
    correction = jnp.log1p(step * polynomial(_NORMAL_TAIL, step))
    return jnp.where(far, correction - jnp.log(distance) - (distance**2 + LOG_2PI) / 2, central)


def log_mills_ratio(z: Array) -> Array:
    """log (Φ(−z) / ϕ(z)). Far out, the two logarithms would cancel."""
    far = z > -_FAR_NORMAL_TAIL
    near = jnp.where(far, 0.0, z)
    distance = jnp.where(far, z, 1.0)
    step = jnp.where(far, distance**-2, 0.0)
    series = jnp.log1p(step * polynomial(_NORMAL_TAIL, step)) - jnp.log(distance)
    return jnp.where(far, series, log_normal_cdf(-near) + (near**2 + LOG_2PI) / 2)


def times(weight: Array, value: Array) -> Array:
    """weight × value, where 0 × ∞ is 0. A NaN stays one: it marks a mean outside its domain."""
    return weight * jnp.where((weight == 0) & ~jnp.isnan(value), 0.0, value)


def count_deviance(y: Array, mu: Array, log_mu: Array) -> Array:
    """y log(y / μ) − (y − μ): half the Poisson deviance."""
    safe = jnp.where(y == 0, 1.0, y)
    # Near y, the difference of two logarithms would lose the digits of a large count.
    near = jnp.abs(mu - y) < SMALL_GAP * y
    gap = jnp.where(near, mu - y, 0.0) / safe
    log_ratio = jnp.where(y == 0, times(y, log_mu), log_mu - jnp.log(safe))
    return jnp.where(near, y * gap**2 * log1p_shortfall(gap), mu - y - y * log_ratio)
