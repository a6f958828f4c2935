"""The lognormal family."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families.amounts import OneClaim
from jaxglm.families.family import Row, ShownAs
from jaxglm.families.special import LOG_2PI, log_mills_ratio, log_normal_cdf


@dataclass(frozen=True)
class Lognormal(OneClaim):
    """log Y is normal, with the variance φ and the mean log μ − φ / 2."""

    name = "lognormal"
    dispersion_lines = (ShownAs("phi"), ShownAs("sigma (root of phi)", 0.5))

    def _standardised(self, row: Row, x: Array) -> Array:
        return (jnp.log(x) - row.mean.log + row.phi / 2) / jnp.sqrt(row.phi)

    def log_density(self, row: Row) -> Array:
        squares = self._standardised(row, row.y) ** 2
        return -row.weight * (jnp.log(row.y) + (squares + LOG_2PI + jnp.log(row.phi)) / 2)

    def variance(self, row: Row) -> Array:
        return row.mean.value**2 * jnp.expm1(row.phi)

    def log_tails(self, row: Row, x: Array) -> tuple[Array, Array]:
        z = self._standardised(row, x)
        return log_normal_cdf(z), log_normal_cdf(-z)

    def mean_excess(self, row: Row, x: Array) -> Array:
        z = self._standardised(row, x)
        return x * jnp.expm1(log_mills_ratio(z - jnp.sqrt(row.phi)) - log_mills_ratio(z))

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        return rng.lognormal(row.mean.log - row.phi / 2, np.sqrt(row.phi))
