"""The sum over claim counts in the Tweedie density.

With α = (2 − p) / (p − 1), m = y^(2−p) / ((2 − p) φ) and S the error of Stirling's formula, the joint density
of j claims and their total y, when the mean is y itself, is √α / (2πy) times the exponential of

    t(j) = −S(j) − S(jα) − (1 + α) (j log(j/m) − j + m).

No large numbers cancel in this form, however small φ is. t is concave, with its peak near j = m.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxglm.autodiff.elementwise import along, flagged_rows, in_one_loop
from jaxglm.autodiff.taylor import second_order
from jaxglm.families.special import exp_excess, stirling_error
from jaxglm.tracing import for_accelerator

# The sum ends where terms have fallen this far below the largest, in log space: e^-40 is 4e-18.
_NEGLIGIBLE = 40.0
# A peak this wide is smooth enough that every h-th term, times h, gives the sum to full precision.
_WIDE_PEAK = 8.0
# The density needs under 100 steps. A sum that is still going is NaN, never a truncated value.
_MOST_STEPS = 5000
# On a CPU, the rows with a claim are summed this many at a time, as the loop runs as long as its slowest row.
_CHUNK = 1024
# An accelerator waits for the host in each round of that loop, so it takes a few long chunks.
_ACCELERATOR_CHUNK = 1 << 18
_ACCELERATOR_CHUNKS = 16
# By order, the derivatives up to it along log m (0) and α (1). A random effect on the dispersion needs the
# third.
_DERIVATIVES = [
    [way for n in range(order + 1) for way in combinations_with_replacement((0, 1), n)] for order in range(4)
]


def log_term(count: Array, log_m: Array, alpha: Array) -> Array:
    return _term(count, log_m - jnp.log(count), alpha)


def _term(count: Array, log_ratio: Array, alpha: Array) -> Array:
    deviance = count * exp_excess(log_ratio)
    return -stirling_error(count) - stirling_error(count * alpha) - (1 + alpha) * deviance


def sum_around(
    term: Callable[[Array, Array], list[Array]], likeliest: Array, alpha: Array, means: int = 0
) -> list[Array]:
    """log Σ exp t over the counts j ≥ 1, where t has one peak near `likeliest`.

    term(centre, j − centre) gives t and then `means` other quantities. Their means under the weights exp t
    follow the sum.
    """
    centre = lax.stop_gradient(jnp.maximum(jnp.floor(likeliest), 1.0))
    width = lax.stop_gradient(jnp.sqrt(likeliest / (1 + alpha)))
    stride = jnp.where(width < _WIDE_PEAK, 1.0, jnp.floor(width / 2))

    def add(state: Any) -> Any:
        step, totals, peak, _ = state
        offset = jnp.stack([-step * stride, (step + 1) * stride])
        exists = centre[None] + offset >= 1
        terms, *others = in_one_loop(term, centre[None], jnp.where(exists, offset, 0.0))
        return step + 1, *in_one_loop(_with_terms, totals, peak, jnp.where(exists, terms, -jnp.inf), others)

    def matters(state: Any) -> Array:
        return state[3] - state[2] > -_NEGLIGIBLE

    zeros = jnp.zeros_like(centre)
    start = (jnp.zeros((), zeros.dtype), [zeros] * (1 + means), zeros - jnp.inf, zeros)
    end = lax.while_loop(lambda state: matters(state).any() & (state[0] < _MOST_STEPS), add, start)
    total, *others = end[1]
    return [jnp.where(matters(end), jnp.nan, end[2] + jnp.log(total * stride)), *(x / total for x in others)]


def _with_terms(totals: list[Array], peak: Array, terms: Array, others: list[Array]) -> Any:
    """Add two terms to totals that are relative to exp(peak). Give those, their peak and the larger term."""
    larger = lax.stop_gradient(jnp.maximum(terms[0], terms[1]))
    higher = jnp.maximum(peak, larger)
    kept = jnp.exp(peak - higher)
    weights = jnp.exp(terms - higher[None])
    added = [weights, *(weights * x for x in others)]
    return [total * kept + x[0] + x[1] for total, x in zip(totals, added, strict=True)], higher, larger


def _term_near(centre: Array, offset: Array, log_m: Array, alpha: Array) -> Array:
    """The term t(centre + offset). log(m / j) is measured from the centre, to stay exact for a huge m."""
    m = jnp.exp(log_m)
    at_centre = jnp.where(m < 1, log_m, jnp.log1p((jnp.maximum(m, 0.5) - centre) / centre))
    return _term(centre + offset, at_centre - jnp.log1p(offset / centre), alpha)


def _expansion(order: int, log_m: Array, alpha: Array) -> Array:
    """The log-sum, and then its derivatives up to an order, as `_DERIVATIVES` lists them.

    Those of a log-sum are the mean of its terms' derivatives, plus the covariance of their gradients.
    """
    pairs = [way for way in _DERIVATIVES[order] if len(way) == 2]
    triples = [way for way in _DERIVATIVES[order] if len(way) == 3]

    def term(centre: Array, offset: Array) -> list[Array]:
        def value(point: dict[int, Array]) -> Array:
            return _term_near(centre, offset, point[0], point[1])

        point = {0: log_m[None], 1: alpha[None]}
        if not order:
            return [value(point)]
        found, gradient, hessian = second_order(value, (0, 1), point)
        squares = [hessian[i, j] + gradient[i] * gradient[j] for i, j in pairs]

        def relative(point: dict[int, Array]) -> Array:
            return jnp.exp(value(point) - lax.stop_gradient(value(point)))

        cubes = [along(along(along(relative, i), j), k)(point)[1][1][1] for i, j, k in triples]
        return [found, *gradient.values(), *squares, *cubes]

    total, *means = sum_around(term, jnp.exp(log_m), alpha, len(_DERIVATIVES[order]) - 1)
    found = dict(zip(_DERIVATIVES[order], [total, *means], strict=True))
    for i, j in pairs:
        found[i, j] -= means[i] * means[j]
    for i, j, k in triples:
        found[i, j, k] -= found[i, j] * means[k] + found[i, k] * means[j] + found[j, k] * means[i]
        found[i, j, k] -= means[i] * means[j] * means[k]
    return jnp.stack(list(found.values()))


def _where_needed(order: int, log_m: Array, alpha: Array) -> Array:
    """Work through the rows with a finite log m only, a chunk at a time. Most policies have no claim."""

    @jax.custom_batching.custom_vmap
    def compute(log_m: Array, alpha: Array) -> Array:
        shape = log_m.shape
        log_m = log_m.ravel()
        alpha = alpha.ravel()
        needed = jnp.isfinite(log_m) & (alpha > 0)
        step = (
            max(needed.size // _ACCELERATOR_CHUNKS, _ACCELERATOR_CHUNK) if for_accelerator.value else _CHUNK
        )
        if 0 < needed.size <= step:
            found = _expansion(order, *(jnp.where(needed, x, 1.0) for x in (log_m, alpha)))
            return jnp.where(needed[None], found, 0.0).reshape(len(found), *shape)
        result = jnp.zeros((len(_DERIVATIVES[order]), needed.size), log_m.dtype)
        if needed.size:
            count, rows = flagged_rows(needed, -(-needed.size // step) * step)

            def chunk(index: Array, result: Array) -> Array:
                some = lax.dynamic_slice_in_dim(rows, index * step, step)
                arguments = (x.at[some].get(mode="fill", fill_value=1.0) for x in (log_m, alpha))
                return result.at[:, some].set(_expansion(order, *arguments), mode="drop")

            result = lax.fori_loop(0, (count + step - 1) // step, chunk, result)
        return result.reshape(len(result), *shape)

    @compute.def_vmap
    def _(rows: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        # A user's likelihood is mapped over rows. They are gathered here, to skip the same work.
        broadcast = (
            x if b else jnp.broadcast_to(x, (rows, *x.shape)) for x, b in zip(arguments, batched, strict=True)
        )
        return jnp.moveaxis(compute(*broadcast), 1, 0), True

    return compute(log_m, alpha)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(order: int, log_m: Array, alpha: Array) -> Array:
    return _where_needed(order, log_m, alpha)


@_differentiable.defjvp
def _(order: int, point: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
    """The loop runs once, for any number of directions and for reverse mode."""
    if order + 1 == len(_DERIVATIVES):
        raise NotImplementedError("The Tweedie density can be differentiated three times, not four.")
    more = _differentiable(order + 1, *point)
    place = _DERIVATIVES[order + 1].index
    following = [(place((0, *way)), place((*way, 1))) for way in _DERIVATIVES[order]]
    return more[: len(following)], jnp.stack(
        [more[i] * change[0] + more[j] * change[1] for i, j in following]
    )


def log_sum(log_m: Array, alpha: Array, needed: Array) -> Array:
    """log Σⱼ exp t(j) where `needed`, and 0 elsewhere."""
    log_m, alpha = jnp.broadcast_arrays(jnp.where(needed, log_m, -jnp.inf), alpha)
    total = _differentiable(0, log_m, alpha.astype(log_m.dtype))[0]
    return jnp.where(needed & ~jnp.isfinite(log_m), jnp.nan, total)
