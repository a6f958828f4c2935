"""Amounts as they are recorded: only above a deductible, and up to a limit. All are from the ground up."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families.family import Continuous, Row, Tails
from jaxglm.families.special import log_complement

# A variance is integrated by Gauss-Legendre, over distances from the mean between these multiples of it.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_NEAREST = 1e-4
_FURTHEST = 1e7
# A quantile is sought by halving, within this reach of the logarithm of a typical amount.
_LOG_REACH = 100.0
_HALVINGS = 56


def lowest_of(family: Continuous) -> float:
    """The lower end of the support, at which a deductible truncates nothing."""
    return -math.inf if family.support == "real" else 0.0


@dataclass(frozen=True)
class Amount:
    """The distribution of some rows' amounts. An `x` may be at either end of the support."""

    family: Continuous
    row: Row

    def _inside(self, x: Array) -> tuple[Array, Array]:
        """Whether each x is inside the support, and a stand-in for those that are not."""
        is_inside = (x > lowest_of(self.family)) & (x < jnp.inf)
        return is_inside, jnp.where(is_inside, x, jax.lax.stop_gradient(self.mean))

    @property
    def mean(self) -> Array:
        return self.row.exposure * self.row.mean.value

    def log_survival(self, x: Array) -> Array:
        is_inside, safe = self._inside(x)
        at_end = jnp.where(x == jnp.inf, -jnp.inf, 0.0)
        return jnp.where(is_inside, self.family.log_tails(self.row, safe)[1], at_end)

    def log_cdf(self, x: Array) -> Array:
        is_inside, safe = self._inside(x)
        at_end = jnp.where(x == jnp.inf, 0.0, -jnp.inf)
        return jnp.where(is_inside, self.family.log_tails(self.row, safe)[0], at_end)

    def exceeded(self, deductible: Array, chance: Array) -> Array:
        """The x with P(Y > x | Y > deductible) = chance, for a finite deductible."""
        log_chance = self.log_survival(deductible) + jnp.log(chance)
        typical = jnp.log(jnp.abs(self.mean) + jnp.abs(deductible) + jnp.sqrt(self.row.phi))

        def halve(number: Array, log_excess: Array) -> Array:
            is_short = self.log_survival(deductible + jnp.exp(log_excess)) > log_chance
            return log_excess + jnp.where(is_short, _LOG_REACH, -_LOG_REACH) * 0.5 ** (number + 1)

        return deductible + jnp.exp(jax.lax.fori_loop(0, _HALVINGS, halve, typical))

    def _excess(self, x: Array, log_given: Array | float = 0.0) -> Array:
        """E[max(Y − x, 0)] for a finite or an infinite x, over the probability exp(log_given)."""
        is_inside, safe = self._inside(x)
        chance = jnp.exp(self.family.log_tails(self.row, safe)[1] - log_given)
        # Where the chance is 0, the mean excess may have overflowed.
        inside = jnp.where(chance > 0, chance * self.family.mean_excess(self.row, safe), 0.0)
        return jnp.where(is_inside, inside, jnp.where(x == jnp.inf, 0.0, self.mean - x))

    def layer_cost(self, lower: Array, upper: Array) -> Array:
        """E[min(Y, upper) − min(Y, lower)]."""
        cost = jnp.maximum(self._excess(lower) - self._excess(upper), 0.0)
        # A level whose claims are all censored has no finite mean, and is sure to fill the layer.
        return jnp.where(self.mean == jnp.inf, upper - lower, cost)

    def recorded_mean(self, deductible: Array, limit: Array) -> Array:
        """E[min(Y, limit) | Y > deductible]."""
        log_given = self.log_survival(deductible)
        is_truncated = deductible > lowest_of(self.family)
        unlimited = jnp.where(is_truncated, deductible + self._excess(deductible, log_given), self.mean)
        return unlimited - self._excess(limit, log_given)

    def recorded_variance(self, deductible: Array, limit: Array, ground_up_variance: Array) -> Array:
        """Var(min(Y, limit) | Y > deductible), to about three digits.

        It is twice the integral of the distance from the mean, times the chance of lying beyond it.
        """
        mean = self.recorded_mean(deductible, limit)
        log_given = self.log_survival(deductible)
        is_positive = self.family.support != "real"
        unit = mean - deductible if is_positive else jnp.sqrt(ground_up_variance)

        nodes = jnp.asarray(_NODES)
        weights = jnp.asarray(_WEIGHTS)

        def integral(sign: float, reach: Array) -> Array:
            top = jnp.log(jnp.clip(reach, 1e-300, _FURTHEST * unit))
            bottom = jnp.minimum(jnp.log(unit), top) + math.log(_NEAREST)

            def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
                distance = jnp.exp(bottom + (top - bottom) * (node[0] + 1) / 2)
                above = jnp.exp(self.log_survival(mean + sign * distance) - log_given)
                return total + node[1] * distance**2 * (above if sign > 0 else 1 - above), None

            return (top - bottom) * jax.lax.scan(add, jnp.zeros_like(mean), (nodes, weights))[0]

        variance = integral(1.0, limit - mean) + integral(-1.0, mean - deductible)
        return jnp.where((limit == jnp.inf) & (ground_up_variance == jnp.inf), jnp.inf, variance)

    def log_likelihood(self, deductible: Array | None, is_censored: Array | None) -> Array:
        """That of the recorded `y`, which is the limit itself in a row that `is_censored`."""
        row = self.row
        # In an exponential family the weight is a part of the distribution.
        weight = 1.0 if self.family.is_exponential else row.weight
        value = self.family.log_density(row)
        if is_censored is not None:
            value = jnp.where(is_censored, weight * self.family.log_tails(row, row.y)[1], value)
        if deductible is not None:
            value = value - weight * self.log_survival(deductible)
        return value

    def tails(self, deductible: Array, is_censored: Array) -> Tails:
        """Those of the recorded `y`, given that it was recorded."""
        log_given = self.log_survival(deductible)
        above = self.log_survival(self.row.y) - log_given
        is_truncated = deductible > lowest_of(self.family)
        below = jnp.where(is_truncated, log_complement(jnp.minimum(above, -1e-300)), self.log_cdf(self.row.y))
        return below, jnp.where(is_censored, above, -jnp.inf), jnp.where(is_censored, -jnp.inf, above)
