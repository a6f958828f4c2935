"""Polynomials whose derivatives stay cheap, and the coefficients of Stirling's series."""

from __future__ import annotations

from functools import partial

import jax
from jax import Array

STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)
# Stirling's series gives every digit from here up. A smaller argument is shifted by this much.
STIRLING_SHIFT = 8


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """The lowest power comes first."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@polynomial.defjvp
def _(coefficients: tuple[float, ...], point: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    """The slope as a polynomial of its own. Steps shared with the value would each be a kernel."""
    derived = tuple(power * coefficient for power, coefficient in enumerate(coefficients))[1:]
    return polynomial(coefficients, *point), polynomial(derived, *point) * change[0]
