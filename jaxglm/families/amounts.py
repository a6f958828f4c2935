"""Families for amounts. The rate has the dispersion φ / volume, and the density is that of the total."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families.family import Continuous, Row, ShownAs
from jaxglm.families.special import (
    LOG_2PI,
    exp_excess,
    log_complement,
    log_mills_ratio,
    log_normal_cdf,
    stirling_error,
)
from jaxglm.families.tails import gamma_tails, log_poisson


@dataclass(frozen=True)
class Normal(Continuous):
    name = "normal"
    default_link = "identity"
    canonical_link = "identity"
    support = "real"
    variance_power = 0.0

    def kernel(self, row: Row) -> Array:
        return -self.deviance(row) / 2

    def deviance(self, row: Row) -> Array:
        return row.volume * (row.rate - row.mean.value) ** 2

    def variance(self, row: Row) -> Array:
        return jnp.ones_like(row.y)

    def log_density(self, row: Row) -> Array:
        return -0.5 * (self.deviance(row) / row.phi + LOG_2PI + jnp.log(row.phi * row.exposure / row.weight))

    def log_tails(self, row: Row, x: Array) -> tuple[Array, Array]:
        z = (x / row.exposure - row.mean.value) / jnp.sqrt(row.phi / row.volume)
        return log_normal_cdf(z), log_normal_cdf(-z)

    def mean_excess(self, row: Row, x: Array) -> Array:
        deviation = row.exposure * jnp.sqrt(row.phi / row.volume)
        z = (x - row.exposure * row.mean.value) / deviation
        return deviation * (jnp.exp(-log_mills_ratio(z)) - z)

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        return row.exposure * rng.normal(row.mean.value, np.sqrt(row.phi / row.volume))


@dataclass(frozen=True)
class Gamma(Continuous):
    name = "gamma"
    canonical_link: ClassVar[str | None] = "inverse"
    support = "positive"
    variance_power = 2.0
    # GENMOD calls the shape its Scale.
    dispersion_lines: ClassVar[tuple[ShownAs, ...]] = (ShownAs("phi"), ShownAs("Scale (1 / phi)", -1.0))

    def kernel(self, row: Row) -> Array:
        return -row.volume * (row.rate * jnp.exp(-row.mean.log) + row.mean.log)

    def deviance(self, row: Row) -> Array:
        return 2 * row.volume * exp_excess(jnp.log(row.rate) - row.mean.log)

    def variance(self, row: Row) -> Array:
        return row.mean.value**2

    def pearson(self, row: Row) -> Array:
        return row.volume * (row.rate * jnp.exp(-row.mean.log) - 1) ** 2

    def log_density(self, row: Row) -> Array:
        shape = row.volume / row.phi
        peak = 0.5 * (jnp.log(shape) - LOG_2PI) - stirling_error(shape) - jnp.log(row.y)
        return peak - self.deviance(row) / (2 * row.phi)

    def log_tails(self, row: Row, x: Array) -> tuple[Array, Array]:
        shape = row.volume / row.phi
        return gamma_tails(shape, shape * x / (row.exposure * row.mean.value))

    def mean_excess(self, row: Row, x: Array) -> Array:
        shape = row.volume / row.phi
        mean = row.exposure * row.mean.value
        step = log_poisson(shape, jnp.log(shape * x / mean))
        return mean - x + mean * jnp.exp(step - self.log_tails(row, x)[1])

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        return row.exposure * row.mean.value * unit_gamma(rng, row.phi / row.volume)


@dataclass(frozen=True)
class InverseGaussian(Continuous):
    name = "inverse_gaussian"
    support = "positive"
    variance_power = 3.0

    def kernel(self, row: Row) -> Array:
        inverse = jnp.exp(-row.mean.log)
        return row.volume * inverse * (1 - row.rate * inverse / 2)

    def deviance(self, row: Row) -> Array:
        return row.volume * (row.rate * jnp.exp(-row.mean.log) - 1) ** 2 / row.rate

    def variance(self, row: Row) -> Array:
        return row.mean.value**3

    def pearson(self, row: Row) -> Array:
        return self.deviance(row) * row.rate * jnp.exp(-row.mean.log)

    def log_density(self, row: Row) -> Array:
        log_variance = jnp.log(row.phi * row.rate / row.volume) + 2 * jnp.log(row.y)
        return -0.5 * (self.deviance(row) / row.phi + LOG_2PI + log_variance)

    def _tail_parts(self, row: Row, x: Array) -> tuple[Array, Array]:
        """The z and log r in P(Y > x) = Φ(−z) (1 − r). As a ratio of Mills ratios, r does not overflow."""
        rate = x / row.exposure
        root = jnp.sqrt(row.phi / row.volume * rate)
        z = (rate / row.mean.value - 1) / root
        return z, log_mills_ratio(z + 2 / root) - log_mills_ratio(z)

    def log_tails(self, row: Row, x: Array) -> tuple[Array, Array]:
        z, log_ratio = self._tail_parts(row, x)
        above = log_normal_cdf(-z)
        return jnp.logaddexp(log_normal_cdf(z), above + log_ratio), above + log_complement(log_ratio)

    def mean_excess(self, row: Row, x: Array) -> Array:
        _, log_ratio = self._tail_parts(row, x)
        return row.exposure * row.mean.value * (1 + jnp.exp(log_ratio)) / -jnp.expm1(log_ratio) - x

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        """By Michael, Schucany and Haas (1976), in a form that does not cancel where φμ is large."""
        t = row.mean.value * row.phi / row.volume * rng.standard_normal(len(row.y)) ** 2 / 2
        ratio = 1 + t + np.sqrt(t * (t + 2))
        is_above = rng.random(len(row.y)) * (1 + ratio) < 1
        return row.exposure * row.mean.value * np.where(is_above, ratio, 1 / ratio)


class OneClaim(Gamma):
    """The base of families for one claim's amount, whose φ sets their shape. A sum of claims is not of them.

    They start from the Gamma's kernel. A prior weight multiplies the log-likelihood, as in R's `survreg`.
    """

    canonical_link = None
    variance_power = math.nan
    dispersion = "shape"
    is_exponential = False
    weight_sets_variance = False

    @abstractmethod
    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        """Each has its own, and not the Gamma's."""


def unit_gamma(rng: np.random.Generator, variance: Any) -> Any:
    """Gamma draws with a mean of 1. A variance may be 0."""
    variance = np.maximum(variance, 1e-300)
    return rng.gamma(1 / variance, variance)
