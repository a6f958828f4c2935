"""log |Γ(x)|, log |B(a, b)| and their derivatives of every order, as one operation of JAX.

JAX differentiates its log-beta line by line, which takes many seconds to compile, and its polygamma is slow
to run. Here a derivative is the same operation at a higher order, and each order is a short formula.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, partial
from itertools import dropwhile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from numpy.polynomial import Polynomial

from jaxglm.autodiff.polynomials import STIRLING, STIRLING_SHIFT, polynomial

# Of one float64 operand it is log |Γ|, and of two log |B|. `orders` counts the derivatives along each.
SPECIAL = Primitive("log_gamma_or_beta")
_SINE = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(11))


def derived(operands: Sequence[Any], orders: tuple[int, ...], *places: int) -> Array:
    """The operation, differentiated once more along the operand at each of some places."""
    return SPECIAL.bind(*operands, orders=tuple(n + places.count(k) for k, n in enumerate(orders)))


def _computed(*operands: Array, orders: tuple[int, ...]) -> Array:
    if len(operands) == 1:
        return _polygamma(orders[0] - 1, *operands)
    (a, b), (i, j) = operands, orders
    if i and j:
        return -_polygamma(i + j - 1, a + b)
    return _polygamma_gap(i - 1, a, b) if i else _polygamma_gap(j - 1, b, a) if j else _log_beta(a, b)


def _slope(operands: Any, changes: Any, orders: tuple[int, ...]) -> tuple[Array, Array]:
    moving = [k for k, change in enumerate(changes) if not isinstance(change, ad.Zero)]
    first, *others = (derived(operands, orders, k) * changes[k] for k in moving)
    return derived(operands, orders), sum(others, first)


def _batched(operands: Any, axes: Any, orders: tuple[int, ...]) -> tuple[Array, int]:
    leading = [
        x[None] if at is None else jnp.moveaxis(x, at, 0) for x, at in zip(operands, axes, strict=True)
    ]
    rank = max(x.ndim for x in leading)
    return derived([lax.expand_dims(x, range(1, 1 + rank - x.ndim)) for x in leading], orders), 0


SPECIAL.def_impl(jax.jit(_computed, static_argnames="orders"))
SPECIAL.def_abstract_eval(
    lambda *xs, orders: jax.core.ShapedArray(np.broadcast_shapes(*(x.shape for x in xs)), np.float64)
)
ad.primitive_jvps[SPECIAL] = _slope
batching.primitive_batchers[SPECIAL] = _batched
mlir.register_lowering(SPECIAL, mlir.lower_fun(_computed, multiple_results=False))


def _log_beta(a: Array, b: Array) -> Array:
    """Where arguments are large, the leading terms of Stirling's formula are subtracted by hand."""
    p, q, total = jnp.minimum(a, b), jnp.maximum(a, b), a + b
    # Two poles cancel in such as B(−3, 2), which is ±B(2, 2).
    cancels = (p == jnp.floor(p)) & (q == jnp.floor(q)) & (q > 0) & (total <= 0)
    p, total = jnp.where(cancels, 1 - total, p), jnp.where(cancels, 1 - p, total)
    p, q = jnp.minimum(p, q), jnp.maximum(p, q)
    log_total = jnp.log(total)
    of_large_p = (math.log(2 * math.pi) - log_total) / 2 + (p - 0.5) * jnp.log(p / total) + _stirling(p)
    of_p = jnp.where(p < STIRLING_SHIFT, lax.lgamma(p) + p * (1 - log_total), of_large_p)
    large = of_p + (_stirling(q) - _stirling(total) - (q - 0.5) * jnp.log1p(p / q))
    small = lax.lgamma(p) + (lax.lgamma(q) - lax.lgamma(total))
    found = jnp.where(jnp.minimum(q, total) < STIRLING_SHIFT, small, large)
    # What is left as ∞ − ∞ is a pole, or the limit at an infinite q.
    return jnp.where(jnp.isnan(found) & (p < jnp.inf), jnp.where(p > 0, -jnp.inf, jnp.inf), found)


def _stirling(x: Array) -> Array:
    inverse = 1 / x
    return inverse * polynomial(STIRLING, inverse * inverse)


