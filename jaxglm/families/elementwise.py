"""Slopes and selections of rows, for the functions that work element by element."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def positions(flags: Array, size: int) -> Array:
    """Where the flags are set, and then len(flags) up to `size`. Quicker than `jnp.nonzero`."""
    count = len(flags)
    places = jnp.where(flags, jnp.cumsum(flags, dtype=jnp.int32) - 1, size)
    return jnp.full(size, count, jnp.int32).at[places].set(jnp.arange(count, dtype=jnp.int32), mode="drop")


def along(function: Callable[[dict[Any, Any]], Any], key: Any) -> Callable[[dict[Any, Any]], tuple[Any, Any]]:
    """The function that gives another's value, and its slope along one of its inputs, element by element."""

    def both(inputs: dict[Any, Any]) -> tuple[Any, Any]:
        point = jnp.asarray(inputs[key])
        return jax.jvp(lambda x: function(inputs | {key: x}), (point,), (jnp.ones_like(point),))

    return both
