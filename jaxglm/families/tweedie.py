"""The Tweedie compound Poisson family: a Poisson number of Gamma claims."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import jax.numpy as jnp
from jax import Array

from jaxglm.errors import FormulaError
from jaxglm.families import series
from jaxglm.families.family import Family, Row
from jaxglm.families.special import LOG_2PI, exp_excess, times


@dataclass(frozen=True)
class Tweedie(Family):
    """The compound Poisson family, whose variance is φ μ ** power.

    Args:
        power: A number between 1 and 2, or None to estimate it.
    """

    power: float | None = None
    name = "tweedie"
    support = "non-negative"

    def __post_init__(self) -> None:
        if self.power is None:
            return
        if not isinstance(self.power, Real) or not 1 < self.power < 2:
            raise FormulaError(
                f"A Tweedie power must lie strictly between 1 and 2, not {self.power!r}. For the powers 0, "
                "1, 2 and 3, use the families 'normal', 'poisson', 'gamma' and 'inverse_gaussian'."
            )
        object.__setattr__(self, "power", float(self.power))

    def kernel(self, row: Row) -> Array:
        p = row.power
        log_mu = row.mean.log
        claims = times(row.rate, jnp.exp((1 - p) * log_mu)) / (1 - p)
        return row.volume * (claims - jnp.exp((2 - p) * log_mu) / (2 - p))

    def deviance(self, row: Row) -> Array:
        p = row.power
        log_rate = _log_rate(row)
        gap = jnp.where(row.y == 0, 0.0, row.mean.log - log_rate)
        with_claims = exp_excess((2 - p) * gap) / (2 - p) + exp_excess((1 - p) * gap) / (p - 1)
        level = jnp.exp((2 - p) * jnp.where(row.y == 0, row.mean.log, log_rate))
        return 2 * row.volume * level * jnp.where(row.y == 0, 1 / (2 - p), with_claims)

    def pearson(self, row: Row) -> Array:
        without_claims = row.volume * jnp.exp((2 - row.power) * row.mean.log)
        return jnp.where(row.y == 0, without_claims, super().pearson(row))

    def variance(self, row: Row) -> Array:
        return jnp.exp(row.power * row.mean.log)

    def log_density(self, row: Row, count: Array | None = None) -> Array:
        """The log-density of `y` or, with `count`, of both (Smyth and Jørgensen, 2002)."""
        p = row.power
        log_rate = _log_rate(row)
        alpha = (2 - p) / (p - 1)
        log_m = (2 - p) * log_rate + jnp.log(row.volume / ((2 - p) * row.phi))
        if count is None:
            terms = series.log_sum(log_m, alpha, row.y > 0)
        else:
            terms = series.log_term(jnp.where(count == 0, 1.0, count), log_m, alpha)
        peak = terms + 0.5 * jnp.log(alpha) - LOG_2PI - jnp.log(jnp.where(row.y == 0, 1.0, row.y))
        return jnp.where(row.y == 0, 0.0, peak) - self.deviance(row) / (2 * row.phi)

    def claim_rate(self, row: Row) -> Array:
        """The expected number of claims per unit of exposure."""
        return row.weight * jnp.exp((2 - row.power) * row.mean.log) / ((2 - row.power) * row.phi)


def _log_rate(row: Row) -> Array:
    return jnp.log(jnp.where(row.y == 0, 1.0, row.rate))