def _polygamma(n: int, x: Array) -> Array:
    """ψ⁽ⁿ⁾(x), which is log |Γ(x)| for n = −1. A negative x is reflected to 1 − x."""
    if n < 1:
        return lax.lgamma(x) if n else lax.digamma(x)
    positive = _of_positive(n, _reflected(x))
    return jnp.where(x < 0, (-1) ** n * positive + _periodic(n, x), positive)


@partial(jax.jit, static_argnums=0)
def _polygamma_gap(n: int, a: Array, b: Array) -> Array:
    """ψ⁽ⁿ⁾(a) − ψ⁽ⁿ⁾(a + b), taken term by term so that it keeps its digits where b is far below a."""
    total = a + b
    x, y = _reflected(a), _reflected(total)
    is_across = (a < 0) != (total < 0)
    step = jnp.where(is_across, y - x, jnp.where(a < 0, -b, b))
    *near, (u, v) = zip(_inverses(x), _inverses(y), strict=True)
    gap = step * v * u * _secant(_series(n), u, v)
    for s, t in reversed(near):
        gap += step * t * s * _secant((*[0.0] * (n + 1), _pole(n)), s, t)
    if n == 0:
        gap -= jnp.sign(step) * jnp.log1p(jnp.abs(step) * jnp.maximum(u, v))
    if n % 2:
        gap = jnp.where(a < 0, -1, 1) * (gap + jnp.where(is_across, 2 * _of_positive(n, y), 0))
    return gap + (jnp.where(a < 0, _periodic(n, a), 0) - jnp.where(total < 0, _periodic(n, total), 0))


def _reflected(x: Array) -> Array:
    return jnp.where(x < 0, 1 - x, jnp.abs(x))


def _inverses(x: Array) -> list[Array]:
    """1 / x, 1 / (x + 1) and so on, up to where Stirling's series takes over."""
    return [1 / (x + shift) for shift in range(STIRLING_SHIFT + 1)]


def _pole(n: int) -> float:
    """ψ⁽ⁿ⁾(x) exceeds ψ⁽ⁿ⁾(x + 1) by this over xⁿ⁺¹."""
    return (-1.0) ** (n + 1) * math.factorial(n)


@partial(jax.jit, static_argnums=0)
def _of_positive(n: int, x: Array) -> Array:
    *near, u = _inverses(x)
    first, second, *rest = _series(n)[n:]
    series = u**n * (first + u * (second + u * polynomial(tuple(rest[::2]), u * u)))
    return series + _pole(n) * sum((t ** (n + 1) for t in near[-2::-1]), near[-1] ** (n + 1))


@cache
def _series(n: int) -> tuple[float, ...]:
    """Stirling's series for ψ⁽ⁿ⁾(x) in powers of 1 / x, the lowest first. That of ψ itself lacks log x."""
    if n == 0:
        return 0.0, -0.5, *(term for k, c in enumerate(STIRLING) for term in (-(2 * k + 1) * c, 0.0))
    return 0.0, float(n == 1), *(-power * c for power, c in enumerate(_series(n - 1)) if power)


def _secant(coefficients: Sequence[float], u: Array, v: Array) -> Any:
    """(P(u) − P(v)) / (u − v) for a polynomial P, with no subtraction."""
    value: Any
    value, *rest = dropwhile(lambda c: c == 0, coefficients[:0:-1])
    slope = value
    for coefficient in rest:
        value = value * u + coefficient if coefficient else value * u
        slope = slope * v + value
    return slope


@partial(jax.jit, static_argnums=0)
def _periodic(n: int, x: Array) -> Array:
    """The nth derivative of −π cot πx, which is a polynomial in that cotangent."""
    form = Polynomial([0, -math.pi])
    for _ in range(n):
        form = form.deriv() * Polynomial([-math.pi, 0, -math.pi])
    rest = x - lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    cotangent = _sine(0.5 - jnp.abs(rest)) / _sine(rest)
    if n == 0:
        return -math.pi * cotangent
    even = polynomial(tuple(map(float, form.coef[1 - n % 2 :: 2])), cotangent * cotangent)
    return even if n % 2 else cotangent * even


def _sine(x: Array) -> Array:
    """sin πx for |x| ≤ ½. As a polynomial it costs next to nothing."""
    return x * polynomial(_SINE, x * x)
