"""Families for counts. A prior weight multiplies the log-likelihood, as in R."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxglm.families.amounts import unit_gamma
from jaxglm.families.family import Family, Row, ShownAs, Tails
from jaxglm.families.special import (
    SMALL_GAP,
    count_deviance,
    log1p_shortfall,
    log_factorial,
    log_poisson_peak,
    stirling_error_of_reciprocal,
    times,
)

# Past a mean of e to this power, only log μ still matters, and μ itself may overflow.
_LOG_HUGE = 200.0
# The square of a larger mean would overflow.
_HUGE_MEAN = 1e150
# A count this near to a whole number is one, as where a proportion is multiplied by its trials.
_WHOLE = 1e-6


def _distributions() -> Any:
    # It is slow to import, and only residuals need it.
    from scipy import stats

    return stats


class _PoissonLaw(NamedTuple):
    """As SciPy's `stats.poisson`, whose import would take longer than the residuals of most books."""

    mean: Any

    def cdf(self, count: Any) -> Any:
        return np.where(count < 0, 0.0, special.pdtr(count, self.mean))

    def logpmf(self, count: Any) -> Any:
        return special.xlogy(count, self.mean) - self.mean - special.gammaln(count + 1)

    def sf(self, count: Any) -> Any:
        return special.pdtrc(count, self.mean)


def _tails_of(distribution: Any, count: Any) -> Tails:
    count = np.where(np.abs(count - np.round(count)) < _WHOLE, np.round(count), np.nan)
    return np.log(distribution.cdf(count - 1)), distribution.logpmf(count), np.log(distribution.sf(count))


def _pooled(row: Row) -> tuple[Any, Any]:
    """A row's count and its units. Where the exposure is 1, the response is a mean over `weight` units."""
    units = np.where(row.exposure == 1, row.weight, 1.0)
    return row.y * units, row.exposure * units


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    canonical_link = "log"
    support = "non-negative"
    is_count = True
    variance_power = 1.0
    dispersion = "none"

    def kernel(self, row: Row) -> Array:
        return row.weight * (times(row.y, row.mean.log) - row.exposure * row.mean.value)

    def deviance(self, row: Row) -> Array:
        return 2 * row.volume * count_deviance(row.rate, row.mean.value, row.mean.log)

    def variance(self, row: Row) -> Array:
        return row.mean.value

    def log_density(self, row: Row) -> Array:
        return row.weight * log_poisson_peak(row.y) - self.deviance(row) / 2

    def tails(self, row: Row) -> Tails:
        count, units = _pooled(row)
        return _tails_of(_PoissonLaw(units * row.mean.value), count)

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        """The mean of `weight` counts, which has the variance that the fit assumes."""
        return rng.poisson(row.volume * row.mean.value) / row.weight

    def combinatorial_term(self, row: Row) -> Array:
        return -row.weight * log_factorial(row.y)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Counts with the variance μ + φμ², so that φ is SAS's k and the reciprocal of R's θ."""

    name = "negative_binomial"
    support = "non-negative"
    is_count = True
    dispersion = "shape"
    dispersion_lines = (ShownAs("k (variance mu + k mu^2)"),)
    without_dispersion = "poisson"
    weight_sets_variance = False

    def kernel(self, row: Row) -> Array:
        # The usual y log μ − (y + 1/φ) log(1 + φμ) would cancel for a large count.
        return -self.deviance(row) / 2

    def deviance(self, row: Row) -> Array:
        """The deviance as 2 (y h(u) + h(d) / φ), with h(z) = z − log(1 + z). No part is negative.

        For the gap g = (y − μ) / (1 + φμ), u is −g / y and d is φg.
        """
        y = row.y
        phi = row.phi
        positive = jnp.where(y == 0, 1.0, y)
        is_huge = row.mean.log > _LOG_HUGE
        mu = row.exposure * jnp.where(is_huge, math.exp(_LOG_HUGE), row.mean.value)
        beyond = jnp.where(is_huge, row.mean.log - _LOG_HUGE, 0.0)
        gap = (y - mu) / (1 + phi * mu)
        u = -gap / positive
        d = phi * gap
        is_d_small = jnp.abs(d) < SMALL_GAP
        small_gap = jnp.where(is_d_small, gap, 0.0)
        of_small_d = phi * small_gap**2 * log1p_shortfall(phi * small_gap)
        log_d = jnp.where(is_d_small, d - phi * of_small_d, jnp.log((1 + phi * y) / (1 + phi * mu)) - beyond)
        of_d = jnp.where(is_d_small, of_small_d, gap - log_d / jnp.where(is_d_small, 1.0, phi))
        is_u_small = (jnp.abs(u) < SMALL_GAP) & (y > 0)
        small_u = jnp.where(is_u_small, u, 0.0)
        log_u = row.mean.log - jnp.log(positive / row.exposure) + log_d
        of_u = jnp.where(is_u_small, y * small_u**2 * log1p_shortfall(small_u), -gap - times(y, log_u))
        return 2 * row.weight * (of_u + of_d)

    def variance(self, row: Row) -> Array:
        return row.mean.value * (1 + row.phi * row.exposure * row.mean.value)

    def pearson(self, row: Row) -> Array:
        # For a huge mean, the limit.
        return jnp.where(row.mean.value > _HUGE_MEAN, row.weight / row.phi, super().pearson(row))

    def log_density(self, row: Row) -> Array:
        excess = row.phi * row.y
        # Stirling's errors at y + 1/φ and at 1/φ.
        errors = stirling_error_of_reciprocal(row.phi / (1 + excess)) - stirling_error_of_reciprocal(row.phi)
        peak = log_poisson_peak(row.y) + errors - 0.5 * jnp.log1p(excess)
        return row.weight * peak - self.deviance(row) / 2

    def tails(self, row: Row) -> Tails:
        if not np.any(row.phi):
            return Poisson().tails(row)
        chance = 1 / (1 + row.phi * row.exposure * row.mean.value)
        return _tails_of(_distributions().nbinom(1 / row.phi, chance), row.y)

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        return rng.poisson(row.exposure * row.mean.value * unit_gamma(rng, row.phi))

    def combinatorial_term(self, row: Row) -> Array:
        return -row.weight * log_factorial(row.y)


@dataclass(frozen=True)
class Binomial(Family):
    """Successes `y` in `exposure` trials or, where that is 1, a proportion of `weight` trials."""

    name = "binomial"
    default_link = "logit"
    canonical_link = "logit"
    support = "trials"
    is_count = True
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

    def tails(self, row: Row) -> Tails:
        successes, trials = _pooled(row)
        return _tails_of(_distributions().binom(np.round(trials), row.mean.value), successes)

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        # A weight's rounding error must not take a row past its trials.
        trials = np.round(row.volume)
        return row.exposure * rng.binomial(trials.astype(np.int64), row.mean.value) / trials

    def combinatorial_term(self, row: Row) -> Array:
        return -self._ways(row, log_factorial)

    def _ways(self, row: Row, of_count: Callable[[Array], Array]) -> Array:
        """A function of the successes, plus that of the failures, less that of the trials."""
        pooled = jnp.where(row.exposure == 1, row.weight, 1.0)
        trials = pooled * row.exposure
        successes = pooled * row.y
        return row.weight / pooled * (of_count(successes) + of_count(trials - successes) - of_count(trials))
