"""Slopes and selections of rows, for the functions that work element by element."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Whether code is being traced for an accelerator, which takes all rows at once where a CPU takes a few.
for_accelerator = jax.make_user_context(False)
# With a wider one, the products would cost more than they save.
_WIDEST_TRIANGLE = 256


def ranked(flags: Array, size: int) -> tuple[Array, Array]:
    """How many flags are set up to each row, less 1; and where they are set, then len(flags) up to `size`."""
    count = len(flags)
    ranks = _running_count(flags) - 1
    places = jnp.where(flags, ranks, size)
    rows = jnp.arange(count, dtype=jnp.int32)
    unset = jnp.full(size, count, jnp.int32)
    return ranks, unset.at[places].set(rows, mode="drop", wrap_negative_indices=False)


def _running_count(flags: Array) -> Array:
    """As products with a triangle of ones, which compile to far fewer kernels than `cumsum` does."""
    side = math.isqrt(len(flags) - 1) + 1
    if side > _WIDEST_TRIANGLE or for_accelerator.value:
        return jnp.cumsum(flags, dtype=jnp.int32)
    square = jnp.pad(flags, (0, side**2 - len(flags))).reshape(side, side).astype(jnp.float32)
    triangle = np.triu(np.ones((side, side), np.float32))
    within = jnp.matmul(square, triangle, precision="highest")
    before = jnp.matmul(np.tril(triangle.T, -1), within[:, -1:], precision="highest")
    return (within + before).ravel()[: len(flags)].astype(jnp.int32)


def along(function: Callable[[dict[Any, Any]], Any], key: Any) -> Callable[[dict[Any, Any]], tuple[Any, Any]]:
    """The function that gives another's value, and its slope along one of its inputs, element by element."""

    def both(inputs: dict[Any, Any]) -> tuple[Any, Any]:
        point = jnp.asarray(inputs[key])
        return jax.jvp(lambda x: function(inputs | {key: x}), (point,), (jnp.ones_like(point),))

    return both
