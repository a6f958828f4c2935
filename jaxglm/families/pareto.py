"""The Pareto family of the second kind, which is also called the Lomax."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxglm.families.amounts import OneClaim
from jaxglm.families.family import Row, ShownAs
from jaxglm.families.special import log1p_ratio, log_complement


@dataclass(frozen=True)
class Pareto(OneClaim):
    """P(Y > x) = (1 + φx / μ) ** −α, with the shape α = 1 + 1 / φ. So every φ gives a mean."""

    name = "pareto"
    dispersion_lines = (ShownAs("phi"), ShownAs("Shape (1 + 1 / phi)", -1.0, 1.0))
    without_dispersion = "exponential"
    largest_dispersion = 1e3

    def _hazard(self, row: Row, x: Array) -> Array:
        """−log P(Y > x), in a form that is smooth at φ = 0."""
        relative = x * jnp.exp(-row.mean.log)
        return (1 + row.phi) * relative * log1p_ratio(row.phi * relative)

    def log_density(self, row: Row) -> Array:
        # The last term is (α + 1) log(1 + φy / μ).
        hazard = self._hazard(row, row.y)
        return row.weight * (jnp.log1p(row.phi) - row.mean.log - hazard * (1 + 2 * row.phi) / (1 + row.phi))

    def variance(self, row: Row) -> Array:
        return jnp.where(row.phi < 1, row.mean.value**2 * (1 + row.phi) / (1 - row.phi), jnp.inf)

    def log_tails(self, row: Row, x: Array) -> tuple[Array, Array]:
        above = -self._hazard(row, x)
        return log_complement(above), above

    def mean_excess(self, row: Row, x: Array) -> Array:
        return row.mean.value + row.phi * x

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        hazard = rng.standard_exponential(len(row.y)) / (1 + row.phi)
        return row.mean.value * hazard * special.exprel(row.phi * hazard)
