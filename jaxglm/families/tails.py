"""Tail probabilities of the Gamma and Tweedie distributions, in log space.

JAX's incomplete gamma function has no second derivative in its shape. These are loops of plain arithmetic,
which forward mode differentiates any number of times.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxglm.families.series import sum_around
from jaxglm.families.special import LOG_HALF, exp_excess, log_complement, log_poisson_peak

# A tail that needs more terms is NaN, never a truncated value.
_MOST_TERMS = 1e6


def log_poisson(count: Array, log_mean: Array) -> Array:
    """The Poisson log-probability of a positive count, which need not be whole."""
    return log_poisson_peak(count) - count * exp_excess(log_mean - jnp.log(count))


def gamma_tails(shape: Array, x: Array) -> tuple[Array, Array]:
    """The log-probabilities that a Gamma variable with scale 1 is below x > 0, and above it.

    The smaller comes from its series or its continued fraction. Both are evaluated backwards from a depth
    that is set beforehand, so that the derivatives converge along with the value.
    """
    shape, x = jnp.broadcast_arrays(shape, x)
    low = x < shape + 3
    gap = jnp.abs(jnp.log(x / shape))
    needed = lax.stop_gradient(45 + jnp.minimum(10 * jnp.sqrt(shape), 45 / gap))
    depth = jnp.where(needed <= _MOST_TERMS, needed, 0.0).max(initial=0).astype(int)

    def deeper(step: Array, rest: Array) -> Array:
        n = (depth - step).astype(x.dtype)
        above = jnp.where(low, x * (1 + rest), n * (shape - n))
        return above / jnp.where(low, shape + n, x + 2 * n + 1 - shape + rest)

    rest = lax.fori_loop(0, depth, deeper, jnp.zeros_like(x))
    direct = log_poisson(shape, jnp.log(x)) + jnp.log(
        jnp.where(low, 1 + rest, shape / (x + 1 - shape + rest))
    )
    direct = jnp.where(needed <= _MOST_TERMS, direct, jnp.nan)
    other = log_complement(direct)
    return jnp.where(low, direct, other), jnp.where(low, other, direct)


def tweedie_tails(y: Array, mu: Array, phi: Array, power: Array) -> tuple[Array, Array]:
    """The log-probabilities of a total of at most y ≥ 0, and of more."""
    y, mu, phi, power = jnp.broadcast_arrays(y, mu, phi, power)
    alpha = (2 - power) / (power - 1)
    log_unit = -jnp.log((2 - power) * phi)
    log_claims = (2 - power) * jnp.log(mu) + log_unit
    positive = jnp.where(y == 0, mu, y)
    no_claim = -jnp.exp(log_claims)
    x = positive / ((power - 1) * phi * mu ** (power - 1))
    # The side away from the mean is summed, unless no claim at all is the likelier outcome.
    upper = (y > mu) | (no_claim > LOG_HALF)
    likeliest = jnp.exp(
        (2 - power) * jnp.log(jnp.where(upper, jnp.maximum(positive, mu), positive)) + log_unit
    )

    def term(centre: Array, offset: Array) -> list[Array]:
        below, above = gamma_tails((centre + offset) * alpha[None], x[None])
        return [log_poisson(centre + offset, log_claims[None]) + jnp.where(upper[None], above, below)]

    (total,) = sum_around(term, likeliest, alpha)
    direct = jnp.where(upper, total, jnp.logaddexp(no_claim, total))
    other = log_complement(direct)
    below = jnp.where(upper, other, direct)
    above = jnp.where(upper, direct, other)
    return jnp.where(y == 0, no_claim, below), jnp.where(y == 0, log_complement(no_claim), above)
