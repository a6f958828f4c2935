"""What a family is: a row's log-likelihood, its deviance and its variance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxglm.families.links import Mean


class Row(NamedTuple):
    """A response `y`, the total over `exposure` units that each have the expectation `mean`."""

    y: Array
    exposure: Array
    weight: Array
    mean: Mean
    phi: Array
    power: Array

    @property
    def rate(self) -> Array:
        return self.y / self.exposure

    @property
    def volume(self) -> Array:
        """The prior weight of `rate`."""
        return self.weight * self.exposure


class Family(ABC):
    name: ClassVar[str]
    default_link: ClassVar[str] = "log"
    support: ClassVar[Literal["real", "non-negative", "positive", "trials"]]
    # How φ enters the density: not at all, as a multiple of the variance, or in some other way.
    dispersion: ClassVar[Literal["none", "scale", "shape"]] = "scale"

    @abstractmethod
    def kernel(self, row: Row) -> Array:
        """The log-likelihood at a scale of 1, without the terms free of the mean. It is linear in y."""

    @abstractmethod
    def deviance(self, row: Row) -> Array:
        """Twice what `kernel` gains when the mean equals the response."""

    @abstractmethod
    def variance(self, row: Row) -> Array:
        """The variance function: the variance of `rate`, times `volume`, at a scale of 1."""

    @abstractmethod
    def log_density(self, row: Row) -> Array:
        """The full log-density of `y`."""

    def combinatorial_term(self, row: Row) -> Array:
        """The factorials in `log_density`, which SAS leaves out of its shorter log-likelihood."""
        return 0 * row.y

    def pearson(self, row: Row) -> Array:
        """The row's part of Pearson's chi-square, which is 0 where a mean of 0 has come true."""
        residual = row.rate - row.mean.value
        return row.volume * jnp.where(residual == 0, 0.0, residual / self.variance(row) * residual)

    def __str__(self) -> str:
        return self.name
