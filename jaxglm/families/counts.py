"""Families for counts. A prior weight multiplies the log-likelihood, as in R."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxglm.families.family import Family, Row
from jaxglm.families.special import (
    count_deviance,
    log1p_ratio,
    log1p_shortfall,
    log_factorial,
    log_poisson_peak,
    stirling_error_of_reciprocal,
    times,
)


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    support = "non-negative"
    dispersion = "none"

    def kernel(self, row: Row) -> Array:
        return row.weight * (times(row.y, row.mean.log) - row.exposure * row.mean.value)

    def deviance(self, row: Row) -> Array:
        return 2 * row.volume * count_deviance(row.rate, row.mean.value, row.mean.log)

    def variance(self, row: Row) -> Array:
        return row.mean.value

    def log_density(self, row: Row) -> Array:
        return row.weight * log_poisson_peak(row.y) - self.deviance(row) / 2

    def combinatorial_term(self, row: Row) -> Array:
        return -row.weight * log_factorial(row.y)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """The count has the variance μ + φμ², so φ is SAS's k and the reciprocal of R's θ."""

    name = "negative_binomial"
    support = "non-negative"
    dispersion = "shape"

    def kernel(self, row: Row) -> Array:
        mixing = _Mixing.of(row)
        log_size = jnp.log(jnp.where(mixing.is_large, row.phi * row.exposure, 1.0))
        # Once φμ passes 1, y log μ would cancel against the mixing term, so both are taken without it.
        claims = jnp.where(
            mixing.is_large,
            -row.y * (log_size + mixing.log_rest),
            times(row.y, row.mean.log) - row.y * mixing.log_rest,
        )
        return row.weight * (claims - mixing.log_over_phi)

    def deviance(self, row: Row) -> Array:
        """With r = (1 + φy) / (1 + φμ), half of it is y log(y / μr) − log(r) / φ."""
        y, phi, mixing = row.y, row.phi, _Mixing.of(row)
        positive = jnp.where(y == 0, 1.0, y)
        # Near y, the two parts are written in the gap (y − μ) / (1 + φμ), so that nothing cancels.
        mu = row.exposure * row.mean.value
        near = jnp.abs(mu - y) < 0.5 * y
        gap = jnp.where(near, y - mu, 0.0) / (1 + phi * jnp.where(near, mu, 0.0))
        close = gap**2 * (log1p_shortfall(-gap / positive) / positive + phi * log1p_shortfall(phi * gap))
        claims = jnp.where(
            mixing.is_large,
            mixing.log_rest - jnp.log1p(1 / jnp.where(mixing.is_large, phi * positive, 1.0)),
            mixing.log_rest - jnp.log1p(phi * y) + jnp.log(positive / row.exposure) - row.mean.log,
        )
        distant = times(y, claims) + mixing.log_over_phi - y * log1p_ratio(phi * y)
        return 2 * row.weight * jnp.where(near, close, distant)

    def variance(self, row: Row) -> Array:
        return row.mean.value * (1 + row.phi * row.exposure * row.mean.value)

    def pearson(self, row: Row) -> Array:
        # Its limit, where the square of the mean would overflow.
        return jnp.where(row.mean.value > 1e150, row.weight / row.phi, super().pearson(row))

    def log_density(self, row: Row) -> Array:
        excess = row.phi * row.y
        # Stirling's errors at y + 1/φ and at 1/φ.
        errors = stirling_error_of_reciprocal(row.phi / (1 + excess)) - stirling_error_of_reciprocal(row.phi)
        peak = log_poisson_peak(row.y) + errors - 0.5 * jnp.log1p(excess)
        return row.weight * peak - self.deviance(row) / 2

    def combinatorial_term(self, row: Row) -> Array:
        return -row.weight * log_factorial(row.y)


class _Mixing(NamedTuple):
    """The parts of log(1 + φμ), in forms that hold from φ = 0 to a μ that overflows.

    Attributes:
        is_large: Whether φμ is above 1.
        log_rest: log(1 + φμ), less log φμ where that is large.
        log_over_phi: log(1 + φμ) / φ, which is μ at φ = 0.
    """

    is_large: Array
    log_rest: Array
    log_over_phi: Array

    @classmethod
    def of(cls, row: Row) -> _Mixing:
        is_large = row.phi * row.exposure * row.mean.value > 1
        small_mu = row.exposure * jnp.where(is_large, 0.0, row.mean.value)
        large_phi = jnp.where(is_large, row.phi, 1.0)
        log_product = jnp.log(large_phi * row.exposure) + jnp.where(is_large, row.mean.log, 0.0)
        log_rest = jnp.log1p(jnp.where(is_large, jnp.exp(-log_product), row.phi * small_mu))
        log_over_phi = jnp.where(
            is_large, (log_product + log_rest) / large_phi, small_mu * log1p_ratio(row.phi * small_mu)
        )
        return cls(is_large, log_rest, log_over_phi)


@dataclass(frozen=True)
class Binomial(Family):
    """`y` successes in `exposure` trials; or, where the exposure is 1, a proportion of `weight` trials."""

    name = "binomial"
    default_link = "logit"
    support = "trials"
    dispersion = "none"

    def kernel(self, row: Row) -> Array:
        return row.weight * (
            times(row.y, row.mean.log) + times(row.exposure - row.y, row.mean.log_complement)
        )

    def deviance(self, row: Row) -> Array:
        log_failure = row.mean.log_complement
        successes = count_deviance(row.rate, row.mean.value, row.mean.log)
        failed = (row.exposure - row.y) / row.exposure
        return 2 * row.volume * (successes + count_deviance(failed, jnp.exp(log_failure), log_failure))

    def variance(self, row: Row) -> Array:
        return jnp.exp(row.mean.log + row.mean.log_complement)

    def pearson(self, row: Row) -> Array:
        # The usual form is 0/0 where a probability has rounded to the outcome.
        odds = jnp.exp(row.mean.log - row.mean.log_complement)
        extreme = row.volume * jnp.where(row.y == 0, odds, 1 / odds)
        return jnp.where((row.y == 0) | (row.y == row.exposure), extreme, super().pearson(row))

    def log_density(self, row: Row) -> Array:
        # Between the extremes, the factorials of a large count would cancel against the kernel.
        inside = (row.y > 0) & (row.y < row.exposure)
        within = row._replace(
            y=jnp.where(inside, row.y, row.exposure / 2),
            mean=jax.tree.map(lambda x: jnp.where(inside, x, 0.5), row.mean),
        )
        peak = self._ways(within, log_poisson_peak)
        return jnp.where(inside, peak - self.deviance(within) / 2, self.kernel(row))

    def combinatorial_term(self, row: Row) -> Array:
        return -self._ways(row, log_factorial)

    def _ways(self, row: Row, of_count: Callable[[Array], Array]) -> Array:
        """A function of the successes, plus that of the failures, less that of the trials."""
        pooled = jnp.where(row.exposure == 1, row.weight, 1.0)
        trials, successes = pooled * row.exposure, pooled * row.y
        return row.weight / pooled * (of_count(successes) + of_count(trials - successes) - of_count(trials))
