"""The Weibull family."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxglm.families.amounts import OneClaim
from jaxglm.families.family import Row, ShownAs
from jaxglm.families.special import log_complement, log_factorial
from jaxglm.families.tails import gamma_tails

# A smaller hazard would underflow.
_LOG_TINY = -700.0


@dataclass(frozen=True)
class Weibull(OneClaim):
    """P(Y > x) = exp(−(x / λ) ** (1 / φ)), where λ = μ / Γ(1 + φ). So φ is the scale of R's `survreg`."""

    name = "weibull"
    dispersion_lines = (ShownAs("phi"), ShownAs("Shape (1 / phi)", -1.0))

    def _log_hazard(self, row: Row, x: Array) -> Array:
        """The logarithm of the cumulative hazard, −log P(Y > x)."""
        return (jnp.log(x) - row.mean.log + log_factorial(row.phi)) / row.phi

    def log_density(self, row: Row) -> Array:
        log_hazard = self._log_hazard(row, row.y)
        return row.weight * (log_hazard - jnp.exp(log_hazard) - jnp.log(row.y) - jnp.log(row.phi))

    def variance(self, row: Row) -> Array:
        return row.mean.value**2 * jnp.expm1(log_factorial(2 * row.phi) - 2 * log_factorial(row.phi))

    def log_tails(self, row: Row, x: Array) -> tuple[Array, Array]:
        log_hazard = self._log_hazard(row, x)
        above = -jnp.exp(log_hazard)
        return jnp.where(log_hazard < _LOG_TINY, log_hazard, log_complement(above)), above

    def mean_excess(self, row: Row, x: Array) -> Array:
        log_hazard = self._log_hazard(row, x)
        hazard = jnp.exp(jnp.maximum(log_hazard, _LOG_TINY))
        excess = jnp.exp(row.mean.log + gamma_tails(row.phi, hazard)[1] + hazard)
        return jnp.where(log_hazard < _LOG_TINY, row.mean.value - x, excess)

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        hazard = rng.standard_exponential(len(row.y))
        return np.exp(row.mean.log - special.gammaln(1 + row.phi) + row.phi * np.log(hazard))
