"""Families for amounts. The rate has the dispersion φ / volume, and the density is that of the total."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxglm.families.family import Family, Row
from jaxglm.families.special import LOG_2PI, exp_excess, stirling_error


@dataclass(frozen=True)
class Normal(Family):
    name = "normal"
    default_link = "identity"
    support = "real"

    def kernel(self, row: Row) -> Array:
        return -self.deviance(row) / 2

    def deviance(self, row: Row) -> Array:
        return row.volume * (row.rate - row.mean.value) ** 2

    def variance(self, row: Row) -> Array:
        return jnp.ones_like(row.y)

    def log_density(self, row: Row) -> Array:
        return -0.5 * (self.deviance(row) / row.phi + LOG_2PI + jnp.log(row.phi * row.exposure / row.weight))


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    support = "positive"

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


@dataclass(frozen=True)
class InverseGaussian(Family):
    name = "inverse_gaussian"
    support = "positive"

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
