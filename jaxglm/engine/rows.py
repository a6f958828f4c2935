"""Row functions, and their derivatives by forward-mode autodiff.

A row function takes a dict of named values and works element by element. It is a static argument of the
compiled code, so equal functions must compare equal. Forward mode keeps a NaN in the unused branch of a
`where` out of the derivatives.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.storage.blocks import block_length
from jaxglm.engine.storage.devices import Placement
from jaxglm.families.elementwise import along, positions

# With more names than this, a trace of the function for each pair takes too long to compile.
_MOST_NAMES_UNROLLED = 3
# The rare rows are gathered this many at a time, since compiled shapes cannot depend on their number.
_RARE_ROWS_AT_ONCE = 1 << 10

Values = dict[str, Any]
RowFunction = Callable[[Values], Any]
Expansion = tuple[Array, dict[str, Array], dict[tuple[str, str], Array]]


def _replicated(x: Array, replicate: Array) -> Array:
    return jnp.where(replicate > 0, replicate * x, 0.0)


@partial(jax.jit, static_argnums=0)
def row_totals(function: RowFunction, values: Values) -> dict[str, Array]:
    """The sums of the named quantities that `function` gives."""
    return {name: _replicated(x, values["replicate"]).sum() for name, x in function(values).items()}


@partial(jax.jit, static_argnums=0)
def row_values(function: RowFunction, values: Values) -> Any:
    return function(values)


@dataclass(frozen=True)
class Slopes:
    """The row function that gives another's value, and its slope along each of `names`."""

    function: RowFunction
    names: tuple[str, ...]

    def __call__(self, values: Values) -> tuple[Array, Values]:
        return self.function(values), {name: along(self.function, name)(values)[1] for name in self.names}


@dataclass(frozen=True)
class WithRareRows:
    """A costly row function that equals a cheap one in all but a few rows, such as those with claims."""

    whole: RowFunction
    common: RowFunction
    is_rare: RowFunction

    def __call__(self, values: Values) -> Array:
        return self.whole(values)


def second_order(function: RowFunction, names: tuple[str, ...], values: Values) -> Expansion:
    """Each row's value, gradient and upper Hessian with respect to `names`."""
    if isinstance(function, WithRareRows):
        return _with_rare_rows(function, names, values)
    if len(names) > _MOST_NAMES_UNROLLED or (len(names) > 1 and _has_loop(function, values)):
        return _mapped(function, names, values)

    value = None
    gradient = {}
    hessian = {}
    for a, b in combinations_with_replacement(names, 2):
        (value, gradient[a]), (_, hessian[a, b]) = along(along(function, a), b)(values)
    return function(values) if value is None else value, gradient, hessian


def _has_loop(function: RowFunction, values: Values) -> bool:
    return re.search(r"\b(while|scan)\[", str(jax.make_jaxpr(function)(values))) is not None


def _with_rare_rows(function: WithRareRows, names: tuple[str, ...], values: Values) -> Expansion:
    rare = function.is_rare(values) & (values["replicate"] > 0)
    step = min(_RARE_ROWS_AT_ONCE, len(rare) // 4)
    rows = positions(rare, len(rare))

    def replace_some(index: Array, result: Expansion) -> Expansion:
        some = jax.lax.dynamic_slice_in_dim(rows, index * step, step)
        safe = jnp.where(some < len(rare), some, some[0])
        of_rare = second_order(
            function.whole, names, {k: x[safe] if jnp.ndim(x) else x for k, x in values.items()}
        )
        return jax.tree.map(lambda whole, part: whole.at[some].set(part, mode="drop"), result, of_rare)

    return jax.lax.fori_loop(
        0, -(-rare.sum() // step), replace_some, second_order(function.common, names, values)
    )


def _mapped(function: RowFunction, names: tuple[str, ...], values: Values) -> Expansion:
    """`second_order` from one trace of the function: half as fast to run, but far quicker to compile."""
    pairs = list(combinations_with_replacement(names, 2))

    def moved(*points: Array) -> Array:
        return function(values | dict(zip(names, points, strict=True)))

    def for_pair(first: Any, second: Any) -> tuple[Array, Array, Array]:
        def direction(weights: Array) -> tuple[Array, ...]:
            return tuple(jnp.full_like(values[name], weights[i]) for i, name in enumerate(names))

        def slope(*points: Array) -> tuple[Array, Array]:
            return jax.jvp(moved, points, direction(first))

        (value, gradient), (_, curvature) = jax.jvp(slope, tuple(values[n] for n in names), direction(second))
        return value, gradient, curvature

    firsts, seconds = (
        np.array([[float(pair[side] == n) for n in names] for pair in pairs]) for side in (0, 1)
    )
    value, gradients, curvatures = jax.vmap(for_pair, out_axes=(None, 0, 0))(firsts, seconds)
    gradient_of = {name: gradients[pairs.index((name, name))] for name in names}
    return value, gradient_of, {pair: curvatures[index] for index, pair in enumerate(pairs)}


def row_expansion(function: RowFunction, names: tuple[str, ...], values: Values) -> Expansion:
    """Each row's value, gradient and negative Hessian, times its replicate."""
    value, gradient, hessian = second_order(function, names, values)
    negated = {pair: -x for pair, x in hessian.items()}
    return jax.tree.map(lambda x: _replicated(x, values["replicate"]), (value, gradient, negated))


@partial(jax.jit, static_argnums=(0, 1))
def row_derivatives(function: RowFunction, names: tuple[str, ...], values: Values) -> Expansion:
    """Three sums, then the gradient and the negative Hessian: by row, or summed if among scalars.

    The sums are of ℓ, of |ℓ|, and of the curvature along the first name.
    """
    value, gradient, information = row_expansion(function, names, values)

    def collected(x: Array, *involved: str) -> Array:
        return x if any(jnp.ndim(values[name]) for name in involved) else x.sum()

    curvature = information[names[0], names[0]] if names else value
    return (
        jnp.stack([x.sum() for x in (value, jnp.abs(value), curvature)]),
        {name: collected(x, name) for name, x in gradient.items()},
        {pair: collected(x, *pair) for pair, x in information.items()},
    )


def map_rows(function: RowFunction, values: Mapping[str, Any], count: int, placement: Placement) -> Any:
    """Apply a row function to NumPy columns and scalars, in blocks of the usual few lengths."""
    length = block_length(count, 1, placement)

    def cut(column: Any, start: int) -> Any:
        if np.ndim(column) == 0:
            return np.float64(column)
        part = np.asarray(column[start : start + length], np.float64)
        return np.pad(part, (0, length - len(part)), mode="edge" if len(part) else "constant")

    def run(start: int) -> Any:
        block = jax.device_put({name: cut(column, start) for name, column in values.items()})
        result = jax.device_get(row_values(function, block))
        return jax.tree.map(lambda x: np.broadcast_to(x, length), result)

    parts = placement.map(run, range(0, max(count, 1), length))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
